"""Bad input exits with 2 and one message that names the remedy, and spoils no earlier result."""

import cv2
import numpy as np
import pytest


@pytest.fixture
def refusal(elasticfusion, out):
    """Runs a command that must fail, over earlier results, and gives its standard error."""
    out.mkdir()
    earlier = {out / name: name for name in ("trajectory.txt", "map.ply", "report.json")}
    for path, text in earlier.items():
        path.write_text(text)

    def run(*arguments):
        ran = elasticfusion(*arguments, "-o", out)
        assert (ran.status, ran.out, ran.err.count("Error: ")) == (2, "", 1)
        assert ran.err.splitlines()[-1].startswith("Error: ")
        assert {path: path.read_text() for path in out.iterdir()} == earlier
        return ran.err

    return run


def test_paths_that_hold_no_recording(refusal, tmp_path, recording):
    assert f"{recording / '[/x]'} does not exist" in refusal("run", recording / "[/x]")
    assert "is a file" in refusal("run", recording / "rgb.txt")
    assert "holds no recording" in refusal("run", recording / "rgb")
    (tmp_path / "empty").mkdir()
    assert "is empty" in refusal("run", tmp_path / "empty")


def test_unknown_intrinsics(refusal, recording):
    (recording / "calibration.txt").unlink()
    assert "--intrinsics FX FY CX CY" in refusal("run", recording)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.full((120, 160), 90, np.uint8), "8-bit"),
        (np.zeros((120, 160), np.uint16), "No frame had enough depth"),
    ],
)
def test_useless_depth(refusal, recording, image, cause):
    for path in recording.glob("depth/*"):
        cv2.imwrite(str(path), image)
    assert cause in refusal("run", recording)


@pytest.mark.parametrize("scale", ["1", "0.001", "1e6"])
def test_a_depth_scale_that_leaves_nothing_in_range(refusal, recording, scale):
    message = refusal("run", recording, "--depth-scale", scale)
    assert "no pixel" in message
    assert "--depth-scale" in message
    assert "Mapping" not in message


@pytest.mark.parametrize(
    ("option", "value", "remedy"),
    [
        ("--set", "input.max_depth=3", "input.max_depth_m"),
        ("--preset", "best", "default, fine"),
        ("--threads", "-1", "compute.threads"),
        ("--config", "absent.yaml", "check the path"),
        ("--poses", "absent.txt", "check the path"),
    ],
)
def test_bad_options(refusal, recording, option, value, remedy):
    assert remedy in refusal("run", recording, option, value)


def test_poses_of_another_recording(refusal, recording):
    (recording / "poses").write_text("9000.5 0 0 0 0 0 0 1")
    assert "cover no frame" in refusal("run", recording, "--poses", recording / "poses")


def test_an_unknown_scene_lists_the_known(refusal):
    assert "room" in refusal("demo", "--scene", "moon")
    assert "room" in refusal("simulate", "moon")


def test_an_unwritable_output_is_found_before_mapping(elasticfusion, recording):
    ran = elasticfusion("run", recording, "-o", recording / "rgb.txt" / "out")
    assert (ran.status, ran.err.count("\n")) == (2, 1)
    assert "another folder with -o" in ran.err
