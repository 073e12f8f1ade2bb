"""What depends on the viewpoint: lamps' highlights on glossy shapes, and the lamps themselves."""

import math
from collections.abc import Sequence

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import minus, plus, scaled, unit
from elasticfusion_ros.simulation.raycast import NOTHING, Hits, first_hit
from elasticfusion_ros.simulation.shapes import (
    CYLINDER,
    SPHERE,
    Shape,
    Solids,
    Vector,
    advance,
    column,
    dot,
    half_size,
)

_FAINTEST = 0.3  # grey levels: a weaker highlight is not worth its shadow ray


def add_gloss(image: Bytes3, shapes: Sequence[Shape], solids: Solids, hits: Hits) -> Floats3:
    """The image with highlights and lamps, which may be brighter than 255."""
    finishes = np.array([(shape.glow, *shape.gloss) for shape in shapes], np.float32)
    lamps = np.flatnonzero(finishes[:, 0]).astype(np.int32)
    centres = np.linalg.inv(solids.shape_from_reference[lamps])[:, :3, 3].copy()
    radiance = image.astype(np.float32)
    _add(solids, hits, finishes, lamps, centres, radiance)
    return radiance


@inlined
def _turned(solids: Solids, index: int, vector: Vector) -> Vector:
    """From the camera's axes to a shape's."""
    x = scaled(column(solids, index, 0), vector[0])
    y = advance(x, column(solids, index, 1), vector[1])
    return advance(y, column(solids, index, 2), vector[2])


@inlined
def _moved(solids: Solids, index: int, point: Vector) -> Vector:
    return plus(_turned(solids, index, point), column(solids, index, 3))


@inlined
def _normal(kind: int, half: Vector, point: Vector) -> Vector:
    x, y, z, zero = point[0] / half[0], point[1] / half[1], point[2] / half[2], f32(0)
    if kind == SPHERE:
        return unit(point)
    if z * z >= (x * x + y * y if kind == CYLINDER else max(x * x, y * y)):
        return unit((zero, zero, z))
    if kind == CYLINDER:
        return unit((x, y, zero))
    return unit((zero, y, zero) if abs(y) >= abs(x) else (x, zero, zero))


@inlined
def _shaded(solids: Solids, point: Vector, towards: Vector, own: int, lamp: int) -> bool:
    for index in range(len(solids.kind)):
        if index != own and index != lamp:
            ray = _moved(solids, index, point), _turned(solids, index, towards)
            if first_hit(solids.kind[index], half_size(solids, index), *ray) < f32(1):
                return True
    return False


@kernel
def _add(
    solids: Solids, hits: Hits, finishes: Floats2, lamps: Ints1, centres: Floats2, out: Floats3
) -> None:
    """Blinn's model: a highlight fades with the angle between the normal and the halfway vector."""
    for v in range(out.shape[0]):
        for u in range(out.shape[1]):
            index = hits.shape[v, u]
            if index == NOTHING:
                continue
            glow, peak, shininess = finishes[index, 0], finishes[index, 1], finishes[index, 2]
            if glow > 0:
                out[v, u] = glow
                continue
            point = scaled((hits.ray_x[u], hits.ray_y[v], f32(1)), hits.depth_m[v, u])
            for k in range(len(lamps) if peak > 0 else 0):
                place = _moved(solids, index, point)
                normal = _normal(solids.kind[index], half_size(solids, index), place)
                towards = minus((centres[k, 0], centres[k, 1], centres[k, 2]), point)
                halfway = unit(_turned(solids, index, minus(unit(towards), unit(point))))
                highlight = peak * math.exp(shininess * (dot(normal, halfway) - f32(1)))
                lit = dot(normal, _turned(solids, index, towards)) > 0
                lit = lit and highlight > _FAINTEST
                if lit and not _shaded(solids, point, towards, index, lamps[k]):
                    for channel in range(3):
                        out[v, u, channel] += highlight
