"""Views in whole numbers: 10 bytes a pixel in place of 27."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import (
    DepthNoise,
    Pinhole,
    as_pinhole,
    back_project,
    project,
    unit,
)
from elasticfusion_ros.core.geometry.view import View

_DEPTH_STEPS = 65000
_COARSE_DEPTH_STEP_M = 0.001
_FINE_STEPS, _COARSE_STEPS = 127.0, 10.0  # per unit of a normal, and per pixel of an offset
_ZERO = 128
_LEAN_STEPS = 2000.0  # 2 mm at 2 m, which is less than any depth camera's noise


@dataclass(frozen=True, eq=False)
class PackedView:
    """A view, quantised for sending between nodes."""

    camera: Camera
    depth_step_m: float
    depth: NDArray[np.uint16]
    colour: Bytes3 | None
    steps: float
    surface: Bytes3 | None  # five planes: how far each vertex lies off its pixel, then its normal
    strays: Ints1  # the pixels whose vertex lies too far off for that, as under a large splat
    stray_xy: Floats2

    @staticmethod
    def of(view: View, *, coarse: bool) -> "PackedView":
        """Pack a view. `coarse` quantises it further, so that it compresses well."""
        step_m = max(
            float(view.depth.max()) / _DEPTH_STEPS, _COARSE_DEPTH_STEP_M if coarse else 1e-6
        )
        depth = (view.depth * np.float32(1 / step_m) + np.float32(0.5)).astype(np.uint16)
        steps = _COARSE_STEPS if coarse else _FINE_STEPS
        surface = np.empty((5, *depth.shape), np.uint8)
        _pack(as_pinhole(view.camera), view.vertices, view.normals, steps, surface)
        at_limit = (surface[:2] == 0) | (surface[:2] == 255)
        strays = np.flatnonzero(at_limit[0] | at_limit[1]).astype(np.int32)
        stray_xy = view.vertices.reshape(3, -1)[:2, strays]
        return PackedView(view.camera, step_m, depth, view.colour, steps, surface, strays, stray_xy)

    @staticmethod
    def lean(view: View) -> "PackedView":
        """Inverse depth alone, whose steps grow as the noise does and which is linear on planes."""
        depth = np.zeros(view.depth.shape, np.float32)
        np.divide(_LEAN_STEPS, view.depth, out=depth, where=view.depth > _LEAN_STEPS / _DEPTH_STEPS)
        none = np.zeros(0, np.int32), np.zeros((2, 0), np.float32)
        whole = np.rint(depth).astype(np.uint16)
        return PackedView(view.camera, 0.0, whole, view.colour, _LEAN_STEPS, None, *none)

    def view(self, noise: DepthNoise) -> View:
        """The view again, to within half a step."""
        if self.surface is None:
            depth_m = np.zeros(self.depth.shape, np.float32)
            np.divide(np.float32(self.steps), self.depth, out=depth_m, where=self.depth > 0)
            return View.from_depth(self.camera, depth_m, self.colour, noise)
        vertices, normals = np.empty((2, 3, self.camera.height, self.camera.width), np.float32)
        np.multiply(self.depth, np.float32(self.depth_step_m), out=vertices[2])
        surface = self.surface.reshape(5, *vertices.shape[1:])  # the kernel checks no bounds
        _unpack(as_pinhole(self.camera), surface, self.steps, vertices, normals)
        vertices.reshape(3, -1)[:2, self.strays] = self.stray_xy
        return View(self.camera, vertices, normals, self.colour, None, noise)


@inlined
def _to_byte(value: float, steps: float) -> int:
    return i32(min(max(value * steps + f32(_ZERO + 0.5), f32(0)), f32(255)))


@inlined
def _from_byte(byte: int, steps: float) -> float:
    return (f32(byte) - f32(_ZERO)) / steps


@kernel
def _pack(camera: Pinhole, vertices: Floats3, normals: Floats3, steps: float, out: Bytes3) -> None:
    for v in range(vertices.shape[1]):
        x, y, z = vertices[0, v], vertices[1, v], vertices[2, v]
        across, down = out[0, v], out[1, v]
        for u in range(len(z)):
            seen_u, seen_v = project(camera, (x[u], y[u], z[u]))
            scale = steps if z[u] > f32(0) else f32(0)
            across[u] = _to_byte(seen_u - f32(i32(u)), scale)
            down[u] = _to_byte(seen_v - f32(v), scale)
        for axis in range(3):
            normal, packed = normals[axis, v], out[2 + axis, v]
            for u in range(len(z)):
                packed[u] = _to_byte(normal[u], steps)


@kernel
def _unpack(
    camera: Pinhole, surface: Bytes3, steps: float, vertices: Floats3, normals: Floats3
) -> None:
    for v in range(vertices.shape[1]):
        x, y, z = vertices[0, v], vertices[1, v], vertices[2, v]
        across, down = surface[0, v], surface[1, v]
        for u in range(len(z)):
            seen_u = f32(i32(u)) + _from_byte(across[u], steps)
            x[u], y[u], _ = back_project(camera, seen_u, f32(v) + _from_byte(down[u], steps), z[u])
        a, b, c = surface[2, v], surface[3, v], surface[4, v]
        nx, ny, nz = normals[0, v], normals[1, v], normals[2, v]
        for u in range(len(z)):
            nx[u], ny[u], nz[u] = unit(
                (_from_byte(a[u], steps), _from_byte(b[u], steps), _from_byte(c[u], steps))
            )
