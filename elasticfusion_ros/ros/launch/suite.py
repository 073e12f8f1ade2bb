"""The suite's executables and inputs, and its installed files. It needs no ROS."""

import os
import re
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from elasticfusion_ros.errors import ConfigError

PACKAGE = "elasticfusion_ros"
NODES = ("odometry", "mapping", "loop_closure")
LIGHT_NODE = "light_estimation"  # it runs only with lights on
SINGLE_PROCESS, PLAYER, RVIZ = "slam", "player", "rviz2"
EXPLORER, SIMULATED_ROBOT = "explorer", "simulated_robot"
EXECUTABLES = (*NODES, LIGHT_NODE, SINGLE_PROCESS, PLAYER, EXPLORER, SIMULATED_ROBOT)
BAD_INPUT = 2
# Each launch argument that names an input, with the topic that odometry knows it by.
RGBD_INPUTS = {
    "rgb_topic": "rgb/image",
    "depth_topic": "depth/image",
    "camera_info_topic": "rgb/camera_info",
    "depth_info_topic": "depth/camera_info",
}
STEREO_INPUTS = {
    "left_topic": "left/image_rect",
    "right_topic": "right/image_rect",
    "left_info_topic": "left/camera_info",
    "right_info_topic": "right/camera_info",
}
ROBOT_INPUTS = {"imu_topic": "imu", "odom_prior_topic": "odom_prior"}
CAMERA_INPUTS = RGBD_INPUTS | STEREO_INPUTS
INPUTS = CAMERA_INPUTS | ROBOT_INPUTS
PROFILE_VARIABLES = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
_KILTED_RCLPY = 9
_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


@dataclass(frozen=True)
class Process:
    """An executable that a launch starts."""

    executable: str
    arguments: tuple[str, ...] = ()
    package: str = PACKAGE
    is_job: bool = False  # whether the launch has done its work when this ends


def ros_name(name: str) -> str:
    """The name itself. Raises ConfigError if ROS would refuse it."""
    if not _ROS_NAME.fullmatch(name):
        raise ConfigError(
            f"'{name}' is no ROS name: write parts of letters, digits and _ between slashes, none "
            "starting with a digit."
        )
    return name


def camera_names(text: str) -> list[str]:
    """Those in `cameras`. If it is empty there is one camera, with no name."""
    if not text.strip():
        return [""]
    names = [ros_name(name.strip("/ ")) for name in text.split(",")]
    if len({parameter_of(name, "") for name in names}) < len(names):
        raise ConfigError(f"cameras:={text} names a camera twice: give each once.")
    if "all" in names:
        raise ConfigError("Only a bag can tell all its cameras: give cameras:=NAME,NAME.")
    return names


def robot_names(text: str) -> list[str]:
    """Those in `robots`: none, or the namespaces of a fleet."""
    names = [ros_name(name.strip("/ ")) for name in text.split(",")] if text.strip() else []
    if len({parameter_of(name, "") for name in names}) < len(names):
        raise ConfigError(f"robots:={text} names a robot twice: give each once.")
    return names


def inputs_of(camera: str, is_stereo: bool) -> list[str]:
    """Its two images and their calibrations, as odometry knows them."""
    return [
        topic_of(camera, each) for each in (STEREO_INPUTS if is_stereo else RGBD_INPUTS).values()
    ]


def topic_of(camera: str, topic: str) -> str:
    """A camera's name is the namespace of its topics."""
    return f"{camera}/{topic}" if camera else topic


def parameter_of(camera: str, parameter: str) -> str:
    """The name under which one camera departs from a parameter."""
    return f"{camera.replace('/', '_')}_{parameter}" if camera else parameter


def shared_file(name: str) -> str:
    """A file or folder of the package's `share` folder, or of the checkout."""
    source = Path(__file__).parents[3]
    prefixes = [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    installed = [Path(prefix, "share", PACKAGE) for prefix in prefixes if prefix]
    for folder in (source, *shares_above(), *installed):
        if (folder / name).exists():
            return str(folder / name)
    raise ConfigError(f"The installation lacks {name}: run scripts/install-ros, or use colcon.")


def shares_above() -> list[Path]:
    """Where the `share` folder of this copy of the package may be, if it is an installed one."""
    return [prefix / "share" / PACKAGE for prefix in Path(__file__).parents[3].parents]


def make_room_for_images() -> None:
    """Name the package's profile for Fast DDS, unless one is named. Kilted renames the variable."""
    if not any(name in os.environ for name in PROFILE_VARIABLES):
        if distribution := os.environ.get("ROS_DISTRO"):
            is_renamed = distribution >= "kilted"
        else:  # wheels
            is_renamed = int(metadata.version("rclpy").split(".")[0]) >= _KILTED_RCLPY
        os.environ[PROFILE_VARIABLES[is_renamed]] = shared_file("config/fastdds.xml")
