"""Cuts a view into objects, at jumps in depth and at concave creases."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    Vector,
    dot,
    minus,
    surface_thickness_m,
)
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View

_CREASE_COSINE, _JUMP = 0.8, 0.06  # the second as a share of the depth
_CLEAR_M = 0.15  # so far behind an outline lies the next surface
_REACH_PX = 3  # across the holes that line an outline
_MAX_AREA_M2 = 2.5  # of a figure, as the camera sees it: a few people side by side
_MIN_PIXELS = 6
_LYING_COSINE = 0.7
_LEVEL = 0.005  # of the depth: what lies lower beside a level surface is that object's own side
_NEIGHBOURS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


class Segments(NamedTuple):
    """A label for each pixel. Label 0 is for holes and cuts."""

    labels: NDArray[np.intp]
    sizes: NDArray[np.intp]
    is_small: NDArray[np.bool_]  # enough to be people, and not the room
    is_figure: NDArray[np.bool_]  # if it also stands before other things

    def share_of(self, pixels: NDArray[np.bool_]) -> NDArray[np.float64]:
        """How much of each segment these pixels cover."""
        counts = np.bincount(self.labels[pixels], minlength=len(self.sizes))
        return np.asarray(counts / np.maximum(self.sizes, 1))


def is_lying(view: View, up: Array) -> NDArray[np.bool_]:
    """The pixels that face upwards, as a floor does."""
    return np.asarray(np.tensordot(up.astype(np.float32), view.normals, 1) > _LYING_COSINE)


def segment(view: View, up: Array) -> Segments:
    """For a small view, such as 80x60."""
    inside, outline = np.zeros((2, *view.depth.shape), np.uint8)
    _classify(view.vertices, view.normals, view.pinhole, inside, outline)
    # One smooth pixel at a foot would join a person to the floor.
    heights_m = np.tensordot(up.astype(np.float32), view.vertices, 1)
    lying = is_lying(view, up)
    floor_m = cv2.erode(np.where(lying, heights_m, np.float32(1e3)), _NEIGHBOURS)
    inside[~lying & (heights_m > floor_m - _LEVEL * view.depth)] = 0
    count, found = cv2.connectedComponents(inside, connectivity=4)
    labels = np.asarray(found, np.intp)
    sizes = np.bincount(labels.ravel(), minlength=count)
    areas_m2 = np.bincount(labels.ravel(), view.depth.ravel() ** 2, count) / view.camera.fx**2
    is_small = (areas_m2 < _MAX_AREA_M2) & (sizes >= _MIN_PIXELS)
    is_small[0] = False
    has_outline = np.bincount(labels[outline > 0], minlength=count) > 0.5 * np.sqrt(sizes)
    return Segments(labels, sizes, is_small, is_small & has_outline)


@inlined
def _at(planes: Floats3, v: int, u: int) -> Vector:
    """Beyond the border, its last pixel is repeated."""
    v, u = min(max(v, 0), planes.shape[1] - 1), min(max(u, 0), planes.shape[2] - 1)
    return planes[0, v, u], planes[1, v, u], planes[2, v, u]


@kernel
def _classify(
    vertices: Floats3, normals: Floats3, camera: Pinhole, inside: Bytes2, outline: Bytes2
) -> None:
    """Of two pixels across a jump the farther is cut, so that a near object keeps its rim."""
    for v in range(inside.shape[0]):
        for u in range(inside.shape[1]):
            point, normal = _at(vertices, v, u), _at(normals, v, u)
            if point[2] == 0:
                continue
            thickness_m, is_cut = surface_thickness_m(camera, point[2]), False
            jump_m = thickness_m + f32(_JUMP) * point[2]
            for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                beside = _at(vertices, v + down, u + right)
                is_cut |= (beside[2] > 0) & (point[2] - beside[2] > jump_m)
                ahead, behind = _at(normals, v + down, u + right), _at(normals, v - down, u - right)
                opposite = _at(vertices, v - down, u - right)
                is_concave = dot(minus(ahead, behind), minus(beside, opposite)) < 0
                is_bent = dot(ahead, behind) < f32(_CREASE_COSINE)
                is_far = max(beside[2], opposite[2]) - point[2] > f32(2) * jump_m
                is_cut |= is_concave & is_bent & (min(beside[2], opposite[2]) > 0) & (not is_far)
                for reach in range(2, _REACH_PX + 1):
                    if beside[2] == 0:
                        beside = _at(vertices, v + reach * down, u + reach * right)
                gap = minus(beside, point)
                if min(gap[2], -dot(normal, gap)) > f32(_CLEAR_M) + thickness_m:
                    outline[v, u] = 1
            inside[v, u] = 0 if is_cut else 1
