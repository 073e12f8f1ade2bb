"""Edges from the wheels and the gyro, less the steady errors that the camera has shown.

Over a step they are better than a camera that a passer-by has pulled aside. But an error of scale
or a gyro's bias would add up along the path, so they count for little until those are known.
Outside odometry counts as wheels do.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    to_twist,
)
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.edge import Edge, EdgeKind, information_of, sizes, spherical

_WHEELS_M_PER_ROOT_M, _WHEELS_RAD_PER_ROOT_M = 0.008, math.radians(0.5)
_GYRO_RAD_PER_ROOT_S, _GYRO_SCALE_ERROR = math.radians(0.2), 0.01
_UNSURE_M = 0.03  # a camera that is surer of its step is believed before wheels, which may slip
_DOUBT = 4.0
_UNCALIBRATED = 10.0  # times as uncertain
_MIN_SAMPLES, _MAX_SAMPLES = 12, 200
_STRAIGHT_M, _STRAIGHT_RAD = 0.2, math.radians(8)  # a step that tells the wheels' scale


class _SteadyError:
    """A sensor's error for each metre or second: the median of what the camera has seen."""

    def __init__(self) -> None:
        self._samples: deque[Array] = deque(maxlen=_MAX_SAMPLES)

    def add(self, rate: Array) -> None:
        self._samples.append(rate)

    def estimate(self) -> tuple[Array, float]:
        """The rate, and the factor on the sensor's standard deviation."""
        if len(self._samples) < _MIN_SAMPLES:
            return np.zeros(3), _UNCALIBRATED
        return np.median(self._samples, axis=0), 1.0


class RobotEdges:
    """For one robot and one session."""

    def __init__(self) -> None:
        self._wheels, self._outside, self._gyro = _SteadyError(), _SteadyError(), _SteadyError()

    def with_robot(self, odometry: Edge, then: OdometryPose, now: OdometryPose) -> list[Edge]:
        """An edge of the camera's, and what the sensors measured between its two keyframes."""
        ends, seen, edges = (odometry.first, odometry.second), odometry.first_from_second, []
        old, new = then.robot, now.robot
        for error, start, end in (
            (self._wheels, old.wheels_from_camera, new.wheels_from_camera),
            (self._outside, old.outside_from_camera, new.outside_from_camera),
        ):
            if start is not None and end is not None:
                measured = self._by_wheels(error, inverse(start) @ end, seen)
                edges.append(Edge(*ends, *measured, EdgeKind.WHEELS))
                odometry = _doubted(odometry, edges[-1])
        if old.gyro_from_camera is not None and new.gyro_from_camera is not None:
            turn, elapsed_s = np.eye(4), max(now.time_s - then.time_s, 0.01)
            turn[:3, :3] = old.gyro_from_camera.T @ new.gyro_from_camera
            edges.append(Edge(*ends, *self._by_gyro(turn, seen, elapsed_s), EdgeKind.GYRO))
        return [odometry, *edges]

    def _by_wheels(
        self, error: _SteadyError, step: Transform, seen: Transform
    ) -> tuple[Transform, Array]:
        """The steady error is a shift, which covers both the scale and a crooked mount."""
        (length_m, angle_rad), shift = sizes(step), step[:3, 3].copy()
        ahead_m = math.copysign(float(np.linalg.norm(shift)), shift[np.abs(shift).argmax()])
        if length_m > _STRAIGHT_M and angle_rad < _STRAIGHT_RAD:
            error.add((shift - seen[:3, 3]) / ahead_m)
        rate, factor = error.estimate()
        step[:3, 3] -= rate * ahead_m
        root_m = factor * math.sqrt(length_m + angle_rad)
        covariance = spherical(_WHEELS_M_PER_ROOT_M * root_m, _WHEELS_RAD_PER_ROOT_M * root_m)
        return step, information_of(covariance)

    def _by_gyro(
        self, turn: Transform, seen: Transform, elapsed_s: float
    ) -> tuple[Transform, Array]:
        self._gyro.add(to_twist(inverse(seen) @ turn)[3:] / elapsed_s)
        (bias, factor), information = self._gyro.estimate(), np.zeros((6, 6))
        variance = _GYRO_RAD_PER_ROOT_S**2 * elapsed_s + (_GYRO_SCALE_ERROR * sizes(turn)[1]) ** 2
        information[3:, 3:] = np.eye(3) / (factor**2 * variance)
        return turn @ from_twist(np.append(np.zeros(3), -bias * elapsed_s)), information


def _doubted(camera: Edge, wheels: Edge) -> Edge:
    """An unsure camera's edge, made as uncertain as it is far from the wheels'."""
    covariance = information_of(camera.information)
    if np.linalg.eigvalsh(covariance[:3, :3])[-1] < _UNSURE_M**2:
        return camera
    gap = (inverse(camera.first_from_second) @ wheels.first_from_second)[:3, 3]
    covariance[:3, :3] += _DOUBT * np.outer(gap, gap)
    return replace(camera, information=information_of(covariance))
