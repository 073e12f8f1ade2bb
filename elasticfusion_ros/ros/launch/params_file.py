"""What a launch must know of its `params_file` before any node starts. It needs no ROS."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB, TextLoader
from elasticfusion_ros.io.sources.text import read_text
from elasticfusion_ros.settings import load_config

_TRUE = ("true", "yes", "on", "y")  # the spellings that ROS reads as true


@dataclass(frozen=True)
class ParamsFile:
    """A file of ROS parameters, or else of settings as for `--config`."""

    path: Path
    of_ros: bool
    turns_lights_on: bool


def read_params_file(file: str) -> ParamsFile:
    """Read and check the file, so that a fault gets one message and not one from each node."""
    path = Path(file).expanduser()
    if "ros__parameters" not in (text := read_text(path, MAX_KB)):
        return ParamsFile(path, False, load_config(path).lights.enabled)
    try:
        return ParamsFile(path, True, _turns_lights_on(yaml.load(text, TextLoader)))
    except yaml.YAMLError as error:
        raise ConfigError(f"{path} is not YAML: {' '.join(str(error).split())}.") from error


def _turns_lights_on(parameters: Any, name: str = "") -> bool:
    """Whether the parameters set `lights.enabled`, as nested keys or as a dotted one."""
    if isinstance(parameters, dict):
        return any(_turns_lights_on(inner, f"{name}.{key}") for key, inner in parameters.items())
    return name.endswith(".lights.enabled") and str(parameters).lower() in _TRUE
