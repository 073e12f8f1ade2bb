"""A surface as one camera sees it, measured or predicted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Bytes3, Floats1, Floats2, Floats3
from elasticfusion_ros.core.compute.kept import kept
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.colour import sampled, shrink_colour
from elasticfusion_ros.core.geometry.depth import smoothed, surface_from_depth
from elasticfusion_ros.core.geometry.projection import (
    USUAL_NOISE,
    DepthNoise,
    Pinhole,
    as_pinhole,
    unit,
)

MASKED_GREY = -1.0  # no intensity is negative


@dataclass(frozen=True, eq=False)
class View:
    """Images of vertices, normals and colour, in the camera's frame.

    A pixel with no surface has a zero vertex and normal. A predicted vertex is the mean of the
    surfels at its pixel, so it may lie a fraction of a pixel off the pixel's own ray.
    """

    camera: Camera
    vertices: Floats3  # (3, height, width) metres
    normals: Floats3  # (3, height, width), facing the camera
    colour: Bytes3 | None  # (height, width, 3) RGB
    masked: Bytes2 | None = None  # not 0 where colour is not to be tracked against
    noise: DepthNoise = USUAL_NOISE  # of the sensor

    @classmethod
    def from_depth(
        cls,
        camera: Camera,
        depth_m: Floats2,
        colour: Bytes3 | None,
        noise: DepthNoise = USUAL_NOISE,
    ) -> View:
        """Back-project a depth image; the normals come from an edge-preserving filter of it."""
        pinhole = as_pinhole(camera, noise)
        vertices, normals = np.empty((2, 3, *depth_m.shape), np.float32)
        surface_from_depth(depth_m, smoothed(depth_m, pinhole), pinhole, vertices, normals)
        return cls(camera, vertices, normals, colour, None, noise)

    @kept
    def pinhole(self) -> Pinhole:
        """The camera and its noise as a kernel's argument."""
        return as_pinhole(self.camera, self.noise)

    @property
    def depth(self) -> Floats2:
        """z in metres; 0 where there is no surface."""
        return cast(Floats2, self.vertices[2])

    @kept
    def coverage(self) -> float:
        """The share of pixels that have a surface."""
        return float(cv2.countNonZero(self.depth) / self.depth.size)

    @kept
    def grey(self) -> Floats2:
        """Intensity from 0 to 255; zeros without colour, and `MASKED_GREY` where masked."""
        if self.colour is None:
            return np.zeros_like(self.depth)
        grey = cv2.cvtColor(self.colour, cv2.COLOR_RGB2GRAY).astype(np.float32)
        if self.masked is not None:
            grey[self.masked > 0] = MASKED_GREY
        return grey

    @kept
    def mean_grey(self) -> float:
        """Of a sample of the pixels; 0 without colour."""
        return 0.0 if self.colour is None else sum(cv2.mean(sampled(self.colour, 8))) / 3

    @kept
    def halved(self) -> View:
        """The next level of the pyramid."""
        camera = self.camera.shrunk(2)
        vertices, normals = np.empty((2, 3, camera.height, camera.width), np.float32)
        _halve_surface(self.vertices, self.normals, vertices, normals)
        colour = None if self.colour is None else shrink_colour(self.colour, 2)
        masked = None if self.masked is None else shrink_colour(self.masked, 2)
        return View(camera, vertices, normals, colour, masked, self.noise)

    def at_most(self, pixels: int) -> View:
        """The finest level of the pyramid that has no more pixels than this, or else its last."""
        last = self.depth.size <= pixels or min(self.depth.shape) < 2
        return self if last else self.halved.at_most(pixels)


@inlined
def _sum_blocks(plane: Floats2, v: int, share: Floats1, out: Floats1) -> None:
    upper, lower = plane[2 * v], plane[2 * v + 1]
    for u in range(len(out)):
        west, east = np.uint64(2 * u), np.uint64(2 * u + 1)
        out[u] = share[u] * (upper[west] + upper[east] + lower[west] + lower[east])


@kernel
def _halve_surface(
    vertices: Floats3, normals: Floats3, half_vertices: Floats3, half_normals: Floats3
) -> None:
    """The mean of each 2x2 block that has two or more pixels, all on one surface."""
    share = np.empty(half_vertices.shape[2], np.float32)
    for v in range(half_vertices.shape[1]):
        upper, lower = vertices[2, 2 * v], vertices[2, 2 * v + 1]
        for u in range(len(share)):
            west, east = np.uint64(2 * u), np.uint64(2 * u + 1)
            a, b, c, d = upper[west], upper[east], lower[west], lower[east]
            count = f32(a > f32(0)) + f32(b > f32(0)) + f32(c > f32(0)) + f32(d > f32(0))
            whole = max(max(a, b), max(c, d)) * count < f32(1.05) * (a + b + c + d)
            share[u] = f32(1) / max(count, f32(1)) if whole & (count >= f32(2)) else f32(0)
        for axis in range(3):
            _sum_blocks(vertices[axis], v, share, half_vertices[axis, v])
            _sum_blocks(normals[axis], v, share, half_normals[axis, v])
        nx, ny, nz = half_normals[0, v], half_normals[1, v], half_normals[2, v]
        for u in range(len(share)):
            nx[u], ny[u], nz[u] = unit((nx[u], ny[u], nz[u]))
