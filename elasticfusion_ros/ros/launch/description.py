"""What a launch file would start, read without ROS."""

import difflib
from collections.abc import Mapping
from pathlib import Path

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.launch.stand_in import Context, LaunchDescription, load
from elasticfusion_ros.ros.launch.suite import Process, shared_file

_ENDING = ".launch.py"
_OF_RTABMAP = {
    "args": "each run starts a new map unless it is given map:=, and settings go in params_file:=",
    "delete_db_on_start": "each run starts a new map unless it is given map:=",
    "qos": "the subscriptions follow the driver's",
    "rtabmap_viz": "the view is rviz:=true",
    "visual_odometry": "the camera is always tracked; give other odometry as odom_prior_topic:=",
}
_OF_RTABMAP["rtabmap_args"] = _OF_RTABMAP["args"]


def read_launch(name: str) -> LaunchDescription:
    """One of the package's by its name, or a copy of one by its path."""
    folder = Path(shared_file("launch"))
    own = {file.name.removesuffix(_ENDING): file for file in sorted(folder.glob(f"*{_ENDING}"))}
    file = own.get(name.removesuffix(_ENDING), Path(name))
    if file.suffix != ".py" or not file.is_file():
        raise ConfigError(f"There is no launch '{name}': choose from {', '.join(own)}.")
    try:
        return load(file)
    except (ImportError, TypeError) as error:
        raise ConfigError(f"{file} needs more than is here ({error}): use `ros2 launch`.") from None


def describe(name: str, given: Mapping[str, str]) -> list[Process]:
    """The processes of a launch. Raises ConfigError for arguments that cannot work."""
    description = read_launch(name)
    known = description.arguments()
    for key in given.keys() - known.keys():
        if key in _OF_RTABMAP:
            raise ConfigError(f"'{key}' is an argument of RTAB-Map. Here {_OF_RTABMAP[key]}.")
        nearest = difflib.get_close_matches(key, known, n=1)
        remedy = f"Did you mean '{nearest[0]}'?" if nearest else "--show-args lists them."
        raise ConfigError(f"{name} has no argument '{key}'. {remedy}")
    context = Context({key: value for key, value in given.items() if value})
    context.visit([description])
    return context.processes
