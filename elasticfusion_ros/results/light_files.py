"""The file `lights.json`."""

import json
from collections.abc import Sequence

from elasticfusion_ros.exchange.lights import Light
from elasticfusion_ros.results.export import Writers

LIGHTS_FILE = "lights.json"


def light_writers(lights: Sequence[Light]) -> Writers:
    """A list with one light on each line."""
    lines = ",".join(f"\n  {json.dumps(light.as_json())}" for light in lights)
    text = f"[{lines}\n]\n" if lights else "[]\n"
    return {LIGHTS_FILE: lambda file: file.write(text.encode())}
