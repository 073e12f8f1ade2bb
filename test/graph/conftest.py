"""A camera that sees nothing, whose odometry and loops a test dictates."""

import numpy as np
import pytest

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.closures import Closures
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.loop import ClosureKind, Loop, RelativePose
from elasticfusion_ros.simulation import camera_pose

CAMERA = Camera(width=20, height=15, fx=16, fy=16, cx=9.5, cy=7)
FRAMES_PER_LAP = 400


class Walk:
    """Round a ring of 25 m, at 6 cm and 0.1 s a frame."""

    def __init__(self, drift=(0, 0, 0, 0, 0, 0), depth_m=0):
        """`drift` is the twist that odometry adds in each lap."""
        self.atlas = Atlas(Mode.MAPPING, pause_s=11)
        self.closures = Closures(self.atlas)
        self.view = View.from_depth(CAMERA, np.full((15, 20), depth_m, np.float32), None)
        self.drift = from_twist(np.array(drift) / FRAMES_PER_LAP)
        self.truth, self.true_keyframes, self.trackings = [], [], []
        self.odom_from_camera, self.segment = self.place(0), 0

    @staticmethod
    def place(index):
        angle = 2 * np.pi * index / FRAMES_PER_LAP
        return camera_pose(4 * np.cos(angle), 4 * np.sin(angle), 1.2, np.degrees(angle) + 90, -10)

    def go(self, start, end, after_loss=False):
        self.segment += after_loss
        for index in range(start, end):
            here, time_s = self.place(index), len(self.truth) / 10
            if self.truth and not (after_loss and index == start):
                step = inverse(self.truth[-1]) @ here @ self.drift
                self.odom_from_camera = self.odom_from_camera @ step
            self.truth.append(here)
            state = TrackingState.TRACKING, self.odom_from_camera, np.zeros((6, 6))
            pose = OdometryPose(time_s, time_s, self.segment, *state, time_s=time_s)
            self.pose = self.atlas.on_clock(pose)
            if self.atlas.follow(self.pose, self.view, self.closures.doubted()):
                self.true_keyframes.append(here)
            self.trackings.append(self.atlas.locate(pose))
        return self

    def close(self, keyframe, error=(0, 0, 0, 0, 0, 0), support=3, kind=ClosureKind.GLOBAL):
        """Tells whether a loop from here to a keyframe is accepted."""
        seen = inverse(self.true_keyframes[keyframe]) @ self.truth[-1]
        old = RelativePose(keyframe, seen @ from_twist(np.array(error, float)))
        own, information = self.atlas.relative(self.pose), information_of(spherical(0.01, 0.005))
        return self.closures.add(Loop(self.pose, old, own, information, kind, support))

    @property
    def path(self):
        return self.atlas.path.placed(self.atlas.graph.poses).poses

    def errors_m(self):
        return np.linalg.norm((self.path - self.truth)[:, :3, 3], axis=1)

    def retracted(self):
        return [line.retracted for line in self.closures.lines]


@pytest.fixture(scope="session")
def walk():
    return Walk
