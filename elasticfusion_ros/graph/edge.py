"""A measured relative pose, and how far each kind of sensor is trusted.

A covariance or an information matrix is of a twist in the later camera's frame.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, adjoint, inverse, to_twist
from elasticfusion_ros.core.tracking import OdometryPose

LEVER_M = 2.0  # a turn counts as the shift of a surface this far from the camera
# The tracker's drift, as a random walk. It is generous, since it must cover a sensor's bias too.
_DRIFT_M_PER_ROOT_M = 0.015
_DRIFT_RAD_PER_ROOT_M, _DRIFT_RAD_PER_ROOT_RAD = math.radians(0.25), math.radians(0.6)
# Errors of scale and a gyro's bias do not average out, so these sensors count for little beside
# the camera, and decide only where it is blind.
_WHEELS_M_PER_ROOT_M, _WHEELS_RAD_PER_ROOT_M = 0.08, math.radians(3)
_GYRO_RAD_PER_ROOT_S = math.radians(1.5)
_SHORTEST_M = 0.05
_UNKNOWN_M2 = 100.0


class EdgeKind(IntEnum):
    """What measured an edge. Saved maps hold these numbers."""

    ODOMETRY = 0
    WHEELS = 1
    GYRO = 2
    TRACKING = 3  # the camera was tracked against the other keyframe's surface
    LOCAL = 4  # the active model was aligned to the inactive one
    GLOBAL = 5  # the place was recognised


@dataclass(frozen=True, eq=False)
class Edge:
    """Where one keyframe lies from another. Its information may leave directions free."""

    first: int
    second: int
    first_from_second: Transform
    information: Array
    kind: EdgeKind


def spherical(shift_m: float, turn_rad: float) -> Array:
    """The covariance with these standard deviations along every axis."""
    return np.diag(np.repeat([shift_m, turn_rad], 3) ** 2)


def information_of(covariance: Array) -> Array:
    """Its inverse."""
    return np.asarray(np.linalg.inv(covariance), np.float64)


def seen_from(information: Array, camera_from_other: Transform) -> Array:
    """Information about a camera's pose, as that about a frame that is fixed to it."""
    change = adjoint(camera_from_other)
    return np.asarray(change.T @ information @ change)


def drift(step: Transform) -> Array:
    """The covariance that tracking gathers over a step."""
    length_m, angle_rad = _sizes(step)
    turn = _DRIFT_RAD_PER_ROOT_M**2 * length_m + _DRIFT_RAD_PER_ROOT_RAD**2 * angle_rad
    return spherical(_DRIFT_M_PER_ROOT_M * math.sqrt(length_m), math.sqrt(turn))


def slack_m(information: Array) -> float:
    """The length of the straight path over which tracking would become as uncertain as this."""
    per_m = np.repeat([1, 1 / LEVER_M], 3)
    weakest = np.linalg.eigvalsh(information * np.outer(per_m, per_m))[0]
    return float(1 / max(weakest, 1 / _UNKNOWN_M2) / _DRIFT_M_PER_ROOT_M**2)


def robot_edges(first: int, second: int, then: OdometryPose, now: OdometryPose) -> list[Edge]:
    """What the wheels and the gyro measured between two keyframes."""
    edges, old, new = [], then.robot, now.robot
    if old.wheels_from_camera is not None and new.wheels_from_camera is not None:
        step = inverse(old.wheels_from_camera) @ new.wheels_from_camera
        root_m = math.sqrt(sum(_sizes(step)))
        covariance = spherical(_WHEELS_M_PER_ROOT_M * root_m, _WHEELS_RAD_PER_ROOT_M * root_m)
        edges.append(Edge(first, second, step, information_of(covariance), EdgeKind.WHEELS))
    if old.gyro_from_camera is not None and new.gyro_from_camera is not None:
        turn, information = np.eye(4), np.zeros((6, 6))
        turn[:3, :3] = old.gyro_from_camera.T @ new.gyro_from_camera
        elapsed_s = max(now.time_s - then.time_s, 0.1)
        information[3:, 3:] = np.eye(3) / (_GYRO_RAD_PER_ROOT_S**2 * elapsed_s)
        edges.append(Edge(first, second, turn, information, EdgeKind.GYRO))
    return edges


def _sizes(step: Transform) -> tuple[float, float]:
    length_m, angle_rad = np.linalg.norm(to_twist(step).reshape(2, 3), axis=1).tolist()
    return max(length_m, _SHORTEST_M), angle_rad
