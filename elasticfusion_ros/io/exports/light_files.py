"""The file `lights.json`."""

import json
from collections.abc import Sequence

from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.io.exports.export import Writers

LIGHTS_FILE = "lights.json"


def light_writers(lights: Sequence[Light]) -> Writers:
    """A list with one light on each line."""
    lines = ",".join(f"\n  {json.dumps(light.as_json())}" for light in lights)
    text = f"[{lines}\n]\n" if lights else "[]\n"
    return {LIGHTS_FILE: lambda file: file.write(text.encode())}
