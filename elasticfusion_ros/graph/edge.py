"""A measured relative pose, and how far each kind of sensor is trusted.

A covariance or an information matrix is of a twist in the later camera's frame.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, adjoint, inverse, to_twist

LEVER_M = 2.0  # a turn counts as the shift of a surface this far from the camera
# The tracker's drift, as a random walk. It is generous, since it must cover a sensor's bias too.
_DRIFT_M_PER_ROOT_M = 0.015
_DRIFT_RAD_PER_ROOT_M, _DRIFT_RAD_PER_ROOT_RAD = math.radians(0.25), math.radians(0.6)
_MOUNT_M, _MOUNT_RAD = 0.002, math.radians(0.1)
_SHORTEST_M = 0.05
_UNKNOWN_M2 = 100.0  # the variance that stands for a free direction
_USUAL_SLACK_M = 7.0  # the drift over this path, 4 cm, is no more than a plain match may be off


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
    slack_m: float | None = None  # if its step says nothing of the way, as between two cameras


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
    length_m, angle_rad = sizes(step)
    turn = _DRIFT_RAD_PER_ROOT_M**2 * length_m + _DRIFT_RAD_PER_ROOT_RAD**2 * angle_rad
    return spherical(_DRIFT_M_PER_ROOT_M * math.sqrt(length_m), math.sqrt(turn))


def to_other_camera(edge: Edge, second_from_other: Transform) -> Edge:
    """The edge, continued to another camera on the same body. Its mount is not quite certain."""
    change, step = adjoint(inverse(second_from_other)), edge.first_from_second
    covariance = change @ information_of(edge.information) @ change.T + spherical(
        _MOUNT_M, _MOUNT_RAD
    )
    moved = step @ second_from_other, information_of(covariance)
    return Edge(edge.first, edge.second, *moved, edge.kind, slack_m(step, edge.information))


def slack_m(step: Transform, information: Array | None = None) -> float:
    """How loosely an edge holds, as the length of a straight path that would drift as much.

    It is the step's length and turn; more only if the measurement was markedly uncertain.
    """
    loose_m = 0.0 if information is None else _path_m(information) - _USUAL_SLACK_M
    return _path_m(information_of(drift(step))) + max(loose_m, 0.0)


def _path_m(information: Array) -> float:
    per_m = np.repeat([1, 1 / LEVER_M], 3)
    weakest = np.linalg.eigvalsh(information * np.outer(per_m, per_m))[0]
    return float(1 / max(weakest, 1 / _UNKNOWN_M2) / _DRIFT_M_PER_ROOT_M**2)


def sizes(step: Transform) -> tuple[float, float]:
    """Its length, which counts as no less than a few centimetres, and its angle."""
    length_m, angle_rad = np.linalg.norm(to_twist(step).reshape(2, 3), axis=1).tolist()
    return max(length_m, _SHORTEST_M), angle_rad
