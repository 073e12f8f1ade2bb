import json

import cv2
import numpy as np
import pytest

from elasticfusion_ros.recordings import read_trajectory


@pytest.fixture
def mapped(elasticfusion, recording, tmp_path):
    ran = elasticfusion("run", recording, "-o", tmp_path / "mapped")
    assert "map.efmap" in ran.out
    return tmp_path / "mapped"


def test_localising_finds_the_first_poses_again(elasticfusion, recording, mapped, out):
    ran = elasticfusion("run", recording, "-o", out, "--load", mapped, "--localize", "--start", 10)
    assert ran.status == 0
    assert json.loads((out / "report.json").read_text())["joined"] is True
    assert not (out / "map.efmap").exists()
    first, again = (read_trajectory(folder / "trajectory.txt") for folder in (mapped, out))
    assert len(again) > 15
    np.testing.assert_allclose(again.poses, first.poses[-len(again) :], atol=0.03)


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
