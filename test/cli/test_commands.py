import json
import subprocess
import sys

import cv2
import numpy as np
import pytest

from elasticfusion_ros.io.sources import read_trajectory


def report(out):
    return json.loads((out / "report.json").read_text())


def test_the_version_is_the_package_s(elasticfusion, checkout):
    ran = elasticfusion("--version")
    assert f'version = "{ran.out.strip()}"' in (checkout / "pyproject.toml").read_text()


def test_run_maps_a_recording_and_evaluate_agrees(elasticfusion, recording, out):
    ran = elasticfusion("run", recording, "-o", out)
    assert ran.status == 0
    assert "Mapping 36/36" in ran.err
    assert "Warning" not in ran.err
    assert "Tracked 36 of 36" in ran.out
    assert str(out) in ran.out
    assert report(out)["evaluation"]["ate_rmse_m"] < 0.02
    assert (out / "map.ply").stat().st_size > 100_000
    for pair in [(out, recording / "groundtruth.txt"), (out / "trajectory.txt", recording)]:
        evaluated = elasticfusion("evaluate", *pair)
        assert evaluated.out.startswith("ATE RMSE")
        assert "RPE RMSE" in evaluated.out
        assert evaluated.out in ran.out


def test_options_reach_the_run(elasticfusion, recording, out):
    (recording / "calibration.txt").unlink()
    (recording / "settings.yaml").write_text("input:\n  max_depth_m: 5\n")
    arguments = "--intrinsics 131 132 80 60 --depth-scale 5001 --start 2 --every 2 --max-frames 4"
    arguments += " --preset fine --set input.min_depth_m=0.3 --threads 1 --config"
    ran = elasticfusion(
        "run", recording, "-o", out, *arguments.split(), recording / "settings.yaml"
    )
    assert ran.status == 0
    found, settings = report(out)["input"], report(out)["settings"]
    assert (found["camera"]["fy"], found["depth_scale"]) == (132, 5001)
    assert (settings["input"]["min_depth_m"], settings["input"]["max_depth_m"]) == (0.3, 5)
    assert (settings["input"]["working_width_px"], settings["compute"]["threads"]) == (0, 1)
    stamps = np.loadtxt(recording / "depth.txt", usecols=0)
    assert np.array_equal(read_trajectory(out / "trajectory.txt").stamps, stamps[2:10:2])


def test_given_poses_are_interpolated_and_kept(elasticfusion, recording, out):
    lines = (recording / "groundtruth.txt").read_text().splitlines()
    (recording / "poses.txt").write_text("\n".join(lines[1:22:2]))
    ran = elasticfusion("run", recording, "-o", out, "--poses", recording / "poses.txt")
    assert (ran.status, report(out)["without_pose"]) == (0, 15)
    assert "--poses does not cover them: 15" in ran.err
    truth = read_trajectory(recording / "groundtruth.txt").poses[:21]
    poses = read_trajectory(out / "trajectory.txt").poses
    np.testing.assert_allclose(poses[::2], truth[::2], atol=1e-5)
    np.testing.assert_allclose(poses, truth, atol=0.01)


def test_bad_frames_and_bad_ground_truth_are_reported_not_fatal(elasticfusion, recording, out):
    images = sorted(recording.glob("depth/*"))
    images[5].write_text("damaged")
    cv2.imwrite(str(images[9]), np.zeros((120, 160), np.uint16))
    (recording / "groundtruth.txt").write_text("1 2 3")
    ran = elasticfusion("run", recording, "-o", out)
    assert (ran.status, report(out)["skipped"], report(out)["evaluation"]) == (0, 1, None)
    for warning in (str(images[5]), "unreadable: 1", "lost in 1 of 35", "ground truth is left out"):
        assert warning in ran.err


def test_demo(elasticfusion, out):
    ran = elasticfusion("demo", "-o", out, "--max-frames", 6)
    assert (ran.status, report(out)["tracked"]) == (0, 6)
    assert "ATE RMSE" in ran.out


@pytest.mark.slow
def test_the_demo_closes_a_loop(elasticfusion, out):
    assert elasticfusion("demo", "-o", out).status == 0
    rings = [c for c in report(out)["closures"] if c["stamp"] - c["partner_stamp"] > 20]
    assert rings and rings[0]["deformed"] and not rings[0]["retracted"]
    assert report(out)["evaluation"]["ate_rmse_m"] < 0.04


def test_config_prints_the_default_file(elasticfusion, checkout):
    assert elasticfusion("config").out == (checkout / "config" / "default.yaml").read_text()
    assert "  threads: 3 " in elasticfusion("config", "--set", "compute.threads=3").out


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import elasticfusion_ros.cli.main", {"numpy", "cv2", "pydantic"}),
        ("import elasticfusion_ros.cli.runner", {"numba", "scipy", "matplotlib", "rosbags"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    command = [sys.executable, "-c", f"{code}, sys; print(*sys.modules)"]
    assert not unwanted & set(subprocess.check_output(command, text=True).split())


@pytest.mark.parametrize(
    ("name", "options", "layout"),
    [
        ("room.mcap", [], "rosbag2 (mcap)"),
        ("room_bag", [], "rosbag2 (mcap)"),
        ("room #1?", ["--format", "sqlite3"], "rosbag2 (sqlite3)"),
    ],
)
def test_simulated_bags_are_mapped(elasticfusion, tmp_path, out, name, options, layout):
    simulate = "simulate", "room", "-o", tmp_path / name, "--width", 160, "--max-frames", 6
    assert elasticfusion(*simulate, *options).status == 0
    ran = elasticfusion("run", tmp_path / name, "-o", out)
    assert (ran.status, report(out)["input"]["layout"], "Warning" in ran.err) == (0, layout, False)
    assert report(out)["evaluation"]["ate_rmse_m"] < 0.01
    assert elasticfusion("evaluate", out, tmp_path / name).out in ran.out
    assert "exists already" in elasticfusion(*simulate, *options).err


def test_launch_lists_its_arguments_without_ros(elasticfusion):
    assert "bag:=" in elasticfusion("launch", "replay", "--show-args").out
