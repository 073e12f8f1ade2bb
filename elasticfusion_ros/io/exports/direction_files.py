"""The file `directions.json`."""

import json
from collections.abc import Sequence
from dataclasses import asdict

from elasticfusion_ros.core.directions import Direction
from elasticfusion_ros.io.exports.export import Writers

DIRECTIONS_FILE = "directions.json"


def direction_writers(directions: Sequence[Direction] | None) -> Writers:
    """A list with one direction on each line; no file for a map that has no segments."""
    if directions is None:
        return {}
    lines = ",".join(f"\n  {json.dumps(asdict(direction))}" for direction in directions)
    return {DIRECTIONS_FILE: lambda file: file.write(f"[{lines}\n]\n".encode())}
