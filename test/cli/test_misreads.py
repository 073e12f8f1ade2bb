"""A run that may be wrong says so, and names the likeliest cause."""

import json

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Camera, Config, Frame, Slam
from elasticfusion_ros.io.report.losses import explain_loss
from elasticfusion_ros.io.sources import read_trajectory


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


def test_quarter_millimetres_are_offered(elasticfusion, recording, out):
    for name in ("rgb.txt", "depth.txt"):
        (recording / name).unlink()
    for path in recording.glob("depth/*"):
        cv2.imwrite(str(path), cv2.imread(str(path), cv2.IMREAD_UNCHANGED) // 5 * 4)
    assert "--depth-scale 4000" in elasticfusion("run", recording, "-o", out, "--max-frames", 2).err


def test_the_rate_the_mask_and_a_clock_s_fault_reach_the_report(elasticfusion, recording, out):
    for kind in ("depth", "rgb"):
        for index, path in enumerate(sorted(recording.glob(f"{kind}/*"))):
            path.rename(path.with_stem(str(index)))
        (recording / f"{kind}.txt").write_text("".join(f"0 {kind}/{n}.png\n" for n in range(36)))
    truth = read_trajectory(recording / "groundtruth.txt")
    (recording / "groundtruth.txt").unlink()
    np.savetxt(recording / "poses.txt", truth.poses[:36].reshape(-1, 16))
    cv2.imwrite(str(mask := recording / "no: 1.png"), np.zeros((120, 160), np.uint8))
    options = "--fps", 10, "--mask", mask, "--odometry", recording / "poses.txt", "--max-frames", 12
    ran = elasticfusion("run", recording, "-o", out, *options)
    assert (ran.status, ran.err.count("The stamps in the lists")) == (0, 1)
    report = json.loads((out / "report.json").read_text())
    assert report["settings"]["input"]["mask"] == str(mask)
    assert "clock" in [finding["cause"] for finding in report["verdict"]["findings"]]
    assert read_trajectory(out / "trajectory.txt").stamps[-1] == 1.1
    assert (
        f"{100 * report['evaluation']['ate_rmse_m']:.2f} cm"
        in elasticfusion("evaluate", out, recording).out
    )
