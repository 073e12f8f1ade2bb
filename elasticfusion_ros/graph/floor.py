"""The floor in one view: the lowest wide plane that faces up and has nothing beneath it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View

_PIXELS = 5000
_FARTHEST_M = 4.5
_DIRECTIONS = 24  # normals that are tried as the floor's
_SAME_DIRECTION = math.cos(math.radians(15))
_COULD_BE_FLOOR = math.cos(math.radians(75))
_THICKNESS_M = 0.03
_MIN_AREA_M2, _MIN_WIDTH_M, _MIN_POINTS = 0.4, 0.35, 30
_CAMERA_HEIGHTS_M = (0.05, 3.0)
_BENEATH_M, _MAX_BENEATH = 0.12, 0.01  # of all points; reflections and noise make a few
_MIN_FACING = 0.15  # so that a few far pixels do not count as square metres


@dataclass(frozen=True, eq=False)
class Floor:
    """A plane in the camera's frame."""

    up: Array
    height_m: float  # of the camera above it
    area_m2: float  # that was seen


def find_floor(view: View, likely_ups: Array, within_deg: float) -> Floor | None:
    """The floor, if its normal is within an angle of each of some (n, 3) unit vectors."""
    view, min_cosine = view.at_most(_PIXELS), math.cos(math.radians(within_deg))
    seen = (view.depth > 0) & (view.depth < _FARTHEST_M)
    points, normals = (
        image[:, seen].T.astype(np.float64) for image in (view.vertices, view.normals)
    )
    upward = normals[(normals @ likely_ups.T).min(axis=1) > min_cosine]
    if len(upward) < _MIN_POINTS:
        return None
    up = _commonest(upward)
    flat = normals @ up > _SAME_DIRECTION
    facing = np.maximum(np.abs(np.einsum("ij,ij->i", normals, points)) / points[:, 2], _MIN_FACING)
    areas_m2 = points[:, 2] ** 2 / (abs(view.camera.fx * view.camera.fy) * facing)

    on_plane = _lowest_layer(points @ up, areas_m2 * flat) & flat
    for _ in range(3):
        if on_plane.sum() < _MIN_POINTS:
            return None
        up, height_m, width_m = _fit_plane(points[on_plane], up)
        on_plane = flat & (np.abs(points @ up + height_m) < _THICKNESS_M)
    area_m2 = float(areas_m2[on_plane].sum())
    plausible = (
        area_m2 >= _MIN_AREA_M2
        and width_m >= _MIN_WIDTH_M
        and _CAMERA_HEIGHTS_M[0] < height_m < _CAMERA_HEIGHTS_M[1]
        and (likely_ups @ up).min() > min_cosine
        and np.mean(points @ up + height_m < -_BENEATH_M) < _MAX_BENEATH
        and not _is_wall(points, normals, on_plane, up, likely_ups[0])
    )
    return Floor(up, height_m, area_m2) if plausible else None


def _commonest(normals: Array) -> Array:
    tried = normals[:: len(normals) // _DIRECTIONS + 1]
    alike = tried @ normals.T > _SAME_DIRECTION
    total = normals[alike[alike.sum(axis=1).argmax()]].sum(axis=0)
    return np.asarray(total / np.linalg.norm(total))


def _lowest_layer(heights_m: Array, areas_m2: Array) -> NDArray[np.bool_]:
    """The points about the height below which half of the least floor lies."""
    order = np.argsort(heights_m)
    place = np.searchsorted(np.cumsum(areas_m2[order]), _MIN_AREA_M2 / 2)
    level_m = heights_m[order[min(int(place), len(order) - 1)]]
    return np.asarray(np.abs(heights_m - level_m) < 2 * _THICKNESS_M)


def _fit_plane(points: Array, up: Array) -> tuple[Array, float, float]:
    """The normal on the side of `up`, the camera's height, and the patch's lesser width."""
    centre = points.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(points.T))
    normal = axes[:, 0] * math.copysign(1, axes[:, 0] @ up)
    return normal, float(-normal @ centre), math.sqrt(12 * max(variances[1], 0))


def _is_wall(
    points: Array, normals: Array, on_plane: NDArray[np.bool_], up: Array, likely_up: Array
) -> bool:
    """To a camera that looks steeply down, a wall faces up too. The floor then lies lower."""
    rival = (normals @ likely_up > _COULD_BE_FLOOR) & (np.abs(normals @ up) < 0.3)
    if rival.sum() < on_plane.sum() / 2:
        return False
    elevations = points @ likely_up / np.linalg.norm(points, axis=1)
    return bool(elevations[rival].mean() < elevations[on_plane].mean())
