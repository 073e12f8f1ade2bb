"""Draws triangles, for a camera or into a texture."""

import math

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2, Ints2
from elasticfusion_ros.core.compute.kernels import f32, kernel

_ON_EDGE = -1e-4  # so that rounding leaves no pixel between two triangles


def rasterised(points: Floats2, triangles: Ints2, width: int, height: int) -> tuple[Ints2, Floats2]:
    """Each pixel's triangle, or -1, and its nearness there.

    A point is a column, a row and a nearness, which is above 0 and linear across the image. The
    nearest triangle wins. One with a corner of nearness 0 is left out.
    """
    owners = np.full((height, width), -1, np.int32)
    nearness = np.zeros((height, width), np.float32)
    _draw(np.ascontiguousarray(points, np.float32), triangles, owners, nearness)
    return owners, nearness


@kernel
def _draw(points: Floats2, triangles: Ints2, owners: Ints2, nearness: Floats2) -> None:
    last_row, last_column = f32(owners.shape[0] - 1), f32(owners.shape[1] - 1)
    for index in range(len(triangles)):
        a, b, c = triangles[index, 0], triangles[index, 1], triangles[index, 2]
        au, av, an = points[a, 0], points[a, 1], points[a, 2]
        bu, bv, bn = points[b, 0], points[b, 1], points[b, 2]
        cu, cv, cn = points[c, 0], points[c, 1], points[c, 2]
        left, right = max(min(au, bu, cu), f32(0)), min(max(au, bu, cu), last_column)
        top, bottom = max(min(av, bv, cv), f32(0)), min(max(av, bv, cv), last_row)
        area = (bu - au) * (cv - av) - (cu - au) * (bv - av)
        if min(an, bn, cn) <= f32(0) or left > right or top > bottom or abs(area) < f32(1e-9):
            continue
        for row in range(math.ceil(top), math.floor(bottom) + 1):
            for column in range(math.ceil(left), math.floor(right) + 1):
                u, v = f32(column) - au, f32(row) - av
                to_b = (u * (cv - av) - (cu - au) * v) / area
                to_c = ((bu - au) * v - u * (bv - av)) / area
                here = an + to_b * (bn - an) + to_c * (cn - an)
                if (
                    min(to_b, to_c, f32(1) - to_b - to_c) >= _ON_EDGE
                    and here > nearness[row, column]
                ):
                    owners[row, column], nearness[row, column] = index, here
