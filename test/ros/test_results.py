"""The files of a launch whose camera has no TF, shows the floor, and is covered at the end."""

import json
import time

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rig import covered

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.io.sources.poses import format_trajectory, read_trajectory
from elasticfusion_ros.ros import topics

STREAMED, STEPPED, COVERED = 20, 20, 3


class TestAHandHeldCamera:
    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, shared_rig, clip):
        rig, truth = shared_rig, shared_rig.folder / "truth.txt"
        rig.stamps = rig.time_s + np.arange(1, len(clip.poses) + 1) / 30
        truth.write_text(format_trajectory(Trajectory(rig.stamps, clip.poses)))
        launch = rig.launch("slam", f"output:={rig.folder}", f"ground_truth:={truth}")
        rig.connect()
        poses = rig.heard[topics.TRACKED_POSE.name]

        # A busy mapping node finds the first pose and the first frame waiting, and takes the pose.
        launch.child("mapping").suspend()
        rig.send()
        rig.wait_for(lambda: poses)
        launch.child("mapping").resume()
        for _ in range(STREAMED - 1):
            time.sleep(1 / 30)
            newest = rig.send()
        rig.wait_for(lambda: stamp_s(poses[-1]) == newest)
        for change in [None] * STEPPED + [covered] * COVERED:
            rig.step(change)
        assert launch.stop() == 130
        return rig

    def test_the_first_pose_is_levelled_like_the_others(self, rig, clip):
        trajectory = read_trajectory(rig.folder / "trajectory.txt")
        indices = np.rint((trajectory.stamps - rig.stamps[0]) * 30).astype(int)
        assert indices[0] == 0 and len(indices) > STEPPED
        # A pose's third row holds the map's z axis as the camera sees it, and the camera's height.
        errors = np.abs(trajectory.poses[:, 2] - clip.poses[indices, 2])
        assert errors[:, :3].max() < np.radians(1) and errors[:, 3].max() < 0.03

    def test_the_report_has_the_errors_and_the_cause_of_the_loss(self, rig):
        report = json.loads((rig.folder / "report.json").read_text())
        assert (report["loss_cause"], report["frames"] - report["tracked"]) == ("no_depth", COVERED)
        assert report["evaluation"]["poses"] == report["tracked"]
        assert 0 < report["evaluation"]["ate_rmse_m"] < 0.01
