"""The description of the launches, which needs no ROS."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from elasticfusion_ros.errors import ElasticFusionError
from elasticfusion_ros.ros.launch import suite
from elasticfusion_ros.ros.launch.description import describe, read_launch
from elasticfusion_ros.ros.launch.exit_policy import Reaction, Supervision
from elasticfusion_ros.ros.launch.suite import Process


def remappings(process):
    pairs = zip(process.arguments, process.arguments[1:], strict=False)
    return dict(value.split(":=") for flag, value in pairs if flag == "-r")


def test_every_preset_names_a_whole_camera(checkout):
    presets = [file.stem for file in (checkout / "config/cameras").glob("*.yaml")]
    assert len(presets) >= 5
    for camera in presets:
        assert camera in read_launch("slam").arguments()["camera"].description
        own = {name: name for name in suite.INPUTS.values()}
        topics = own | remappings(describe("slam", {"camera": camera})[0])
        assert topics["rgb/camera_info"] == re.sub("[^/]+$", "camera_info", topics["rgb/image"])
        assert "depth" in topics["depth/image"]


def test_a_topic_overrides_the_preset_and_brings_its_calibration():
    given = {"camera": "realsense", "rgb_topic": "/front/image/compressed", "namespace": "two"}
    processes = describe("slam", given)
    assert [process.executable for process in processes] == list(suite.NODES)
    assert remappings(processes[0]) == {
        "__node": "odometry",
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
def test_text_stays_text(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (value,) = (a for a in describe("slam", {"output": text})[0].arguments if "output:=" in a)
    assert yaml.safe_load(value.removeprefix("output:=")) == str(tmp_path / text)


@pytest.mark.parametrize(
    ("launch", "given", "remedy"),
    [
        ("explode", {}, "choose from explore, localization, replay, slam"),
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
        ("slam", {"zebra": "1"}, "--show-args lists them"),
        ("slam", {"rtabmap_viz": "true"}, "rviz:=true"),
        ("slam", {"database_path": "~/.ros/rtabmap.db"}, "give output:=FOLDER"),
        ("slam", {"localization": "true"}, "needs map:="),
        ("slam", {"odom_prior_topic": "/odom"}, "move that with odom_topic:="),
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
    player, rviz = Process(suite.PLAYER, is_job=True), Process(suite.RVIZ, (), suite.RVIZ)
    supervision = Supervision([player, rviz])
    assert supervision.after_exit(player, 0) is Reaction.GO_ON
    assert supervision.after_exit(rviz, 0) is Reaction.STOP_ALL
    supervision = Supervision([player, rviz])
    assert supervision.after_exit(rviz, 0) is Reaction.GO_ON
    assert supervision.after_exit(player, 0) is Reaction.STOP_ALL


def test_the_package_has_every_executable(checkout):
    built = re.search(r"foreach\(name (.*)\)", (checkout / "CMakeLists.txt").read_text())[1]
    assert set(built.split()) == set(suite.EXECUTABLES)


def parameters(process):
    pairs = zip(process.arguments, process.arguments[1:], strict=False)
    given = (value.split(":=", 1) for flag, value in pairs if flag == "-p")
    return {name: yaml.safe_load(value) for name, value in given}


def test_rtabmaps_arguments_work(tmp_path):
    def mapping(**given):
        found = parameters(describe("slam", {"database_path": str(tmp_path), **given})[1])
        return {name: value for name, value in found.items() if name != "use_sim_time"}

    assert mapping(approx_sync="true") == {"output": str(tmp_path)}
    assert mapping(approx_sync="false")["max_stamp_gap_s"] == 0
    (tmp_path / "map.efmap").touch()
    assert mapping() == {"map": str(tmp_path), "output": str(tmp_path)}
    assert mapping(localization="true") == {"map": str(tmp_path), "localize": True}


def test_params_file_overrides_a_presets_parameter(tmp_path):
    (file := tmp_path / "file.yaml").write_text("/**: {ros__parameters: {odom_frame_id: mine}}")
    preset = {"camera": "turtlebot4"}
    assert parameters(describe("slam", preset)[0])["odom_frame_id"] == "visual_odom"
    odometry = describe("slam", {**preset, "params_file": str(file)})[0]
    assert "odom_frame_id" not in parameters(odometry) and str(file) in odometry.arguments


def test_rviz_is_told_the_name_of_a_compressed_topic(monkeypatch):
    monkeypatch.setattr(suite, "RVIZ", "sh")  # any program that is installed
    for topic, shown in (("/a/image", "rgb/image"), ("/a/image/compressed", "/a/image/compressed")):
        file = describe("slam", {"rviz": "true", "rgb_topic": topic})[-1].arguments[1]
        displays = yaml.safe_load(Path(file).read_text())["Visualization Manager"]["Displays"]
        assert [d["Topic"]["Value"] for d in displays if d["Name"] == "Camera"] == [shown]


def test_an_edited_copy_of_a_launch_file_runs(checkout, tmp_path):
    text = (checkout / "launch/slam.launch.py").read_text()
    copy = tmp_path / "mine.launch.py"
    copy.write_text(text.replace('"map": given.map,', '"grid.range_m": 2.5,'))
    assert parameters(describe(str(copy), {})[1])["grid.range_m"] == 2.5
    copy.write_text(f"from launch.actions import ExecuteProcess\n{text}")
    with pytest.raises(ElasticFusionError, match="use `ros2 launch`"):
        describe(str(copy), {})


def test_the_launch_files_need_no_library_but_pyyaml():
    check = """
import sys
before = set(sys.modules)
from elasticfusion_ros.ros.launch.description import describe
describe("explore", {"camera": "zed"}), describe("localization", {"map": "out"})
files = {name: getattr(sys.modules[name], "__file__", None) for name in set(sys.modules) - before}
print(*sorted({name.split(".")[0] for name in files if files[name]} - sys.stdlib_module_names))
"""
    ran = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True)
    assert set(ran.stdout.split()) <= {"elasticfusion_ros", "yaml"}
