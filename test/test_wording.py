"""Each front end names an option in its own way, and leaves the user's text alone."""

import logging
import pickle

import numpy as np
import pytest

from elasticfusion_ros import Camera, Config, ElasticFusionError, Frame, Slam, open_recording
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.wording import FrontEnd

CAMERA = Camera(width=64, height=48, fx=50, fy=50, cx=31.5, cy=23.5)
# The user's own text looks like a flag and like a field of a format.
TOPIC = "--rgb-topic{0}%s"
OFF_CENTRE = 50, 50, 10, 24


@pytest.fixture
def bag(tmp_path):
    depth, colour = np.zeros((48, 64), np.uint16), np.zeros((48, 64, 3), np.uint8)
    frames = [Frame(stamp=1 + i / 30, camera=CAMERA, depth=depth, colour=colour) for i in range(3)]
    write_bag(tmp_path / "bag", frames)
    return str(tmp_path / "bag")


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit, match="2"):
        main([str(argument) for argument in arguments])
    return capsys.readouterr().err


def test_python_names_the_keyword_argument(bag):
    with pytest.raises(ElasticFusionError) as raised:
        open_recording(bag, rgb_topic=TOPIC)
    assert f"on /{TOPIC}: give `rgb_topic` one of" in str(raised.value)
    copy = pickle.loads(pickle.dumps(raised.value))
    assert "give --rgb-topic one of" in FrontEnd.COMMAND_LINE.word(copy)


def test_the_command_line_names_the_flag(bag, capsys, tmp_path):
    message = refusal(capsys, "run", bag, f"--rgb-topic={TOPIC}", "-o", tmp_path / "out")
    assert f"on /{TOPIC}: give --rgb-topic one of" in message


def test_a_launch_names_its_argument(bag, capsys):
    expected = f"on /{TOPIC}: give rgb_topic:= one of"
    with pytest.raises(ElasticFusionError) as raised:
        describe("replay", {"bag": bag, "rgb_topic": TOPIC})
    assert expected in str(raised.value)
    assert expected in refusal(capsys, "launch", "replay", f"bag:={bag}", f"rgb_topic:={TOPIC}")


def test_warnings_and_origins_are_worded_too(bag, caplog, capsys, tmp_path):
    with caplog.at_level(logging.WARNING):
        recording = open_recording(bag, intrinsics=OFF_CENTRE, depth_scale=1000)
    assert "cropped: check `intrinsics`." in caplog.text
    assert f"{recording.depth_scale_origin}" == "`depth_scale`"
    options = "--intrinsics", *OFF_CENTRE, "--depth-scale", 1000, "-o", tmp_path / "out"
    said = refusal(capsys, "run", bag, *options)
    assert "cropped: check --intrinsics." in said and "1000, from --depth-scale" in said


@pytest.mark.parametrize(
    ("front_end", "name"),
    [("python", "`depth_scale`"), ("command_line", "--depth-scale"), ("ros", "the parameter")],
)
def test_the_verdict_follows_the_front_end_of_its_report(front_end, name):
    slam = Slam(Config())
    slam.process(Frame(stamp=1, camera=CAMERA, depth=np.zeros((48, 64), np.uint16)))
    (finding,) = slam.report({"front_end": front_end})["verdict"]["findings"]
    assert f"the depth images, {name}" in finding["message"]
