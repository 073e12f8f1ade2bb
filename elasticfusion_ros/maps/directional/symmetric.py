"""Symmetric 3x3 matrices for kernels, as tuples (xx, xy, xz, yy, yz, zz)."""

import math
from typing import Any

from elasticfusion_ros.core.compute.kernels import f32, inlined
from elasticfusion_ros.core.geometry.projection import Vector, dot, scaled

Symmetric = tuple[float, float, float, float, float, float]


@inlined
def vector(field: Any) -> Vector:
    """A record's field of three numbers."""
    return field[0], field[1], field[2]


@inlined
def matrix(field: Any) -> Symmetric:
    """A record's field of six numbers."""
    return field[0], field[1], field[2], field[3], field[4], field[5]


@inlined
def set_vector(field: Any, a: Vector) -> None:
    field[0], field[1], field[2] = a


@inlined
def set_matrix(field: Any, m: Symmetric) -> None:
    field[0], field[1], field[2], field[3], field[4], field[5] = m


@inlined
def diagonal(value: float) -> Symmetric:
    return value, f32(0), f32(0), value, f32(0), value


@inlined
def outer(a: Vector) -> Symmetric:
    return a[0] * a[0], a[0] * a[1], a[0] * a[2], a[1] * a[1], a[1] * a[2], a[2] * a[2]


@inlined
def added(m: Symmetric, n: Symmetric) -> Symmetric:
    return m[0] + n[0], m[1] + n[1], m[2] + n[2], m[3] + n[3], m[4] + n[4], m[5] + n[5]


@inlined
def times(m: Symmetric, k: float) -> Symmetric:
    return m[0] * k, m[1] * k, m[2] * k, m[3] * k, m[4] * k, m[5] * k


@inlined
def apply(m: Symmetric, a: Vector) -> Vector:
    return dot((m[0], m[1], m[2]), a), dot((m[1], m[3], m[4]), a), dot((m[2], m[4], m[5]), a)


@inlined
def adjugate(m: Symmetric) -> Symmetric:
    xx, xy, xz, yy, yz, zz = m
    first_row = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    return (*first_row, xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy)


@inlined
def inverted(m: Symmetric) -> Symmetric:
    """Of a positive definite matrix, whose size may be far from 1."""
    per_trace = f32(1) / (m[0] + m[3] + m[5])
    # The small share keeps it positive definite despite float32.
    m = added(times(m, per_trace), diagonal(f32(1e-5)))
    a = adjugate(m)
    return times(a, per_trace / max(m[0] * a[0] + m[1] * a[1] + m[2] * a[2], f32(1e-10)))


@inlined
def turned(m: Symmetric, x: Vector, y: Vector, z: Vector) -> Symmetric:
    """R m R', for the R with these rows."""
    mx, my, mz = apply(m, x), apply(m, y), apply(m, z)
    return dot(x, mx), dot(x, my), dot(x, mz), dot(y, my), dot(y, mz), dot(z, mz)


@inlined
def root_times(m: Symmetric, a: Vector) -> Vector:
    """L a, where L L' = m (Cholesky)."""
    tiny = f32(1e-7) * (m[0] + m[3] + m[5])
    xx, yx, zx = scaled((m[0], m[1], m[2]), f32(1) / math.sqrt(max(m[0], tiny)))
    yy = math.sqrt(max(m[3] - yx * yx, tiny))
    zy = (m[4] - zx * yx) / yy
    zz = math.sqrt(max(m[5] - zx * zx - zy * zy, tiny))
    return xx * a[0], yx * a[0] + yy * a[1], dot((zx, zy, zz), a)
