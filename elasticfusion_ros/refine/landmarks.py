"""Points of one view's surface, and what other views read at them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.projection import (
    Rigid,
    as_rigid,
    cross,
    depth_noise_m,
    dot,
    minus,
    move,
    plus,
    rotate,
    scaled,
    unit,
    vector,
)
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.refine.raw_view import (
    NO_GREY,
    Eye,
    Images,
    RawView,
    depth_at,
    find,
    grey_at,
)

_PIXELS_FOR_NORMALS = 6000
_MIN_COSINE = 0.2  # of the angle at which a surface is seen
_SIDEWAYS_PX = 0.5  # how far from its pixel a reading may belong
_GREY_SIGMA = 2.0
_MIN_SLOPE_PER_PX = 0.7  # less is mostly noise


class Landmarks(NamedTuple):
    """Each (n, 3), in the frame of the view that hosts them."""

    positions: Floats2
    normals: Floats2
    slopes: Floats2  # of intensity along the surface, per metre


@dataclass(frozen=True, eq=False)
class Sightings:
    """What views read at landmarks: each (views, n). A weight is one over a deviation, or 0."""

    distances_m: Floats2  # from the measured surface to the landmark, along its normal
    depth_weights: Floats2
    greys: Floats2
    grey_weights: Floats2
    parallaxes: Floats2  # how the intensity changes as the landmark rises along its normal


def landmarks_of(view: View, count: int) -> Landmarks:
    """In each cell of a grid, the pixel of the steepest intensity. They have no slopes yet."""
    coarse, (height, width) = view.at_most(_PIXELS_FOR_NORMALS), view.depth.shape
    rows, columns = (
        np.minimum(np.arange(side) // (side // few), few - 1)
        for side, few in zip(view.depth.shape, coarse.depth.shape, strict=True)
    )
    grey = cv2.GaussianBlur(view.grey, (0, 0), 1)
    steepness = sum(cv2.Sobel(grey, -1, *axis) ** 2 for axis in ((1, 0), (0, 1)))
    is_whole = (view.depth > 0) & np.asarray(coarse.normals.any(axis=0))[rows][:, columns]
    side = min(max(round(math.sqrt(is_whole.sum() / count)), 2), height, width)
    scores = ((1 + steepness) * is_whole)[: height // side * side, : width // side * side]
    cells = scores.reshape(height // side, side, -1, side).swapaxes(1, 2)
    v, u = np.divmod(cells.reshape(*cells.shape[:2], -1).argmax(axis=2), side)
    v, u = v + side * np.arange(len(v))[:, None], u + side * np.arange(u.shape[1])
    v, u = v[is_whole[v, u]], u[is_whole[v, u]]
    positions, normals = view.vertices[:, v, u].T.copy(), coarse.normals[:, rows[v], columns[u]]
    return Landmarks(positions, normals.T.copy(), np.zeros_like(positions))


def measure_slopes(landmarks: Landmarks, host: RawView) -> None:
    """All views use the host's slope, so that moving them together changes exactly nothing."""
    _measure_slopes(host.eyes[1], host.images, landmarks)


def sight(
    landmarks: Landmarks, views: list[RawView], poses: list[Transform], gate_m: float
) -> Sightings:
    """Each pose is `camera_from_host`. A view sees what lies within the gate of its surface."""
    readings = np.zeros((len(views), 5, len(landmarks.positions)), np.float32)
    for view, pose, out in zip(views, poses, readings, strict=True):
        _sight(*view.eyes, view.images, as_rigid(pose), landmarks, gate_m, out)
    return Sightings(*readings.swapaxes(0, 1))


@kernel
def _measure_slopes(eye: Eye, images: Images, landmarks: Landmarks) -> None:
    for i in range(len(landmarks.positions)):
        point, normal = vector(landmarks.positions, i), vector(landmarks.normals, i)
        pixel_m, slope, is_known = point[2] / eye.camera.fx, (f32(0), f32(0), f32(0)), True
        across = unit(cross(normal, (f32(0), f32(1), f32(0.01))))
        for axis in (across, cross(normal, across)):
            ahead = grey_at(eye, images, plus(point, scaled(axis, pixel_m)))
            behind = grey_at(eye, images, minus(point, scaled(axis, pixel_m)))
            slope = plus(slope, scaled(axis, (ahead - behind) / f32(2)))
            is_known &= min(ahead, behind) > NO_GREY
        is_known &= dot(slope, slope) > f32(_MIN_SLOPE_PER_PX**2)
        for k in range(3):
            landmarks.slopes[i, k] = slope[k] / pixel_m if is_known else f32(0)


@kernel
def _sight(
    of_depth: Eye,
    of_colour: Eye,
    images: Images,
    camera_from_host: Rigid,
    landmarks: Landmarks,
    gate_m: float,
    out: Floats2,
) -> None:
    camera = of_depth.camera
    for i in range(len(landmarks.positions)):
        point = move(camera_from_host, vector(landmarks.positions, i))
        normal = rotate(camera_from_host, vector(landmarks.normals, i))
        if dot(normal, unit(point)) > -_MIN_COSINE:
            continue
        inside, u, v, seen = find(of_depth, point)
        read_m, z = depth_at(camera, images, u, v) if inside else f32(0), seen[2]
        facing, pixel_m = dot(normal, point) / point[2], z / camera.fx
        noise_m = math.hypot(facing * depth_noise_m(camera, z), f32(_SIDEWAYS_PX) * pixel_m)
        if read_m == 0 or abs(facing * (z - read_m)) > gate_m + f32(3) * noise_m:
            continue
        out[0, i], out[1, i] = facing * (z - read_m), f32(1) / noise_m
        slope = rotate(camera_from_host, vector(landmarks.slopes, i))
        steepness = math.sqrt(dot(slope, slope)) * pixel_m
        grey = grey_at(of_colour, images, point) if steepness > 0 else f32(NO_GREY)
        if grey > NO_GREY:
            out[2, i] = grey
            out[3, i] = f32(1) / math.hypot(f32(_GREY_SIGMA), f32(_SIDEWAYS_PX / 2) * steepness)
            out[4, i] = -dot(slope, point) / dot(normal, point)
