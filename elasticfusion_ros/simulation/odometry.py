"""Wheel odometry and an IMU, with the errors of a differential-drive robot."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, inverse
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.exploration.planning import Pose2
from elasticfusion_ros.simulation.paths import RATE_HZ

GRAVITY = 9.81
_DIAMETER_ERROR, _MISMATCH, _TRACK_ERROR = 0.01, 0.002, 0.02  # relative standard deviations
_NOISE_PER_ROOT_M = 0.003  # each wheel's random walk
_SLIP_EVERY_S, _SLIP_S = 30.0, 0.5
_GYRO_BIAS, _GYRO_NOISE = 0.003, 0.002  # radians per second
_ACCELEROMETER_NOISE = 0.03


class Chassis(NamedTuple):
    """The camera's mount, the distance between the wheels, and a slipping wheel's extra turn."""

    base_from_camera: Transform
    track_m: float
    slip_ratio: float


class Odometry:
    """Integrates what the wheels and the gyro measure. The seed draws their calibration errors.

    Attributes:
        wheel_pose: The base by its wheels; it starts at the origin.
        angular_velocity, acceleration: The IMU's last sample, along the base's axes.
    """

    def __init__(self, chassis: Chassis, seed: int) -> None:
        self.wheel_pose = Pose2(0, 0, 0)
        self._chassis = chassis
        self._random = random = np.random.default_rng(seed)
        self._wheel_scales = random.normal(1, _DIAMETER_ERROR) + random.normal(0, _MISMATCH, 2)
        self._assumed_track_m = chassis.track_m * random.normal(1, _TRACK_ERROR)
        self._gyro_bias = random.normal(0, _GYRO_BIAS, 3)
        self._gyro_from_base = np.eye(4)
        self._slipping, self._slip_until_s, self._time_s = 0, 0.0, 0.0
        self.sample_imu((0, 0, 0), (0, 0, GRAVITY), 0)

    def roll(self, ahead_m: float, turn_rad: float, duration_s: float) -> None:
        """Count the wheels' turns over one true step."""
        random, chassis = self._random, self._chassis
        self._time_s += duration_s
        rolled_m = ahead_m + np.array([-0.5, 0.5]) * turn_rad * chassis.track_m
        rolled_m *= self._wheel_scales
        rolled_m += random.normal(0, _NOISE_PER_ROOT_M * np.sqrt(np.abs(rolled_m)))
        if random.random() < duration_s / _SLIP_EVERY_S:
            self._slipping, self._slip_until_s = int(random.integers(2)), self._time_s + _SLIP_S
        if self._time_s < self._slip_until_s:
            rolled_m[self._slipping] *= 1 + chassis.slip_ratio
        left_m, right_m = rolled_m.tolist()
        turn_rad = (right_m - left_m) / self._assumed_track_m
        self.wheel_pose = advanced(self.wheel_pose, (left_m + right_m) / 2, turn_rad)

    def sample_imu(
        self, rad_per_s: ArrayLike, specific_force: ArrayLike, duration_s: float
    ) -> None:
        """Measure the true angular velocity and specific force, and integrate the gyro."""
        normal = self._random.normal
        self.angular_velocity = normal(np.asarray(rad_per_s), _GYRO_NOISE) + self._gyro_bias
        self.acceleration = normal(np.asarray(specific_force), _ACCELEROMETER_NOISE)
        turned = from_twist(np.append(np.zeros(3), self.angular_velocity * duration_s))
        self._gyro_from_base = self._gyro_from_base @ turned

    def readings(self) -> RobotReadings:
        """The totals so far."""
        base_from_camera = self._chassis.base_from_camera
        return RobotReadings(
            base_from_camera=base_from_camera,
            wheels_from_camera=self.wheel_pose.matrix @ base_from_camera,
            gyro_from_camera=(self._gyro_from_base @ base_from_camera)[:3, :3],
            up=base_from_camera[:3, :3].T @ self.acceleration,
        )


def advanced(pose: Pose2, ahead_m: float, turn_rad: float) -> Pose2:
    """The pose after a short arc."""
    heading = pose.yaw + turn_rad / 2
    x, y = pose.x + ahead_m * math.cos(heading), pose.y + ahead_m * math.sin(heading)
    return Pose2(x, y, pose.yaw + turn_rad)


def readings_along(poses: Array, chassis: Chassis, seed: int, *, imu: bool) -> list[RobotReadings]:
    """The readings at each of (n, 4, 4) true poses of a camera that is driven forwards."""
    world_from_base = poses @ inverse(chassis.base_from_camera)
    attitudes, positions = (
        Rotation.from_matrix(world_from_base[:, :3, :3]),
        world_from_base[:, :3, 3],
    )
    steps_m = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    turns_rad = np.diff(np.unwrap(attitudes.as_euler("ZYX")[:, 0]))
    rates = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() * RATE_HZ
    accelerations = np.gradient(np.gradient(positions, axis=0), axis=0) * RATE_HZ**2
    forces = attitudes.inv().apply(accelerations + np.array([0, 0, GRAVITY]))
    odometry = Odometry(chassis, seed)
    readings = [odometry.readings()]
    for step_m, turn_rad, rate, force in zip(steps_m, turns_rad, rates, forces[1:], strict=True):
        odometry.roll(step_m, turn_rad, 1 / RATE_HZ)
        odometry.sample_imu(rate, force, 1 / RATE_HZ)
        readings.append(odometry.readings())
    return readings if imu else [replace(r, gyro_from_camera=None, up=None) for r in readings]
