"""The floor in one view: the lowest wide plane that faces up and has nothing beneath it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import angle_deg

_PIXELS = 5000
_FARTHEST_M = 4.5
_DIRECTIONS = 24  # normals that are tried as the floor's
_SAME_DIRECTION = math.cos(math.radians(15))
_COULD_BE_FLOOR = math.cos(math.radians(75))
_THICKNESS_M = 0.03
_MIN_AREA_M2, _MIN_WIDTH_M, _MIN_POINTS = 0.4, 0.35, 30
_CAMERA_HEIGHTS_M = (0.05, 3.0)
_BENEATH_M, _MAX_BENEATH = 0.12, 0.01  # of all points; reflections and noise make a few
_BEND_DEG, _BAND_M, _NEAR_SHARE = 3.0, 0.1, 0.35
_MIRRORED_SHARE, _MIRRORED_WITHIN = 0.8, 0.06  # of the points beneath; of their depth
_MIN_FACING = 0.15  # so that a few far pixels do not count as square metres


@dataclass(frozen=True, eq=False)
class Floor:
    """A plane in the camera's frame."""

    up: Array
    height_m: float  # of the camera above it
    area_m2: float  # that was seen
    is_shiny: bool  # what lies beneath it seems to be a reflection


@lru_cache(1)  # the floor, the walls and the posture are all read from one view
def surface_of(view: View) -> tuple[Array, Array, Array]:
    """Some thousand of a view's nearer points, their normals, and the area of each."""
    view = view.at_most(_PIXELS)
    seen = ((view.depth > 0) & (view.depth < _FARTHEST_M)).ravel()
    points, normals = (
        rows(image.reshape(3, -1).T, seen).astype(float) for image in (view.vertices, view.normals)
    )
    facing = np.maximum(np.abs((normals * points).sum(axis=1)) / points[:, 2], _MIN_FACING)
    return points, normals, points[:, 2] ** 2 / (abs(view.camera.fx * view.camera.fy) * facing)


def rows(points: np.ndarray, chosen: NDArray[np.bool_]) -> Array:
    """`points[chosen]`, stored column by column: NumPy is slow over rows of three."""
    return np.asarray(points.T.take(np.flatnonzero(chosen), axis=1).T)


def find_floor(view: View, likely_ups: Array, within_deg: float) -> Floor | None:
    """The floor, if its normal is within an angle of each of some (n, 3) unit vectors."""
    (points, normals, areas_m2), min_cosine = surface_of(view), math.cos(math.radians(within_deg))
    upward = rows(normals, (likely_ups @ normals.T).min(axis=0) > min_cosine)
    if len(upward) < _MIN_POINTS:
        return None
    up = _commonest(upward)
    flat = normals @ up > _SAME_DIRECTION
    on_plane = _lowest_layer(points @ up, areas_m2, flat)
    for _ in range(3):
        if np.count_nonzero(on_plane) < _MIN_POINTS:
            return None
        up, height_m, width_m = _fit_plane(rows(points, on_plane), up)
        on_plane = flat & (np.abs(points @ up + height_m) < _THICKNESS_M)
    area_m2 = float(areas_m2[on_plane].sum())
    above_m = points @ up + height_m
    is_shiny = bool(np.mean(above_m < -_BENEATH_M) >= _MAX_BENEATH)
    if not (
        area_m2 >= _MIN_AREA_M2
        and width_m >= _MIN_WIDTH_M
        and _CAMERA_HEIGHTS_M[0] < height_m < _CAMERA_HEIGHTS_M[1]
        and not _is_wall(points, normals, on_plane, up, likely_ups[0])
        and (not is_shiny or _are_reflections(view, points[above_m < -_BENEATH_M], up, height_m))
    ):
        return None
    up, height_m = _before_ramp(rows(points, flat & (np.abs(above_m) < _BAND_M)), up) or (
        up,
        height_m,
    )
    return Floor(up, height_m, area_m2, is_shiny) if (likely_ups @ up).min() > min_cosine else None


def _are_reflections(view: View, beneath: Array, up: Array, height_m: float) -> bool:
    """Whether points under a plane are the mirror images of what the view shows above it."""
    mirrored, camera = beneath - 2 * np.outer(beneath @ up + height_m, up), view.camera
    mirrored = mirrored[mirrored[:, 2] > 0]
    u, v = np.rint(camera.matrix[:2] @ (mirrored / mirrored[:, 2:]).T).astype(int)
    inside = (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
    shown = view.depth[v[inside], u[inside]] / mirrored[inside, 2]
    found = np.count_nonzero(np.abs(shown - 1) < _MIRRORED_WITHIN)
    judged = np.count_nonzero(shown > 1 - _MIRRORED_WITHIN)  # the others are hidden
    return bool(found > max(_MIRRORED_SHARE * judged, len(beneath) / 3))


def _before_ramp(points: Array, up: Array) -> tuple[Array, float] | None:
    """Where a floor bends, the plane of its near part: the camera is more likely above that."""
    points, count = (
        points.T.take(np.argsort(points[:, 2]), axis=1).T,
        int(_NEAR_SHARE * len(points)),
    )
    if count < _MIN_POINTS:
        return None
    near_up, height_m, width_m = _fit_plane(points[:count], up)
    is_bent = angle_deg(near_up, _fit_plane(points[-count:], up)[0]) > _BEND_DEG
    is_flat = np.std(points[:count] @ near_up) < width_m * math.radians(_BEND_DEG) / 4
    return (near_up, height_m) if is_bent and is_flat else None


def _commonest(normals: Array) -> Array:
    tried = normals[:: len(normals) // _DIRECTIONS + 1]
    alike = tried @ normals.T > _SAME_DIRECTION
    total = max(alike, key=np.count_nonzero) @ normals
    return np.asarray(total / np.linalg.norm(total))


def _lowest_layer(heights_m: Array, areas_m2: Array, flat: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The flat points about the height below which half of the least floor lies."""
    if not len(order := np.flatnonzero(flat)[np.argsort(heights_m[flat])]):
        return flat
    place = np.searchsorted(np.cumsum(areas_m2[order]), _MIN_AREA_M2 / 2)
    level_m = heights_m[order[min(int(place), len(order) - 1)]]
    return np.asarray(flat & (np.abs(heights_m - level_m) < 2 * _THICKNESS_M))


def _fit_plane(points: Array, up: Array) -> tuple[Array, float, float]:
    """The normal on the side of `up`, the camera's height, and the patch's lesser width."""
    centre = points.mean(axis=0)
    offsets = points - centre
    variances, axes = np.linalg.eigh(offsets.T @ offsets / (len(points) - 1))
    normal = axes[:, 0] * math.copysign(1, axes[:, 0] @ up)
    return normal, float(-normal @ centre), math.sqrt(12 * max(variances[1], 0))


def _is_wall(
    points: Array, normals: Array, on_plane: NDArray[np.bool_], up: Array, likely_up: Array
) -> bool:
    """To a camera that looks steeply down, a wall faces up too. The floor then lies lower."""
    rival = (normals @ likely_up > _COULD_BE_FLOOR) & (np.abs(normals @ up) < 0.3)
    if np.count_nonzero(rival) < np.count_nonzero(on_plane) / 2:
        return False
    elevations = points @ likely_up / np.linalg.norm(points, axis=1)
    return bool(elevations[rival].mean() < elevations[on_plane].mean())
