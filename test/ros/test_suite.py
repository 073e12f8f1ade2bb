"""The description of the launches, which needs no ROS."""

import re

import pytest
import yaml

from elasticfusion_ros.errors import ElasticFusionError
from elasticfusion_ros.ros.launch import suite
from elasticfusion_ros.ros.launch.exit_policy import Reaction, Supervision
from elasticfusion_ros.ros.launch.suite import Process, describe


def remappings(process):
    pairs = zip(process.arguments, process.arguments[1:], strict=False)
    return dict(value.split(":=") for flag, value in pairs if flag == "-r")


def test_every_preset_names_a_whole_camera(checkout):
    presets = [file.stem for file in (checkout / "config/cameras").glob("*.yaml")]
    assert len(presets) >= 5
    for camera in presets:
        assert camera in suite.LAUNCHES["slam"]["camera"].description
        topics = remappings(describe("slam", {"camera": camera})[0])
        assert topics["rgb/camera_info"] == re.sub("[^/]+$", "camera_info", topics["rgb/image"])
        assert "depth" in topics["depth/image"]


def test_a_topic_overrides_the_preset_and_brings_its_calibration():
    given = {"camera": "realsense", "rgb_topic": "/front/image/compressed", "namespace": "two"}
    processes = describe("slam", given)
    assert [process.executable for process in processes] == list(suite.NODES)
    assert remappings(processes[0]) == {
        "__ns": "/two",
        "rgb/image": "/front/image/compressed",
        "rgb/camera_info": "/front/camera_info",
        "depth/image": "camera/camera/aligned_depth_to_color/image_raw",
    }


@pytest.mark.parametrize(
    ("lights", "file", "started"),
    [
        ("", "", False),
        ("true", "", True),
        ("", "lights:\n  enabled: true", True),
        ("false", "lights:\n  enabled: true", False),
        ("", "/**:\n  ros__parameters:\n    lights.enabled: true", True),
        ("", "/**:\n  ros__parameters:\n    lights: {enabled: True}", True),
        ("", "/**:\n  ros__parameters:\n    lights.enabled: false\n    loops.enabled: true", False),
    ],
)
def test_the_light_node_starts_when_lights_are_on(tmp_path, lights, file, started):
    (tmp_path / "file.yaml").write_text(file)
    processes = describe("slam", {"lights": lights, "params_file": str(tmp_path / "file.yaml")})
    assert (suite.LIGHT_NODE in [process.executable for process in processes]) == started
    given = [each for each in processes[1].arguments if each.startswith("lights.")]
    assert given == ([f"lights.enabled:={lights}"] if lights else [])


@pytest.mark.parametrize("text", ["2024", "true", "a: b", "[x", 'é "q" \\ #'])
def test_text_stays_text(text):
    (value,) = (a for a in describe("slam", {"output": text})[0].arguments if "output:=" in a)
    assert yaml.safe_load(value.removeprefix("output:=")) == text


@pytest.mark.parametrize(
    ("launch", "given", "remedy"),
    [
        ("explode", {}, "choose from slam"),
        ("slam", {"camara": "zed"}, "Did you mean 'camera'"),
        ("slam", {"camera": "../default"}, "choose from azure_kinect"),
        ("slam", {"rviz": "maybe"}, "true or false"),
        ("slam", {"lights": "maybe"}, "true or false"),
        ("slam", {"nodes": "light_estimation"}, "lights:=true"),
        ("slam", {"backend": "vulkan"}, "'opengl' or 'cuda'"),
        ("slam", {"model": "voxels"}, "'submaps' or 'directional'"),
        ("slam", {"params_file": "absent.yaml"}, "absent.yaml"),
        ("slam", {"namespace": "my robot"}, "letters, digits"),
        ("slam", {"rgb_topic": "/camera-1/image"}, "letters, digits"),
        ("localization", {}, "needs map:="),
        ("replay", {}, "needs bag:="),
        ("replay", {"bag": "absent.mcap"}, "absent.mcap"),
    ],
)
def test_bad_arguments_are_refused_before_anything_starts(launch, given, remedy):
    with pytest.raises(ElasticFusionError, match=remedy):
        describe(launch, given)


def test_a_node_that_keeps_crashing_ends_the_launch():
    mapping = Process("mapping", ())
    supervision = Supervision([mapping])
    reactions = [supervision.after_exit(mapping, -9) for _ in range(6)]
    assert reactions == [Reaction.RESTART] * 5 + [Reaction.STOP_ALL]


def test_the_map_stays_up_after_the_bag_for_as_long_as_rviz_does():
    player, rviz = Process(suite.PLAYER, ()), Process(suite.RVIZ, (), suite.RVIZ)
    supervision = Supervision([player, rviz])
    assert supervision.after_exit(player, 0) is Reaction.GO_ON
    assert supervision.after_exit(rviz, 0) is Reaction.STOP_ALL
    supervision = Supervision([player, rviz])
    assert supervision.after_exit(rviz, 0) is Reaction.GO_ON
    assert supervision.after_exit(player, 0) is Reaction.STOP_ALL


def test_the_package_has_every_launch_file_and_executable(checkout):
    files = {file.name for file in (checkout / "launch").glob("*.py")}
    assert files == {f"{name}.launch.py" for name in suite.LAUNCHES}
    built = re.search(r"foreach\(name (.*)\)", (checkout / "CMakeLists.txt").read_text())[1]
    assert set(built.split()) == set(suite.EXECUTABLES)
