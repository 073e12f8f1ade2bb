"""Whole launches, by `elasticfusion launch` and by ROS 2's own `launch`."""

import json
import os
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

pytest.importorskip("rclpy")

from rig import BASE_FROM_CAMERA, assert_near
from rosgraph_msgs.msg import Clock

from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.ros.topics import Topic

_ROS_LAUNCH = """
import sys
from launch import LaunchService
from launch.actions import IncludeLaunchDescription
service = LaunchService(noninteractive=True)
arguments = [tuple(each.split(":=", 1)) for each in sys.argv[2:]]
file = IncludeLaunchDescription(sys.argv[1], launch_arguments=arguments)
service.include_launch_description(file)
sys.exit(service.run())
"""


@pytest.fixture
def ours(rig):
    def launch(name, **arguments):
        return rig.launch(name, *(f"{key}:={value}" for key, value in arguments.items()))

    return launch


@pytest.fixture
def theirs(rig, checkout, monkeypatch):
    copy = Path(sys.prefix, "launch-for-tests")
    if copy.is_dir():
        monkeypatch.setenv("PYTHONPATH", str(copy), prepend=os.pathsep)
        monkeypatch.setenv("AMENT_PREFIX_PATH", sys.prefix, prepend=os.pathsep)
        monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    elif not find_spec("launch_ros"):
        pytest.skip("ROS 2's `launch` is not installed: run scripts/test --all")

    def launch(name, **arguments):
        given = (f"{key}:={value}" for key, value in arguments.items())
        file = checkout / "launch" / f"{name}.launch.py"
        return rig.run("-c", _ROS_LAUNCH, file, f"namespace:={rig.namespace}", *given)

    return launch


@pytest.mark.slow
@pytest.mark.parametrize(("launcher", "storage"), [("ours", "mcap"), ("theirs", "sqlite3")])
def test_replay_maps_a_bag_and_ends_with_it(request, rig, clip, launcher, storage):
    bag, output = rig.folder / "a bag: 1", rig.folder / "#out 'here'"
    write_bag(bag, clip.frames[:45], storage=storage, base_from_camera=BASE_FROM_CAMERA)
    launch = request.getfixturevalue(launcher)("replay", bag=bag, output=output, rate=0.5)
    rig.listen(Topic("/clock", Clock, 1))
    rig.wait_for(lambda: launch.process.poll() is not None)

    assert launch.wait() == 0 and rig.heard["/clock"]
    trajectory = read_trajectory(output / "trajectory.txt")
    # The bag does not wait, so a loaded machine may drop frames: the benchmark counts them.
    indices = [round(stamp * 30) for stamp in trajectory.stamps]
    assert len(indices) >= 15
    map_from_world = trajectory.poses[0] @ inverse(clip.poses[indices[0]])
    assert_near(trajectory.poses[0], BASE_FROM_CAMERA, degrees=2)
    for index, pose in zip(indices, trajectory.poses, strict=True):
        assert_near(pose, map_from_world @ clip.poses[index])


@pytest.mark.slow
def test_map_with_a_preset_in_one_process_then_localise(rig, theirs):
    rig.renamed = {
        "rgb/image": "camera/camera/color/image_raw",
        "rgb/camera_info": "camera/camera/color/camera_info",
        "depth/image": "camera/camera/aligned_depth_to_color/image_raw",
    }
    parameters, settings = rig.folder / "parameters.yaml", rig.folder / "settings.yaml"
    parameters.write_text("/**:\n  ros__parameters:\n    wait_for_transform: 60\n")
    settings.write_text("input:\n  max_depth_m: 5.5\n")
    mapped, localised = rig.folder / "mapped", rig.folder / "localised"

    slam = theirs(
        "slam", camera="realsense", single_process="true", params_file=parameters, output=mapped
    )
    rig.begin()
    rig.assert_true(rig.drive("pose", 60))
    family, segments = slam.family(), slam.segments()
    assert len(family) == 2 and segments
    assert slam.stop() == 0
    assert not any(each.is_running() for each in family) and not any(map(Path.exists, segments))

    saved = (mapped / "map.efmap").read_bytes()
    localization = theirs(
        "localization", camera="realsense", map=mapped, params_file=settings, output=localised
    )
    rig.assert_true(rig.drive("pose", 10))
    assert localization.stop() == 0
    report = json.loads((localised / "report.json").read_text())
    assert report["surfels"] == json.loads((mapped / "report.json").read_text())["surfels"]
    assert report["settings"]["input"]["max_depth_m"] == 5.5
    assert (mapped / "map.efmap").read_bytes() == saved and not (localised / "map.efmap").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "status", "notice"),
    [("ours", 2, "mapping died with status -9"), ("theirs", 0, "exit code 2")],
)
def test_a_crashed_node_is_started_again_and_bad_input_ends_the_launch(
    request, rig, launcher, status, notice
):
    """The second start finds a file where its output folder should be.

    ROS's launcher logs a node's status and does not pass it on. It stops the others only if told.
    """
    output = rig.folder / "out"
    launch = request.getfixturevalue(launcher)("slam", nodes="mapping,loop_closure", output=output)
    rig.wait_for(lambda: launch.log.count("Ready.") == 2)
    bystander = launch.child("loop_closure")
    output.rmdir()
    output.touch()
    rig.crash(launch, launch.child("mapping"))
    assert launch.wait() == status and not bystander.is_running()
    assert launch.log.count("is not a folder") == launch.log.count(notice) == 1


@pytest.mark.parametrize(
    ("launcher", "number"),
    [
        ("ours", signal.SIGTERM),
        pytest.param("theirs", signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param("ours", signal.SIGKILL, marks=pytest.mark.slow),
    ],
)
def test_a_signal_to_the_launcher_stops_every_node_and_writes_the_output(
    request, rig, launcher, number
):
    """After SIGTERM the files are there before the launcher ends, as a container needs."""
    launch = request.getfixturevalue(launcher)("slam", output=rig.folder / "out")
    rig.connect()
    rig.drive("pose", 10)
    family, segments = launch.family(), launch.segments()
    assert len(family) == 4 and 0 < sum(each.stat().st_size for each in segments) < 25e6
    status = launch.stop(number)
    if number == signal.SIGKILL:
        rig.wait_for(lambda: not any(map(is_alive, family)))
    elif launcher == "ours":
        assert status == 130
    assert not any(map(is_alive, family)) and not any(map(Path.exists, segments))
    assert json.loads((rig.folder / "out" / "report.json").read_text())["surfels"] > 10_000


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
