"""A picture of a map and its trajectory, drawn without a display or a GPU."""

import itertools
import math

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points

Picture = NDArray[np.uint8]

FIELD_OF_VIEW_DEG = 45.0
_OVERSAMPLING = 2
_NEAREST_M = 0.05
_MAX_RADIUS_PX = 12
_SURFELS_AT_ONCE = 1 << 16
_SURFELS_TO_FRAME = 20_000
_PATH_COLOUR = (255, 80, 0)
_FARTHEST = 0x7FFFFFFF << 32
_RIM_PX = 2 * _MAX_RADIUS_PX  # round the image, so that no splat needs clipping
_STEP_BACK_M = 0.6


def render(
    cloud: Cloud,
    trajectory: Trajectory | None = None,
    *,
    map_from_view: Transform | None = None,
    size: tuple[int, int] = (1280, 800),
    field_of_view_deg: float = FIELD_OF_VIEW_DEG,
    background: tuple[int, int, int] = (255, 255, 255),
) -> Picture:
    """An RGB image of `size` (width, height), from `map_from_view` or else from `overview`.

    Surfels that face away are left out, so one looks through a room's near walls and ceiling.
    The field of view is horizontal.
    """
    camera = _camera(size[0] * _OVERSAMPLING, size[1] * _OVERSAMPLING, field_of_view_deg)
    if map_from_view is None:
        map_from_view = overview(cloud, trajectory, size=size, field_of_view_deg=field_of_view_deg)
    # Depth in the high half and colour in the low: the least key is the nearest surfel's.
    empty = _FARTHEST | int.from_bytes(bytes(background), "little")
    keys = np.full((camera.height + 2 * _RIM_PX, camera.width + 2 * _RIM_PX), empty, "<i8")
    for start in range(0, len(cloud), _SURFELS_AT_ONCE):
        _splat(keys, camera, map_from_view, cloud, slice(start, start + _SURFELS_AT_ONCE))
    low_halves = keys[_RIM_PX:-_RIM_PX, _RIM_PX:-_RIM_PX].astype("<u4")
    image = np.asarray(cv2.cvtColor(low_halves[..., None].view(np.uint8), cv2.COLOR_RGBA2RGB), "u1")
    if trajectory is not None:
        _draw_path(image, camera, inverse(map_from_view), trajectory)
    return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_AREA), np.uint8)


def look_at(eye: ArrayLike, target: ArrayLike) -> Transform:
    """`map_from_view` for a camera at `eye` that faces `target`, with the map's z up."""
    forward = np.subtract(target, eye, dtype=np.float64)
    forward /= np.linalg.norm(forward)
    heading = math.atan2(forward[1], forward[0])
    right = np.array([math.sin(heading), -math.cos(heading), 0.0])
    map_from_view = np.eye(4)
    map_from_view[:3] = np.column_stack([right, np.cross(forward, right), forward, np.asarray(eye)])
    return map_from_view


def behind(map_from_camera: Transform, camera: Camera | None) -> Transform:
    """A viewpoint a step back from a camera, which sees what that saw and some more."""
    map_from_view = map_from_camera.copy()
    if camera and camera.fy < 0:  # its y points to the top of its images
        map_from_view[:3, :2] *= -1
    map_from_view[:3, 3] -= _STEP_BACK_M * map_from_camera[:3, 2]
    return map_from_view


def bulk(cloud: Cloud) -> Array:
    """A sample of the map's points for framing a view, with outliers pulled in."""
    points = cloud.positions[:: len(cloud) // _SURFELS_TO_FRAME + 1].astype(np.float64)
    return points.clip(*np.percentile(points, [0.2, 99.8], axis=0)) if len(points) else points


def pivot(cloud: Cloud, map_from_view: Transform) -> Array:
    """The point to orbit round: straight ahead, as far off as most of the map."""
    eye, ahead = map_from_view[:3, 3], map_from_view[:3, 2]
    distance_m = np.median((bulk(cloud) - eye) @ ahead) if len(cloud) else 1.0
    return np.asarray(eye + max(float(distance_m), _STEP_BACK_M) * ahead)


def overview(
    cloud: Cloud,
    trajectory: Trajectory | None = None,
    *,
    size: tuple[int, int] = (1280, 800),
    field_of_view_deg: float = FIELD_OF_VIEW_DEG,
    elevation_deg: float = 35.0,
    azimuth_deg: float | None = None,
) -> Transform:
    """A viewpoint that frames the map from above; unless told, on the side that it faces."""
    points = bulk(cloud)
    if trajectory is not None:
        points = np.concatenate([points, trajectory.poses[:, :3, 3]])
    if not len(points):
        return np.eye(4)
    facing = cloud.normals[:: len(cloud) // _SURFELS_TO_FRAME + 1].sum(axis=0)
    azimuth = math.atan2(facing[1], facing[0]) if azimuth_deg is None else math.radians(azimuth_deg)
    rise = math.tan(math.radians(elevation_deg))
    map_from_view = look_at([math.cos(azimuth), math.sin(azimuth), rise], [0, 0, 0])

    # Slide each side of the view's pyramid inwards until it touches a point.
    seen = points @ map_from_view[:3, :3]
    slopes = 0.95 * np.array(size) / (2 * _camera(*size, field_of_view_deg).fx)
    upper = (seen[:, :2] - slopes * seen[:, 2:]).max(axis=0)
    lower = (seen[:, :2] + slopes * seen[:, 2:]).min(axis=0)
    back = min(((lower - upper) / (2 * slopes)).min(), seen[:, 2].min() - 2 * _NEAREST_M)
    map_from_view[:3, 3] = map_from_view[:3, :3] @ np.append((lower + upper) / 2, back)
    return map_from_view


def _camera(width: int, height: int, field_of_view_deg: float) -> Camera:
    focal = width / 2 / math.tan(math.radians(field_of_view_deg) / 2)
    cx, cy = (width - 1) / 2, (height - 1) / 2
    return Camera(width=width, height=height, fx=focal, fy=focal, cx=cx, cy=cy)


def _pixels(camera: Camera, points: Array) -> NDArray[np.int32]:
    projected = points @ camera.matrix.T
    return np.asarray(np.rint(projected[:, :2] / projected[:, 2:]).clip(-1e9, 1e9), np.int32)


def _splat(
    keys: NDArray[np.int64], camera: Camera, map_from_view: Transform, cloud: Cloud, part: slice
) -> None:
    points = transform_points(inverse(map_from_view), cloud.positions[part].astype(np.float64))
    normals = cloud.normals[part] @ map_from_view[:3, :3]
    shown = (points[:, 2] > _NEAREST_M) & (np.einsum("ij,ij->i", points, normals) < 0)
    points, normals = points[shown], normals[shown]

    # A little light from the viewer brings out the shape of plain surfaces.
    shaded = cloud.colours[part][shown] * (0.75 + 0.25 * np.abs(normals[:, 2:]))
    depth_bits = points[:, 2].astype(np.float32).view(np.int32).astype(np.int64)
    surfel_keys = depth_bits << 32 | shaded.astype(np.int64) @ np.array([1, 1 << 8, 1 << 16])
    radii_px = (camera.fx * cloud.radii[part][shown] / points[:, 2]).clip(1, _MAX_RADIUS_PX)
    x, y = _pixels(camera, points).T
    inside = (x > -radii_px) & (x < camera.width + radii_px)
    inside &= (y > -radii_px) & (y < camera.height + radii_px)

    # Sorted by size, the discs that reach a given distance from their centres are the last ones.
    order = np.flatnonzero(inside)[np.argsort(radii_px[inside])]
    radii_px, surfel_keys = radii_px[order], surfel_keys[order]
    centres = (y[order].astype(np.intp) + _RIM_PX) * keys.shape[1] + x[order] + _RIM_PX
    reach = int(radii_px.max(initial=0))
    for across, down in itertools.product(range(-reach, reach + 1), repeat=2):
        first = np.searchsorted(radii_px, math.hypot(across, down))
        covered = centres[first:] + (down * keys.shape[1] + across)
        np.minimum.at(keys.ravel(), covered, surfel_keys[first:])


def _draw_path(
    image: Picture, camera: Camera, view_from_map: Transform, trajectory: Trajectory
) -> None:
    """On top of the map, which would otherwise hide much of it."""
    points = transform_points(view_from_map, trajectory.poses[:, :3, 3])
    ahead = np.flatnonzero(points[:, 2] > _NEAREST_M)
    stretches = np.split(_pixels(camera, points[ahead]), np.flatnonzero(np.diff(ahead) > 1) + 1)
    if len(ahead):
        cv2.polylines(image, stretches, False, _PATH_COLOUR, 2 * _OVERSAMPLING)
