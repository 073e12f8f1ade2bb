"""A differential-drive robot with an RGB-D camera, wheel odometry that slips, and an IMU."""

import itertools
import math
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    transform_points,
)
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.exploration.planning import Body, Pose2
from elasticfusion_ros.simulation.paths import camera_pose
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.sensor import Sensor
from elasticfusion_ros.simulation.simulation import Simulation

BODY = Body(radius_m=0.18)
BASE_FROM_CAMERA = camera_pose(-0.1, 0, 0.6, pitch_deg=-15)
HULL = np.array(
    [
        (BODY.radius_m * math.cos(angle), BODY.radius_m * math.sin(angle), z)
        for angle, z in itertools.product(
            np.arange(32) * math.tau / 32, np.linspace(0.05, 0.65, 16)
        )
    ]
)
_TRACK_M = 0.3  # between the wheels
_ACCELERATIONS = np.array([1.0, 3.0])  # ahead and turning, per second squared
_DIAMETER_ERROR, _MISMATCH, _TRACK_ERROR = 0.01, 0.002, 0.02  # standard deviations, as shares
_CREEP_PER_ROOT_M = 0.003  # each wheel's random error
_SLIP_EVERY_S, _SLIP_S, _SLIP_SHARE = 30.0, 0.5, 0.6  # one wheel turns this much more than it rolls
_GYRO_BIAS, _GYRO_NOISE = 0.003, 0.002  # radians per second
_GRAVITY, _ACCELEROMETER_NOISE = 9.81, 0.03
_ORIGIN = Pose2(0, 0, 0)


class SimulatedRobot:
    """It moves as it is told, within its acceleration, unless something is in the way.

    Attributes:
        pose: Where it really is.
        wheel_pose: Where its wheels say that it is; they start at the origin.
        angular_velocity, acceleration: What its IMU reads, along the base's axes.
        collisions: How many times it has run into something.
    """

    def __init__(
        self,
        scene: Scene,
        pose: Pose2 = _ORIGIN,
        *,
        seed: int = 0,
        width: int = 320,
        sensor: Sensor | None = None,
    ) -> None:
        self.scene, self.pose, self.wheel_pose = scene, pose, _ORIGIN
        self.time_s, self.collisions = 0.0, 0
        poses = self.world_from_camera[None]
        self._simulation = Simulation(scene, poses, seed=seed, width=width, sensor=sensor)
        self._random = random = np.random.default_rng(seed)
        self._wheel_scales = random.normal(1, _DIAMETER_ERROR) + random.normal(0, _MISMATCH, 2)
        self._assumed_track_m = _TRACK_M * random.normal(1, _TRACK_ERROR)
        self._gyro_bias = random.normal(0, _GYRO_BIAS, 3)
        self._gyro_from_base = np.eye(4)
        self._slipping, self._slip_until_s = 0, 0.0
        self._velocity, self._touching = np.zeros(2), False
        self._sense(np.zeros(2))

    @property
    def world_from_camera(self) -> Transform:
        """The optical frame's true pose."""
        return self.pose.matrix @ BASE_FROM_CAMERA

    def drive(self, speed_m_per_s: float, turn_rad_per_s: float, duration_s: float) -> None:
        """One short step of time."""
        limits = _ACCELERATIONS * duration_s
        change = np.clip((speed_m_per_s, turn_rad_per_s) - self._velocity, -limits, limits)
        self._velocity += change
        self.time_s += duration_s
        ahead_m, turn_rad = (self._velocity * duration_s).tolist()
        moved = _advanced(self.pose, ahead_m, turn_rad)
        touching = self.scene.signed_distance(transform_points(moved.matrix, HULL)).min() < 0
        self.collisions += touching and not self._touching
        self._touching = bool(touching)
        self.pose = self.pose._replace(yaw=moved.yaw) if touching else moved
        self._count_wheels(ahead_m, turn_rad, duration_s)
        self._sense(change / duration_s)
        turned = from_twist(np.append(np.zeros(3), self.angular_velocity * duration_s))
        self._gyro_from_base = self._gyro_from_base @ turned

    def frame(self) -> Frame:
        """What its camera sees now, with its other readings."""
        camera_from_base = BASE_FROM_CAMERA[:3, :3].T
        twist = np.append(*(camera_from_base[:, [0, 2]] * self._velocity).T)
        readings = RobotReadings(
            base_from_camera=BASE_FROM_CAMERA,
            wheels_from_camera=self.wheel_pose.matrix @ BASE_FROM_CAMERA,
            gyro_from_camera=(self._gyro_from_base @ BASE_FROM_CAMERA)[:3, :3],
            up=camera_from_base @ self.acceleration,
        )
        frame = self._simulation.render(self.world_from_camera, self.time_s, twist)
        return replace(frame, robot=readings)

    def _count_wheels(self, ahead_m: float, turn_rad: float, duration_s: float) -> None:
        random = self._random
        rolled_m = (ahead_m + np.array([-0.5, 0.5]) * turn_rad * _TRACK_M) * self._wheel_scales
        rolled_m += random.normal(0, _CREEP_PER_ROOT_M * np.sqrt(np.abs(rolled_m)))
        if random.random() < duration_s / _SLIP_EVERY_S:
            self._slipping, self._slip_until_s = int(random.integers(2)), self.time_s + _SLIP_S
        if self.time_s < self._slip_until_s:
            rolled_m[self._slipping] *= 1 + _SLIP_SHARE
        left_m, right_m = rolled_m.tolist()
        turn_rad = (right_m - left_m) / self._assumed_track_m
        self.wheel_pose = _advanced(self.wheel_pose, (left_m + right_m) / 2, turn_rad)

    def _sense(self, accelerations: Array) -> None:
        speed, turning = self._velocity
        self.angular_velocity = self._random.normal((0, 0, turning), _GYRO_NOISE) + self._gyro_bias
        felt = accelerations[0], speed * turning, _GRAVITY
        self.acceleration = self._random.normal(felt, _ACCELEROMETER_NOISE)


def _advanced(pose: Pose2, ahead_m: float, turn_rad: float) -> Pose2:
    heading = pose.yaw + turn_rad / 2
    x, y = pose.x + ahead_m * math.cos(heading), pose.y + ahead_m * math.sin(heading)
    return Pose2(x, y, pose.yaw + turn_rad)
