"""The direction of the walls in one view (after Straub et al., Direction-Aware Semi-Dense SLAM).

Most walls of a building are parallel or at right angles, so they bound the error of heading,
which is the main error of a long loop.
"""

import math

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.graph.floor import rows, surface_of
from elasticfusion_ros.graph.keyframe import Keyframe

_FARTHEST_M = 4.0
_UPRIGHT, _FACING = math.sin(math.radians(25)), math.cos(math.radians(25))
_LAYER_M = 0.04
_MIN_POINTS, _MIN_SPREAD_M = 150, 0.25  # a standard deviation along the wall
_FITS = 4
_BENT_M = 0.01  # how far a sensor bends a wall; successive views share much of that


def wall_direction(view: View, level_from_camera: Array) -> tuple[Array, float] | None:
    """A horizontal normal of the main walls in the camera's frame, and its standard deviation."""
    points, normals, _ = surface_of(view)
    upright = (points[:, 2] < _FARTHEST_M) & (np.abs(normals @ level_from_camera[2]) < _UPRIGHT)
    if np.count_nonzero(upright) < _MIN_POINTS:
        return None
    points, normals = rows(points, upright), rows(normals, upright)
    # In the plane, as complex numbers: a fourth power makes the four directions one.
    planar = (level_from_camera[:2] @ each.T for each in (points, normals))
    places, facings = (x + 1j * y for x, y in planar)
    weights = 1 / (1 + points[:, 2] ** 2)
    heading = float(np.angle(weights @ np.square(facings**2))) / 4
    for _ in range(_FITS):
        turn, spread_m = _fit(places, facings, weights, heading)
        if spread_m < _MIN_SPREAD_M:
            return None
        heading += turn
    normal = np.array([math.cos(heading), math.sin(heading), 0]) @ level_from_camera
    return normal, _BENT_M / spread_m


def main_heading(keyframes: list[Keyframe], poses: Array) -> complex:
    """The fourth power of the direction of a levelled map's walls; 0 if it shows none."""
    total = 0j
    for keyframe, pose in zip(keyframes, poses, strict=True):
        if wall := wall_direction(keyframe.view(), pose[:3, :3]):
            total += complex(*(pose[:2, :3] @ wall[0])) ** 4 / wall[1] ** 2
    return total


def _fit(places: Array, facings: Array, weights: Array, heading: float) -> tuple[float, float]:
    """The turn that fits the fullest layer of points in each direction, and their spread."""
    moment = inertia = total = 0.0
    for quarter in range(4):
        to_axis = np.exp(-1j * (heading + quarter * math.pi / 2))
        faces = (facings * to_axis).real > _FACING
        if np.count_nonzero(faces) < _MIN_POINTS:
            continue
        turned, weight = places[faces] * to_axis, weights[faces]
        offsets_m = turned.real - turned.real.min()
        counts = np.bincount((offsets_m / _LAYER_M).astype(int), weight)
        fullest = np.convolve(counts, np.ones(3))[1:-1].argmax()
        weight = weight * (np.abs(offsets_m - (fullest + 0.5) * _LAYER_M) < 1.5 * _LAYER_M)
        if np.count_nonzero(weight) >= _MIN_POINTS:
            turned = turned - weight @ turned / weight.sum()
            moment += weight @ (turned.real * turned.imag)
            inertia, total = inertia + weight @ turned.imag**2, total + weight.sum()
    return (-moment / inertia, math.sqrt(inertia / total)) if inertia else (0.0, 0.0)
