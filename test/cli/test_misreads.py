"""A run that may be wrong says so, and names the likeliest cause."""

import cv2
import numpy as np
import pytest

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.io.report.losses import Losses, explain_loss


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
        (2000, 0.5, True, [], "long gaps"),
        (2000, 0.03, True, ["the scale"], "the scale"),
        (2000, 0.03, False, [], "depth alone"),
        (2000, 0.03, True, [], "fast motion"),
    ],
)
def test_the_cause_of_the_longest_loss(millimetres, step_s, has_colour, doubts, cause):
    camera = Camera(width=16, height=16, fx=16, fy=16, cx=8, cy=8)
    colour = np.zeros((16, 16, 3), np.uint8) if has_colour else None
    losses = Losses(InputConfig(), has_loaded_map=False)
    steps = [(0, True), (2000, False), (millimetres, True), (2000, True), (2000, True)]
    for index, (value, is_lost) in enumerate(steps):
        depth = np.full((16, 16), value, np.uint16)
        losses.add(Frame(stamp=index * step_s, camera=camera, depth=depth, colour=colour), is_lost)
    settings = {"input": InputConfig().model_dump()}
    report = {"loss_cause": losses.likeliest_cause(), "doubts": doubts, "settings": settings}
    assert cause in explain_loss(report)
