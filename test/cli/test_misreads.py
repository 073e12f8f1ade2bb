"""A run that may be wrong says so, and names the likeliest cause."""

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Camera, Config, Frame, Slam
from elasticfusion_ros.io.report.losses import explain_loss


def test_tum_depth_in_plain_folders_names_its_scale(elasticfusion, recording, out):
    for name in ("rgb.txt", "depth.txt"):
        (recording / name).unlink()
    ran = elasticfusion("run", recording, "-o", out, "--max-frames", 6)
    assert "--depth-scale 5000" in ran.err
    ran = elasticfusion("run", recording, "-o", out, "--max-frames", 6, "--depth-scale", 5000)
    assert (ran.status, "Warning" in ran.err) == (0, False)


def test_millimetres_in_a_tum_folder_name_their_scale(elasticfusion, recording, out):
    for path in recording.glob("depth/*"):
        cv2.imwrite(str(path), cv2.imread(str(path), cv2.IMREAD_UNCHANGED) // 5)
    arguments = "run", recording, "-o", out, "--max-frames", 6
    assert "--depth-scale 1000 (millimetres)" in elasticfusion(*arguments).err
    assert "--depth-scale 1000" not in elasticfusion(*arguments, "--depth-scale", 5000).err


@pytest.mark.parametrize(
    ("millimetres", "step_s", "has_colour", "doubts", "cause"),
    [
        (9000, 0.03, True, [], "too little depth"),
        (3000, 0.5, True, [], "long gaps"),
        (3000, 0.03, True, ["the scale"], "the scale"),
        (3000, 0.03, False, [], "depth alone"),
        (3000, 0.03, True, [], "fast motion"),
    ],
)
def test_the_cause_of_the_longest_loss(millimetres, step_s, has_colour, doubts, cause):
    camera = Camera(width=64, height=48, fx=50, fy=50, cx=32, cy=24)
    colour = np.zeros((48, 64, 3), np.uint8) if has_colour else None
    wall = np.full((48, 64), 1000, np.uint16)
    slam = Slam(Config(tracking={"patience_s": 5}))
    depths = 0 * wall, wall, wall // 1000 * millimetres, 3 * wall, 3 * wall
    for index, depth in enumerate(depths):
        slam.process(Frame(stamp=index * step_s, camera=camera, depth=depth, colour=colour))
    assert slam.report()["tracked"] == 1
    assert cause in explain_loss({**slam.report(), "doubts": doubts})
