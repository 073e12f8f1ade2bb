"""What one keyframe's picture shows of the surface, and how well."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    as_pinhole,
    as_rigid,
    move,
    project,
)
from elasticfusion_ros.core.geometry.transforms import Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.progress import logged
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.io.textured.raster import rasterised
from elasticfusion_ros.io.textured.surface import Surface

Posed = Sequence[tuple[Keyframe, Transform]]  # keyframes with colour, and their `map_from_camera`
_SAME_SURFACE_M, _SAME_SURFACE_SHARE = 0.015, 0.015  # and of the depth
_ELSEWHERE_M, _ELSEWHERE_SHARE = 0.03, 0.04  # a reading that far off is of something else
# As shares of the image's width: near an outline, colour may belong to either side of it.
_OUTLINE_FADE, _BORDER_FADE = 0.02, 0.08
_LEAST_TRUST = 0.02
_UNMEASURED_TRUST = 0.3  # what the sensor missed, such as a black chair, may stand in front
_CLIPPED, _CLIPPED_TRUST = 250, 0.3
_RUN = 256


class Runs:
    """Points in runs of neighbours, so that a camera can pass over those that it does not face."""

    def __init__(self, points: Floats2) -> None:
        self.points = np.ascontiguousarray(points)
        starts = np.arange(0, len(points), _RUN)
        low_m, high_m = (each.reduceat(points, starts) for each in (np.minimum, np.maximum))
        self._centres_m = (low_m + high_m).astype(np.float64) / 2
        self._radii_m = np.linalg.norm(high_m - low_m, axis=1, keepdims=True) / 2

    def before(self, camera: Camera, camera_from_map: Transform) -> Ints1:
        """The first point of each run that may be in the image."""
        edges = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, camera.width], [0, -1, camera.height]])
        inwards = edges @ camera.matrix
        inwards /= np.linalg.norm(inwards, axis=1, keepdims=True)
        inside_m = transform_points(camera_from_map, self._centres_m) @ inwards.T
        return (_RUN * np.flatnonzero((inside_m > -self._radii_m).all(axis=1))).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Sight:
    """Its depths and weights are at working resolution, and its picture at full size."""

    camera: Camera
    camera_from_map: Transform
    depth_m: Floats2  # of the surface; 0 where it is not in view
    weights: Floats2  # about the pixels per area of surface, less where they may mislead
    picture_camera: Camera
    picture: Bytes3

    @classmethod
    def of(cls, keyframe: Keyframe, map_from_camera: Transform, surface: Surface) -> "Sight":
        """The keyframe must have colour."""
        view, picture = keyframe.full_view(), keyframe.picture()
        assert picture is not None
        camera, camera_from_map = view.camera, inverse(map_from_camera)
        x, y, z = camera_from_map[:3, :3] @ surface.vertices.T + camera_from_map[:3, 3:]
        nearness = (z > NEAREST_M) / np.maximum(z, NEAREST_M)
        points = (
            camera.fx * x * nearness + camera.cx,
            camera.fy * y * nearness + camera.cy,
            nearness,
        )
        size = camera.width, camera.height
        owners, nearness = rasterised(np.column_stack(points), surface.triangles, *size)
        depth_m = ((owners >= 0) / np.maximum(nearness, 1e-6)).astype(np.float32)

        rows, columns = np.ogrid[: camera.height, : camera.width]
        normals = surface.broad_normals[owners] @ camera_from_map[:3, :3].T.astype(np.float32)
        along = normals[..., 0] * (columns - camera.cx) / camera.fx + normals[..., 2]
        facing = (-along - normals[..., 1] * (rows - camera.cy) / camera.fy).clip(0)
        density = cv2.GaussianBlur(facing * (nearness * picture[0].fx / 500) ** 2, (0, 0), 2)
        weights = (density * _trust(view, depth_m)).astype(np.float32)
        return cls(camera, camera_from_map, depth_m, weights, *picture)

    def add(self, image: Floats3, weights: Floats2, runs: Runs, sums: Floats2) -> None:
        """For each point in sight, add the image's values there times the weight, and the weight.

        The image is of the picture's size, and the weights are of that of `self.weights`.
        """
        cameras = as_pinhole(self.camera), as_pinhole(self.picture_camera)
        pose, starts = (
            as_rigid(self.camera_from_map),
            runs.before(self.camera, self.camera_from_map),
        )
        _add(*cameras, pose, self.depth_m, weights, image, runs.points, starts, sums)


def sights(keyframes: Posed, surface: Surface, activity: str) -> Iterator[Sight]:
    """Made afresh for each pass, so that memory does not grow with their number."""
    return (Sight.of(*each, surface) for each in logged(keyframes, activity))


def _trust(view: View, depth_m: Floats2) -> Floats2:
    """Falls smoothly towards the picture's border, outlines, and what the mesh does not hold."""
    width, square = view.camera.width, np.ones((3, 3), np.uint8)
    steps_m = cv2.morphologyEx(depth_m, cv2.MORPH_GRADIENT, square)
    is_clear = steps_m < 2 * (_SAME_SURFACE_M + _SAME_SURFACE_SHARE * depth_m)
    # The edge of a hole is no outline if the camera measured more of the same surface there.
    both_m = np.where(depth_m > 0, depth_m, view.depth)
    is_clear |= cv2.morphologyEx(both_m, cv2.MORPH_GRADIENT, square) < _SAME_SURFACE_M * 2
    is_other = np.abs(view.depth - both_m) > _ELSEWHERE_M + _ELSEWHERE_SHARE * depth_m
    is_other &= view.depth > 0
    inside = np.ones(depth_m.shape, bool) if view.masked is None else view.masked == 0
    from_border = _fade(np.pad(inside, 1), _BORDER_FADE * width)[1:-1, 1:-1]
    from_outline = _fade(is_clear & ~is_other, _OUTLINE_FADE * width).clip(_LEAST_TRUST)
    assert view.colour is not None
    doubts = np.where(view.depth > 0, 1, _UNMEASURED_TRUST)
    doubts *= np.where(cv2.inRange(view.colour, (0,) * 3, (_CLIPPED,) * 3), 1, _CLIPPED_TRUST)
    is_covered = is_other & (view.depth < depth_m)
    return np.asarray(from_border * from_outline * cv2.blur(doubts, (7, 7)) * ~is_covered)


def _fade(region: np.ndarray, reach_px: float) -> Floats2:
    distances_px = cv2.distanceTransform(region.astype(np.uint8), cv2.DIST_L2, 3)
    return np.asarray(np.minimum(distances_px, reach_px) / reach_px)


@kernel
def _add(
    small: Pinhole,
    large: Pinhole,
    camera_from_map: Rigid,
    depth_m: Floats2,
    weights: Floats2,
    image: Floats3,
    points: Floats2,
    starts: Ints1,
    sums: Floats2,
) -> None:
    channels = image.shape[2]
    for step in range(len(starts) * _RUN):
        index = starts[step // _RUN] + step % _RUN
        if index >= len(points):
            break
        point = move(camera_from_map, (points[index, 0], points[index, 1], points[index, 2]))
        u, v = project(small, point)
        inside = (u >= f32(0)) & (u < small.width - f32(1)) & (point[2] > f32(NEAREST_M))
        if not (inside & (v >= f32(0)) & (v < small.height - f32(1))):
            continue
        weight, reach_m = f32(0), f32(_SAME_SURFACE_M) + f32(_SAME_SURFACE_SHARE) * point[2]
        for row in range(i32(v), i32(v) + 2):
            for column in range(i32(u), i32(u) + 2):
                if abs(depth_m[row, column] - point[2]) < reach_m:
                    share = (f32(1) - abs(f32(row) - v)) * (f32(1) - abs(f32(column) - u))
                    weight += share * weights[row, column]
        if weight <= f32(0):
            continue
        u, v = project(large, point)
        column = min(max(i32(u), 0), image.shape[1] - 2)
        row = min(max(i32(v), 0), image.shape[0] - 2)
        right, down = u - f32(column), v - f32(row)
        for each in range(channels):
            top, bottom = image[row, column, each], image[row + 1, column, each]
            top += right * (image[row, column + 1, each] - top)
            bottom += right * (image[row + 1, column + 1, each] - bottom)
            sums[index, each] += weight * (top + down * (bottom - top))
        sums[index, channels] += weight
