"""`elasticfusion doctor`."""

import importlib
import os
import shutil
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec
from typing import Annotated

from typer import Argument, Exit

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.cli.launch import split_assignments
from elasticfusion_ros.ros.diagnosis import FAULT, GOOD, NOTE, Diagnosis

_LIBRARIES = "numpy scipy cv2 skimage numba pydantic.version yaml jinja2 lz4 rosbags.typesys"
_OF_ROS = "rclpy.lifecycle cv_bridge tf_transformations sensor_msgs_py tf2_msgs.msg"
_REINSTALL = "Build again with colcon, or install again with pip."
_ROSDEP = "Run `rosdep install`, or scripts/install-ros."
# What an error's text tells of its cause.
_REMEDIES = {
    "coverage": "An old coverage is in Numba's way: pip install 'coverage>=7.6.1'.",
    "attribute 'float'": "transforms3d is too old for this NumPy: pip install -U transforms3d.",
    "_ARRAY_API": "It was built for NumPy 1: pip install 'numpy<2'.",
    "multiarray": "It was built for NumPy 1: pip install 'numpy<2'.",
    "_rclpy_pybind11": "ROS was built for another Python: leave conda or pyenv, and build again.",
}
_SHARED_MEMORY_MB = 40  # for the nodes and a driver


def doctor(
    assignments: Annotated[
        list[str] | None,
        Argument(metavar="[ARGUMENT:=VALUE]...", help="The camera, as for `launch slam`."),
    ] = None,
) -> None:
    """Check the installation, and with ROS 2 the camera's topics, rates, registration and TF."""
    given, faults = split_assignments(assignments), 0
    for diagnosis in _diagnoses(given):
        terminal.deliver(f"{diagnosis.grade:6}{diagnosis.text}")
        faults += diagnosis.grade == FAULT
    raise Exit(1 if faults else 0)


def _diagnoses(given: dict[str, str]) -> Iterator[Diagnosis]:
    yield Diagnosis(GOOD, f"Python {sys.version.split()[0]} at {sys.executable}")
    found = [_loads(name, _REINSTALL) for name in _LIBRARIES.split()]
    if FAULT not in (each.grade for each in found):
        found.append(_loads("elasticfusion_ros.slam", _REINSTALL, "The SLAM core"))
    yield from found
    yield from _second_opencv()
    if not find_spec("rclpy"):
        remedy = "source the workspace's install/setup.bash, or run scripts/install-ros"
        yield Diagnosis(FAULT if given else NOTE, f"ROS 2 is not set up. For the nodes, {remedy}.")
        return
    found += (of_ros := list(_ros()))
    yield from of_ros
    yield from _shared_memory()
    if FAULT not in (each.grade for each in found):
        from elasticfusion_ros.ros.camera_check import check_camera

        yield from check_camera(given)


def _loads(name: str, remedy: str, title: str = "") -> Diagnosis:
    package = name.partition(".")[0]
    try:
        importlib.import_module(name)
    except Exception as error:  # a library that does not fit its neighbours may raise anything
        cause = " ".join(str(error).split())
        remedy = next((each for sign, each in _REMEDIES.items() if sign in cause), remedy)
        return Diagnosis(FAULT, f"{title or package} does not load ({cause}). {remedy}")
    version = "" if title else getattr(sys.modules[package], "__version__", "")
    return Diagnosis(GOOD, f"{title or package} {version}".strip())


def _second_opencv() -> Iterator[Diagnosis]:
    specs = (PathFinder.find_spec("cv2", [folder]) for folder in sys.path)
    if len(places := {os.path.realpath(spec.origin) for spec in specs if spec and spec.origin}) > 1:
        yield Diagnosis(
            NOTE,
            f"There are several OpenCVs: {', '.join(sorted(places))}. If cv_bridge fails, remove "
            "pip's.",
        )


def _ros() -> Iterator[Diagnosis]:
    distribution = os.environ.get("ROS_DISTRO", "from wheels")
    middleware = os.environ.get("RMW_IMPLEMENTATION", "its default middleware")
    yield Diagnosis(GOOD, f"ROS 2 {distribution}, with {middleware}")
    yield from (found := [_loads(name, _ROSDEP) for name in _OF_ROS.split()])
    if FAULT not in (each.grade for each in found):
        if find_spec("cv_bridge.boost"):  # its compiled half, whose failure it hides
            yield _loads("cv_bridge.boost.cv_bridge_boost", _ROSDEP, "cv_bridge's library")
        rebuild = "Build with colcon and source install/setup.bash, or run scripts/install-ros."
        yield _loads("elasticfusion_ros.ros.conversions.wire", rebuild, "This release's messages")
    if not find_spec("map_msgs"):
        yield Diagnosis(NOTE, "map_msgs is absent, so there is no `map_updates`.")
    if not find_spec("nav2_msgs"):
        yield Diagnosis(NOTE, "nav2_msgs is absent, so the explorer has only `goal_pose`.")


def _shared_memory() -> Iterator[Diagnosis]:
    if os.path.isdir("/dev/shm"):
        free_mb = shutil.disk_usage("/dev/shm").free / 1e6
        text = f"/dev/shm has {free_mb:.0f} MB free"
        remedy = (
            f", and the nodes need {_SHARED_MEMORY_MB}: run `fastdds shm clean`, or give Docker a "
            "larger --shm-size."
        )
        yield (
            Diagnosis(GOOD, text)
            if free_mb >= _SHARED_MEMORY_MB
            else Diagnosis(NOTE, text + remedy)
        )
