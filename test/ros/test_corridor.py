"""A real loop, closed through the launched nodes while the frames stream."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.io.report.evaluation import evaluate_if_possible
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.ros import topics
from elasticfusion_ros.simulation import simulate

# By how many frames each node may fall behind before the camera waits for it.
LEEWAY = {"mapping": 6, "loop_closure": 15}


@pytest.fixture
def clip():
    corridor = simulate("corridor", width=320)
    frames = list(map(corridor.frame, range(len(corridor))))
    return SimpleNamespace(frames=frames, poses=corridor.ground_truth.poses)


@pytest.mark.slow
def test_the_corridor_closes_at_30_hz(rig, clip):
    """The nodes run side by side, as on a robot. A loaded machine slows the camera too."""
    launch = rig.launch("slam", f"output:={rig.folder}")
    rig.connect()
    rig.step()
    tracked, due_s = rig.heard[topics.TRACKED_POSE.name], 0.0
    for index in range(1, len(clip.frames)):
        time.sleep(max(due_s - time.monotonic(), 0))
        due_s, stamp = time.monotonic() + 1 / 30, rig.send()
        rig.wait_for(lambda stamp=stamp: stamp_s(tracked[-1]) == stamp)
        for node in (name for name, frames in LEEWAY.items() if index % frames == 0):
            rig.catch_up(node)
    assert launch.stop() == 130

    report = json.loads((rig.folder / "report.json").read_text())
    assert report["maps"] == 1 and report["tracked"] >= len(clip.frames)
    loops = (each for each in report["closures"] if not each["retracted"])
    assert max(each["stamp"] - each["partner_stamp"] for each in loops) > len(clip.frames) / 60
    truth = Trajectory(np.array(list(rig.shown)), clip.poses[list(rig.shown.values())])
    errors = evaluate_if_possible(read_trajectory(rig.folder / "trajectory.txt"), truth)
    assert errors.figures()["ate_rmse_m"] <= 0.03
