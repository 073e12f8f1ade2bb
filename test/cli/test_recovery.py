"""After a real kill of `run`."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from elasticfusion_ros import Slam
from elasticfusion_ros.io.saved_maps import read_map
from elasticfusion_ros.io.sources import read_trajectory

KILLED_AT = 240
DYING_RUN = f"""
import itertools, os, signal, sys
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.slam import Slam
process, calls = Slam.process, itertools.count()
def dying(*arguments):
    if next(calls) == {KILLED_AT}:
        os.kill(os.getpid(), signal.SIGKILL)
    return process(*arguments)
Slam.process = dying
main(["simulate", "room", "-o", sys.argv[1], "--width", "160", "--max-frames", "{KILLED_AT + 1}"]
     if len(sys.argv) == 2 else ["run", sys.argv[1], "-o", sys.argv[2]])
"""


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    room, out = (tmp_path_factory.mktemp(name) for name in ("room", "killed"))
    subprocess.run([sys.executable, "-c", DYING_RUN, room], check=True)
    assert (
        subprocess.run([sys.executable, "-c", DYING_RUN, room, out]).returncode == -signal.SIGKILL
    )
    return room, out


@pytest.fixture
def left(killed, out):
    return shutil.copytree(killed[1], out)


def names(folder):
    return {file.name for file in folder.iterdir()}


def test_recover_needs_no_recording(elasticfusion, killed, left):
    assert read_map(left).unfused > 0
    assert elasticfusion("recover", left).status == 0
    assert names(left) == {"map.efmap", "map.ply", "trajectory.txt"}
    found, truth = map(read_trajectory, (left / "trajectory.txt", killed[0] / "groundtruth.txt"))
    assert len(found) > KILLED_AT - 4 * 30
    moved = [np.linalg.inv(each.poses[0]) @ each.poses[len(found) - 1] for each in (found, truth)]
    np.testing.assert_allclose(*moved, atol=0.05)
    assert Slam(load=left).surfel_count > 20_000
    again = elasticfusion("recover", left)
    assert again.status == 2 and "holds no autosave.efmap" in again.err


def test_recover_clears_an_earlier_run_away(elasticfusion, recording, killed, out):
    elasticfusion("run", recording, "-o", out, "--grid", "--max-frames", 6)
    assert elasticfusion("recover", shutil.copytree(killed[1], out, dirs_exist_ok=True)).status == 0
    assert names(out) == {"map.efmap", "map.ply", "trajectory.txt"}


def test_localising_in_what_a_crash_left_writes_no_map(elasticfusion, recording, left, tmp_path):
    for output, status in ((left, 2), (tmp_path / "new", 0)):
        options = "--load", left / "autosave.efmap", "--localize"
        assert elasticfusion("run", recording, "-o", output, *options).status == status
        assert not (output / "map.efmap").exists()
    assert names(left) == {"autosave.efmap", "journal"}


def test_a_run_goes_on_from_the_crash(elasticfusion, recording, left):
    keyframes = len(read_map(left).arrays["graph/poses"])
    ran = elasticfusion("run", recording, "-o", left, "--load", left)
    assert ran.status == 0 and "did not end cleanly" in ran.err
    report = json.loads((left / "report.json").read_text())
    assert report["joined"] is True and report["keyframes"] > keyframes
    assert not names(left) & {"autosave.efmap", "journal", "crashed_1"}


def test_a_new_run_keeps_what_the_crash_left(elasticfusion, recording, left):
    before = read_map(left).arrays["keyframes/depth_pages"]
    ran = elasticfusion("run", recording, "-o", left)
    assert ran.status == 0 and "crashed_1" in ran.err
    assert np.array_equal(read_map(left / "crashed_1").arrays["keyframes/depth_pages"], before)
