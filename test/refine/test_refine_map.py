"""The whole pass, against simulated truth and a real camera."""

from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from benchmarks.harness import mapped
from benchmarks.refine import FLAWED, bowl_per_m
from elasticfusion_ros import open_recording, refine_map
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.io.sources.tum_writer import write_tum
from elasticfusion_ros.simulation import simulate


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    room, folder = simulate("room", width=240, sensor=FLAWED), tmp_path_factory.mktemp("flawed")
    frames = list(map(room.frame, range(0, len(room), 3)))
    (slam := mapped(frames)).save(folder / "online.efmap")
    report = refine_map(folder / "online.efmap", folder / "out", frames)
    online_m = evaluate(slam.trajectory(), room.ground_truth).ate_rmse_m
    return SimpleNamespace(room=room, frames=frames, folder=folder, report=report, ate_m=online_m)


def test_a_cameras_three_flaws_are_found(flawed):
    found = yaml.safe_load((flawed.folder / "out/calibration.yaml").read_text())["refined"]
    assert found["colour"]["x_m"] == pytest.approx(0.03, rel=0.2)
    assert found["colour"]["readout_s"] == pytest.approx(0.03, rel=0.2)
    assert found["depth"]["readout_s"] == pytest.approx(0.03, rel=0.2)
    assert bowl_per_m(np.array(found["bias_per_m"]), flawed.room.camera) == pytest.approx(
        0.02, rel=0.2
    )
    path = read_trajectory(flawed.folder / "out/trajectory.txt")
    assert len(path) == len(flawed.frames) == flawed.report["refinement"]["recorded_frames"]
    assert evaluate(path, flawed.room.ground_truth).ate_rmse_m < flawed.ate_m / 4


def test_the_next_run_gains_from_the_calibration(flawed):
    write_tum(flawed.folder / "again", flawed.frames, flawed.room.ground_truth)
    again = open_recording(
        flawed.folder / "again", calibration=flawed.folder / "out/calibration.yaml"
    )
    assert evaluate(mapped(again).trajectory(), again.ground_truth).ate_rmse_m < flawed.ate_m / 3


def test_a_refined_map_goes_on_and_gives_the_poses_of_all_sessions(flawed):
    second = flawed.frames[20:30]
    mapped(second, load=flawed.folder / "out").save(flawed.folder / "both.efmap")
    report = refine_map(flawed.folder / "both.efmap", flawed.folder / "both")
    path = read_trajectory(flawed.folder / "both/trajectory.txt")
    assert report["frames"] == report["tracked"] == len(flawed.frames) + len(second)
    assert report["maps"] == 1
    assert evaluate(path, flawed.room.ground_truth).ate_rmse_m < flawed.ate_m / 3


def test_keyframes_stand_for_what_a_recording_lacks(flawed, tmp_path, caplog):
    report = refine_map(flawed.folder / "online.efmap", tmp_path, flawed.frames[:20])
    assert report["refinement"]["recorded_frames"] == 20
    assert report["surfels"] > 0.7 * flawed.report["surfels"]
    assert "gave only 20 of" in caplog.text


def test_frames_of_another_recording_are_refused(flawed, clip, tmp_path):
    with pytest.raises(InputError, match="does not hold the frames"):
        refine_map(flawed.folder / "online.efmap", tmp_path / "out", clip.frames)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_real_map_alone_gets_no_worse(data_folder, tmp_path):
    teddy = open_recording(data_folder / "rgbd_dataset_freiburg3_teddy_start")
    (slam := mapped(teddy)).save(tmp_path / "teddy.efmap")
    report = refine_map(tmp_path / "teddy.efmap", tmp_path / "out")
    paths = slam.trajectory(), read_trajectory(tmp_path / "out/trajectory.txt")
    online_m, refined_m = (evaluate(each, teddy.ground_truth).ate_rmse_m for each in paths)
    assert report["refinement"]["kept"] == "refined"
    assert refined_m < min(1.05 * online_m, 0.007)
