"""A photo as the camera took it, and where its two images show a point."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.calibration import Optics
from elasticfusion_ros.core.compute.arrays import Bytes2, Counts2, Floats2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, narrowed
from elasticfusion_ros.core.geometry.colour import shrink_colour
from elasticfusion_ros.core.geometry.depth import smoothed
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    DepthNoise,
    Pinhole,
    Vector,
    as_pinhole,
    cross,
    minus,
    plus,
    scaled,
)
from elasticfusion_ros.core.photo import Circumstances, Photo
from elasticfusion_ros.tracking.mending import shown_at

NO_GREY = 0  # where the image is clipped, or there is none
_CLIPPED = 2, 252
_SAME_SURFACE = 0.06  # as a share of the depth
_WIDEST = 1.5  # times the image's own tangents: beyond them, distortion may fold back


class Shutter(NamedTuple):
    """When an image's rows were taken, and the camera's velocity as a twist per second."""

    lag_s: float
    readout_s: float
    vx: float
    vy: float
    vz: float
    wx: float
    wy: float
    wz: float


class Eye(NamedTuple):
    """All that decides where one image shows a point."""

    camera: Pinhole
    lens: Optics
    shutter: Shutter


class Images(NamedTuple):
    """At working resolution, in a third of the memory of floats."""

    depth: Counts2
    depth_step_m: float
    bias_per_m: Floats2
    grey: Bytes2


@dataclass(frozen=True, eq=False)
class RawView:
    """Points are projected into its images as they are, so a new calibration resamples nothing."""

    depth: Counts2
    depth_step_m: float
    grey: Bytes2
    taken: Circumstances
    noise: DepthNoise

    @classmethod
    def of(cls, photo: Photo, noise: DepthNoise, blur_px: float) -> "RawView":
        """Blur widens the reach of colour."""
        grey: Any = np.full(photo.depth_m.shape, NO_GREY, np.uint8)
        if photo.colour is not None:
            full: Any = cv2.cvtColor(photo.colour, cv2.COLOR_RGB2GRAY)
            sharp = shrink_colour(full, photo.taken.factor)
            usable = cv2.inRange(sharp, *map(np.array, _CLIPPED))
            # Blur shifts a slope that is near the image's end.
            margin = np.ones((2 * math.ceil(1.5 * blur_px) + 1,) * 2, np.uint8)
            usable = cv2.erode(usable, margin, borderValue=0)
            grey = cv2.bitwise_and(cv2.GaussianBlur(sharp, (0, 0), blur_px), usable)
        smooth_m = smoothed(photo.depth_m, as_pinhole(photo.taken.depth_camera, noise))
        return cls(*replace(photo, depth_m=smooth_m).counts(), grey, photo.taken, noise)

    @cached_property
    def images(self) -> Images:
        """As a kernel's argument."""
        bias_per_m = self.taken.calibration.bias_per_m.astype(np.float32)
        self.depth.flags.writeable = False
        return Images(self.depth, narrowed(self.depth_step_m)[0], bias_per_m, self.grey)

    @cached_property
    def eyes(self) -> tuple[Eye, Eye]:
        """That of depth, and that of colour."""
        taken, known = self.taken, self.taken.calibration
        camera = as_pinhole(taken.depth_camera, self.noise)

        def eye(lens: Optics, lag_s: float, readout_s: float) -> Eye:
            shutter = Shutter(*narrowed([lag_s, readout_s, *taken.velocity]))
            return Eye(camera, Optics(*narrowed(lens)), shutter)

        return (
            eye(known.depth, 0, known.depth_readout_s),
            eye(known.colour, taken.colour_lag_s + known.colour_lag_s, known.colour_readout_s),
        )


@inlined
def flow(eye: Eye, point: Vector) -> Vector:
    """The velocity of a still point, in the moving camera's frame."""
    at = eye.shutter
    return minus(cross(point, (at.wx, at.wy, at.wz)), (at.vx, at.vy, at.vz))


@inlined
def row_time(eye: Eye, row: float) -> float:
    """From -0.5 at the top to 0.5 at the bottom."""
    return row / (eye.camera.height - f32(1)) - f32(0.5)


@inlined
def find(eye: Eye, point: Vector) -> tuple[bool, float, float, Vector]:
    """Whether and where the image shows a point, and the point from the lens at that instant."""
    camera, lens, at = eye.camera, eye.lens, eye.shutter
    velocity, still = flow(eye, point), minus(point, (lens.x_m, lens.y_m, lens.z_m))
    curve = scaled(cross(velocity, (at.wx, at.wy, at.wz)), f32(0.5))
    u, v, seen, x, y = f32(0), (camera.height - f32(1)) / f32(2), still, f32(0), f32(0)
    for _ in range(3 if at.readout_s else 1):  # the row decides the time, and the time the row
        time_s = at.lag_s + at.readout_s * row_time(eye, v)
        seen = plus(still, scaled(plus(velocity, scaled(curve, time_s)), time_s))
        per_z = f32(1) / max(seen[2], f32(NEAREST_M))
        x, y = seen[0] * per_z, seen[1] * per_z
        u, v = shown_at(camera, lens, x, y)
    inside = (seen[2] > f32(NEAREST_M)) & (u >= f32(0)) & (u < camera.width - f32(1))
    inside &= (v >= f32(0)) & (v < camera.height - f32(1))
    inside &= abs(x * camera.fx * lens.zoom) < f32(_WIDEST / 2) * camera.width
    inside &= abs(y * camera.fy * lens.zoom) < f32(_WIDEST / 2) * camera.height
    return inside, u, v, seen


@inlined
def on_bias_grid(camera: Pinhole, nodes: tuple[int, int], u: float, v: float) -> Vector:
    """A pixel's place among the nodes: the flat index of the one before it, and fractions."""
    across = min(u / (camera.width - f32(1)), f32(0.9999)) * f32(nodes[1] - 1)
    down = min(v / (camera.height - f32(1)), f32(0.9999)) * f32(nodes[0] - 1)
    column, row = np.floor(across), np.floor(down)
    return row * f32(nodes[1]) + column, across - column, down - row


@inlined
def _blend(image: Any, row: int, column: int, right: float, down: float) -> Vector:
    """The bilinear value, and the least and the greatest of its four pixels."""
    a, b = f32(image[row, column]), f32(image[row, column + 1])
    c, d = f32(image[row + 1, column]), f32(image[row + 1, column + 1])
    top, bottom = a + right * (b - a), c + right * (d - c)
    return top + down * (bottom - top), min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inlined
def depth_at(camera: Pinhole, images: Images, u: float, v: float) -> float:
    """The reading less its bias; 0 at a hole or an edge."""
    steps, least, most = _blend(images.depth, i32(v), i32(u), u - np.floor(u), v - np.floor(v))
    node, right, down = on_bias_grid(camera, images.bias_per_m.shape, u, v)
    row, column = divmod(i32(node), images.bias_per_m.shape[1])
    bias_per_m = _blend(images.bias_per_m, row, column, right, down)[0]
    read_m = steps * images.depth_step_m * f32(most - least < f32(_SAME_SURFACE) * least)
    return read_m / max(f32(1) + bias_per_m * read_m, f32(0.5))


@inlined
def grey_at(eye: Eye, images: Images, point: Vector) -> float:
    """The intensity at a point, or `NO_GREY`."""
    inside, u, v, _ = find(eye, point)
    if not inside:
        return f32(NO_GREY)
    grey, least, _ = _blend(images.grey, i32(v), i32(u), u - np.floor(u), v - np.floor(v))
    return grey if least > f32(NO_GREY) else f32(NO_GREY)
