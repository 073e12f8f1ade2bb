import json
import shutil
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.refine import bundle, refiner


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def report_in(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture
def first(elasticfusion, recording, tmp_path):
    assert elasticfusion("run", recording, "-o", tmp_path / "first", "--every", 2).status == 0
    return tmp_path / "first"


def test_it_finds_the_recording_and_leaves_the_map(elasticfusion, first, recording, out):
    before = contents(first)
    done = elasticfusion("refine", first, "-o", out, "--grid")
    assert done.status == 0
    assert "Adjusting 7/7" in done.err
    assert contents(first) == before
    assert set(contents(out)) == {*before, "calibration.yaml", "grid.yaml", "grid.pgm"}
    report = report_in(out)
    assert (report["frames"], report["refinement"]["recorded_frames"]) == (18, 18)
    assert report["refinement"]["message"] in done.out
    assert report["evaluation"]["ate_rmse_m"] < 0.005

    moved = shutil.move(recording, recording.with_name("moved"))
    assert "Only keyframes stand for" in elasticfusion("refine", first, "-o", out).err
    assert report_in(out)["refinement"]["recorded_frames"] == 0
    assert "would replace" in elasticfusion("refine", first, "-o", first, "--recording", moved).err


def test_a_worse_result_is_dropped(elasticfusion, first, out, monkeypatch):
    monkeypatch.setattr(bundle, "solve", lambda _, gradient: np.sin(np.arange(len(gradient))) / 500)
    done = elasticfusion("refine", first, "-o", out, "--keyframes-only")
    assert "Kept the map as it was" in done.out
    assert "would change by +" in done.out
    assert report_in(out)["refinement"]["kept"] == "online"
    old, new = (read_trajectory(each / "trajectory.txt").poses for each in (first, out))
    assert_allclose(new, old, atol=1e-6)
    assert (out / "map.ply").read_bytes() == (first / "map.ply").read_bytes()


def test_an_interruption_loses_nothing(elasticfusion, first, recording, out, monkeypatch):
    monkeypatch.setattr(refiner, "search_loops", lambda *_: signal.raise_signal(signal.SIGINT))
    assert elasticfusion("refine", first, "-o", out).status == 130
    assert not out.exists()
    assert elasticfusion("run", recording, "-o", out, "--every", 2, "--refine").status == 130
    assert (out / "trajectory.txt").read_text() == (first / "trajectory.txt").read_text()


def test_a_map_of_format_1_needs_a_new_run(elasticfusion, checkout, out):
    done = elasticfusion("refine", checkout / "test/saved_maps/version_1.efmap", "-o", out)
    assert done.status == 2
    assert "map the recording again" in done.err
