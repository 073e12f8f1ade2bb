import json

import cv2
import numpy as np
import pytest

from elasticfusion_ros.io.sources import read_trajectory


@pytest.fixture
def mapped(elasticfusion, recording, tmp_path):
    ran = elasticfusion("run", recording, "-o", tmp_path / "mapped")
    assert "map.efmap" in ran.out
    return tmp_path / "mapped"


def test_localising_finds_the_first_poses_again(elasticfusion, recording, mapped, out):
    ran = elasticfusion("run", recording, "-o", out, "--load", mapped, "--localize", "--start", 10)
    assert ran.status == 0
    report = json.loads((out / "report.json").read_text())
    assert report["joined"] is True
    assert report["search_frames"] > 0
    assert report["tracked"] == report["frames"]  # those of the search get their poses afterwards
    assert "lost" not in ran.err
    assert not (out / "map.efmap").exists()
    first, again = (read_trajectory(folder / "trajectory.txt") for folder in (mapped, out))
    assert len(again) > 15
    np.testing.assert_allclose(again.poses, first.poses[-len(again) :], atol=0.03)


@pytest.mark.parametrize("name", ["", "map.efmap"])
def test_localising_spares_the_results_of_its_map(elasticfusion, recording, mapped, name):
    before = (mapped / "trajectory.txt").read_bytes()
    ran = elasticfusion("run", recording, "-o", mapped, "--load", mapped / name, "--localize")
    assert ran.status == 2 and "choose another folder" in ran.err
    assert (mapped / "trajectory.txt").read_bytes() == before


def test_localising_keeps_another_run_s_map(elasticfusion, recording, mapped, out):
    elasticfusion("run", recording, "-o", out, "--grid", "--max-frames", 6)
    ran = elasticfusion("run", recording, "-o", out, "--load", mapped, "--localize")
    assert "also holds map.efmap," in ran.err
    assert (out / "map.efmap").exists() and not (out / "grid.pgm").exists()


def test_a_loaded_map_says_that_it_keeps_its_kind(elasticfusion, recording, out):
    elasticfusion("run", recording, "-o", out, "--model", "tsdf", "--set", "volume.voxel_m=0.04")
    ran = elasticfusion("run", recording, "-o", out, "--load", out, "--model", "surfels")
    assert "keeps its own model 'tsdf' and its voxels of 0.04 m" in ran.err
    settings = json.loads((out / "report.json").read_text())["settings"]
    assert (settings["mapping"]["model"], settings["volume"]["voxel_m"]) == ("tsdf", 0.04)


def test_another_place_is_an_error_or_stands_beside(elasticfusion, recording, mapped, out):
    for path in recording.glob("*/*.png"):  # upside down and mirrored: a room that cannot be
        cv2.imwrite(str(path), np.flipud(cv2.imread(str(path), cv2.IMREAD_UNCHANGED)))
    ran = elasticfusion("run", recording, "-o", out, "--load", mapped, "--localize")
    assert (ran.status, out.exists()) == (2, False)
    assert "None of the 36 frames was recognised" in ran.err
    ran = elasticfusion("run", recording, "-o", out, "--load", mapped / "map.efmap")
    assert ran.status == 0
    assert "never recognised the loaded map" in ran.err


def test_bad_maps_and_options_stop_the_run_early(elasticfusion, recording, out):
    for arguments, cause in [
        (["--localize"], "--load MAP"),
        (["--load", recording / "rgb.txt"], "rgb.txt"),
        (["--load", out, "--poses", recording / "groundtruth.txt"], "drop --poses"),
    ]:
        ran = elasticfusion("run", recording, "-o", out, *arguments)
        assert ran.status == 2
        assert cause in ran.err.splitlines()[-1]
        assert "Mapping" not in ran.err
