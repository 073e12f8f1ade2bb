"""The solids that scenes are made of, and their form for kernels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from elasticfusion_ros.core.compute.arrays import Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import inlined
from elasticfusion_ros.core.geometry.transforms import Transform, from_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation.paints import Paint

BOX, CYLINDER, SPHERE = range(3)
Vector = tuple[float, float, float]
Span = tuple[float, float]


class Gloss(NamedTuple):
    """A lamp's highlight: its peak in grey levels, and Blinn's exponent, which narrows it."""

    peak: float
    shininess: float


MATTE = Gloss(0, 0)


@dataclass(frozen=True, eq=False)
class Shape:
    """A solid about the origin of its own frame. A cylinder's axis is z.

    Attributes:
        front: Paint for the face towards -y, instead of `paint`.
        top: Paint for the face towards +z, instead of `paint`.
        design: Shapes with the same number get the same random pattern. By default each has
            its own.
        gloss: How it reflects lamps.
        glow: Above zero it is a lamp of this grey level, which may exceed 255.
        piece: Above zero, so many shapes from this one on are a piece of furniture.
    """

    kind: int
    world_from_shape: Transform
    half_size_m: Vector
    paint: Paint
    front: Paint | None = None
    top: Paint | None = None
    design: int | None = None
    gloss: Gloss = MATTE
    glow: float = 0.0
    piece: int = 0

    def __post_init__(self) -> None:
        if not all(0 < half < np.inf for half in self.half_size_m):
            raise InputError(
                f"A shape has the half sizes {self.half_size_m}: give a radius above zero, "
                "and each span as (low, high)."
            )


def box(
    x: Span, y: Span, z: Span, paint: Paint, *, front: Paint | None = None, top: Paint | None = None
) -> Shape:
    """A box between the given coordinates. `place` turns it."""
    half_x, half_y, half_z = ((high - low) / 2 for low, high in (x, y, z))
    pose = placement(x[0] + half_x, y[0] + half_y, z[0] + half_z)
    return Shape(BOX, pose, (half_x, half_y, half_z), paint, front, top)


def cylinder(x: float, y: float, z: Span, radius_m: float, paint: Paint) -> Shape:
    """An upright cylinder."""
    half_z = (z[1] - z[0]) / 2
    return Shape(CYLINDER, placement(x, y, z[0] + half_z), (radius_m, radius_m, half_z), paint)


def sphere(x: float, y: float, z: float, radius_m: float, paint: Paint) -> Shape:
    """A ball."""
    return Shape(SPHERE, placement(x, y, z), (radius_m, radius_m, radius_m), paint)


def placement(
    x: float = 0, y: float = 0, z: float = 0, yaw_deg: float = 0, tilt_deg: float = 0
) -> Transform:
    """Tilt about the x axis, turn about the z axis, then move."""
    turn = from_twist(np.array([x, y, z, 0, 0, np.radians(yaw_deg)]))
    return turn @ from_twist(np.array([0, 0, 0, np.radians(tilt_deg), 0, 0]))


def place(
    shapes: Iterable[Shape],
    x: float = 0,
    y: float = 0,
    z: float = 0,
    yaw_deg: float = 0,
    tilt_deg: float = 0,
) -> list[Shape]:
    """Copies of shapes, moved together by a `placement`."""
    new_from_old = placement(x, y, z, yaw_deg, tilt_deg)
    return [replace(s, world_from_shape=new_from_old @ s.world_from_shape) for s in shapes]


def one_piece(shapes: list[Shape]) -> list[Shape]:
    """The same shapes, as furniture that can be moved from one day to the next."""
    return [replace(shapes[0], piece=len(shapes)), *shapes[1:]]


class Solids(NamedTuple):
    """Shapes as kernels take them, relative to a frame of reference: the world or a camera."""

    kind: Ints1
    half_size_m: Floats2
    shape_from_reference: Floats3


def pack(shapes: Sequence[Shape], shape_from_reference: ArrayLike) -> Solids:
    """The `Solids` of shapes with the given (n, 4, 4) poses."""
    return Solids(
        np.array([shape.kind for shape in shapes], np.int32),
        np.array([shape.half_size_m for shape in shapes], np.float32),
        np.ascontiguousarray(shape_from_reference, np.float32),
    )


@inlined
def half_size(solids: Solids, index: int) -> Vector:
    """In a kernel: a shape's half sizes."""
    return solids.half_size_m[index, 0], solids.half_size_m[index, 1], solids.half_size_m[index, 2]


@inlined
def column(solids: Solids, index: int, axis: int) -> Vector:
    """In a kernel: the reference's x, y or z axis (0 to 2) or origin (3) in a shape's frame."""
    pose = solids.shape_from_reference
    return pose[index, 0, axis], pose[index, 1, axis], pose[index, 2, axis]


@inlined
def advance(start: Vector, step: Vector, times: float) -> Vector:
    """In a kernel: `start + step * times`."""
    return start[0] + step[0] * times, start[1] + step[1] * times, start[2] + step[2] * times


@inlined
def dot(a: Vector, b: Vector) -> float:
    """In a kernel: the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
