"""`simulate --rear`, and `run --cameras`."""

import json

import numpy as np
import pytest

from elasticfusion_ros.cli.main import main
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.poses import format_trajectory


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    path = tmp_path_factory.mktemp("rig") / "two.mcap"
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", "room", "-o", str(path), "--rear", "--width=160", "--max-frames=24"])
    return path


def test_both_cameras_are_tracked_along_the_front_ones_path(elasticfusion, bag, out):
    refused = elasticfusion("run", bag, "-o", out)
    assert refused.status == 2 and "--cameras all (front,rear)" in " ".join(refused.err.split())
    assert elasticfusion("run", bag, "-o", out, "--cameras", "all").status == 0
    report = json.loads((out / "report.json").read_text())
    assert report["tracked"] == 48 and report["input"]["cameras"] == "front,rear"
    assert report["evaluation"]["ate_rmse_m"] < 0.02


def test_given_poses_are_the_leads_even_if_they_begin_late(elasticfusion, bag, out, tmp_path):
    truth = open_recording(bag, cameras="all").ground_truth
    (poses := tmp_path / "poses.txt").write_text(
        "\n".join(format_trajectory(truth).splitlines()[-6:])
    )
    assert elasticfusion("run", bag, "-o", out, "--cameras", "all", "--poses", poses).status == 0
    expected = np.repeat(np.loadtxt(poses), 2, axis=0)
    assert np.loadtxt(out / "trajectory.txt") == pytest.approx(expected, abs=1e-4)


def test_one_mask_cannot_serve_both(elasticfusion, bag, out):
    refused = elasticfusion("run", bag, "-o", out, "--cameras", "all", "--mask", "body.png")
    assert refused.status == 2 and "input.min_depth_m" in refused.err
