"""Cameras, transforms and the depth sensor's noise, in the form that kernels use."""

import math
from typing import NamedTuple

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, narrowed
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Transform

Vector = tuple[float, float, float]
NEAREST_M = 0.05  # nothing nearer is projected


class DepthNoise(NamedTuple):
    """A reading at depth z has the standard deviation `near_m` + `per_m` z².

    The defaults are a Kinect's, and stand until the tracker has measured the sensor's own.
    """

    near_m: float = 0.002
    per_m: float = 0.002


USUAL_NOISE = DepthNoise()


class Pinhole(NamedTuple):
    """A `Camera` and its `DepthNoise`, in float32."""

    width: float
    height: float
    fx: float
    fy: float
    cx: float
    cy: float
    noise_near_m: float
    noise_per_m: float


class Rigid(NamedTuple):
    """The top three rows of a transform, in float32."""

    xx: float
    xy: float
    xz: float
    x: float
    yx: float
    yy: float
    yz: float
    y: float
    zx: float
    zy: float
    zz: float
    z: float


def as_pinhole(camera: Camera, noise: DepthNoise = USUAL_NOISE) -> Pinhole:
    """The camera as a kernel's argument."""
    values = camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy, *noise
    return Pinhole(*narrowed(values))


def as_rigid(transform: Transform) -> Rigid:
    """The transform as a kernel's argument."""
    return Rigid(*narrowed(transform[:3]))


@inlined
def rigid(transform: Transform) -> Rigid:
    """`as_rigid` inside a kernel, which spares a frequent call the making of the tuple."""
    t = transform
    x = f32(t[0, 0]), f32(t[0, 1]), f32(t[0, 2]), f32(t[0, 3])
    y = f32(t[1, 0]), f32(t[1, 1]), f32(t[1, 2]), f32(t[1, 3])
    z = f32(t[2, 0]), f32(t[2, 1]), f32(t[2, 2]), f32(t[2, 3])
    return Rigid(*(x + y + z))


@inlined
def vector(rows: Floats2, index: int) -> Vector:
    """The first three numbers of a row."""
    return rows[index, 0], rows[index, 1], rows[index, 2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def unit(a: Vector) -> Vector:
    """The direction of `a`; zero stays zero."""
    return scaled(a, f32(1) / math.sqrt(dot(a, a) + f32(1e-20)))


@inlined
def rotate(t: Rigid, a: Vector) -> Vector:
    return dot((t.xx, t.xy, t.xz), a), dot((t.yx, t.yy, t.yz), a), dot((t.zx, t.zy, t.zz), a)


@inlined
def move(t: Rigid, point: Vector) -> Vector:
    return plus(rotate(t, point), (t.x, t.y, t.z))


@inlined
def project(camera: Pinhole, point: Vector) -> tuple[float, float]:
    """The pixel (u, v) of a point. It means nothing unless the point is in front."""
    per_z = f32(1) / max(point[2], f32(NEAREST_M))
    return camera.fx * point[0] * per_z + camera.cx, camera.fy * point[1] * per_z + camera.cy


@inlined
def back_project(camera: Pinhole, u: float, v: float, z: float) -> Vector:
    return (u - camera.cx) * z / camera.fx, (v - camera.cy) * z / camera.fy, z


@inlined
def locate(camera: Pinhole, point: Vector) -> tuple[int, float, float]:
    """Where `lanes.blend` finds a point: a flat pixel index, or -1 if outside, and fractions."""
    u, v = project(camera, point)
    inside = (u >= f32(0)) & (u < camera.width - f32(1)) & (point[2] > f32(NEAREST_M))
    inside &= (v >= f32(0)) & (v < camera.height - f32(1))
    column, row = i32(u if inside else f32(0)), i32(v if inside else f32(0))
    pixel = i32(row * i32(camera.width) + column)
    return pixel if inside else i32(-1), u - f32(column), v - f32(row)


@inlined
def depth_noise_m(camera: Pinhole, z: float) -> float:
    """The standard deviation of a reading."""
    return camera.noise_near_m + camera.noise_per_m * z * z


@inlined
def surface_thickness_m(camera: Pinhole, z: float) -> float:
    """Two depths that differ by less belong to one surface."""
    return f32(0.01) + f32(3) * depth_noise_m(camera, z)
