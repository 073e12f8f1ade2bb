"""The inner loops of matching features: nearest descriptors, and the trials of RANSAC."""

import math
from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes1, Doubles1, Doubles2, Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import inlined, intrinsic, kernel

Descriptors = Annotated[NDArray[np.int64], types.int64[:, ::1]]  # each in four words
TRIALS = 200
_RATIO = 0.85
_SHORTEST_SIDE_M = 0.1


@intrinsic
def _ones(typing_context: Any, word: Any) -> Any:
    """How many bits are set."""
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@kernel
def find_nearest(target: Descriptors, source: Descriptors, nearest: Ints1) -> None:
    """For each of the source's, the target's that is clearly the nearest, or else -1."""
    words = np.empty((4, len(target)), np.int64)
    for j in range(len(target)):
        for k in range(4):
            words[k, j] = target[j, k]
    distances = np.empty(len(target), np.int32)
    for i in range(len(source)):
        a, b, c, d = source[i, 0], source[i, 1], source[i, 2], source[i, 3]
        for j in range(len(target)):
            half = _ones(a ^ words[0, j]) + _ones(b ^ words[1, j])
            distances[j] = half + _ones(c ^ words[2, j]) + _ones(d ^ words[3, j])
        best, least, second = 0, 256, 256
        for j in range(len(target)):
            if distances[j] < second:
                best = j if distances[j] < least else best
                least, second = min(least, distances[j]), max(least, distances[j])
        nearest[i] = best if least < _RATIO * second else -1


@inlined
def _apart_m(points: Doubles2, a: int, b: int) -> float:
    x, y, z = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1], points[a, 2] - points[b, 2]
    return math.sqrt(x * x + y * y + z * z)


@inlined
def _place(points: Doubles2, triple: Ints1, out: Doubles2) -> None:
    """Each point in the frame of a triangle: x along its first side, and z along its normal."""
    a, b, c = points[triple[0]], points[triple[1]], points[triple[2]]
    ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
    nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
    by_u = 1 / math.sqrt(ux * ux + uy * uy + uz * uz + 1e-20)
    by_n = 1 / math.sqrt(nx * nx + ny * ny + nz * nz + 1e-20)
    ox, oy, oz = a[0] + (ux + vx) / 3, a[1] + (uy + vy) / 3, a[2] + (uz + vz) / 3
    vx, vy, vz = ny * uz - nz * uy, nz * ux - nx * uz, nx * uy - ny * ux
    for i in range(len(points)):
        x, y, z = points[i, 0] - ox, points[i, 1] - oy, points[i, 2] - oz
        out[0, i] = (x * ux + y * uy + z * uz) * by_u
        out[1, i] = (x * vx + y * vy + z * vz) * by_u * by_n
        out[2, i] = (x * nx + y * ny + z * nz) * by_n


@kernel
def find_inliers(
    in_target: Doubles2, in_source: Doubles2, tolerance_m: Doubles1, triples: Ints2, best: Bytes1
) -> None:
    """Mark the pairs of points that agree with the best of the motions that triples give."""
    here, there = np.empty((3, len(best))), np.empty((3, len(best)))
    agrees, most, trials = np.empty(len(best), np.uint8), 0, 0
    for triple in triples:
        # A rigid motion keeps distances, which rules out most triples before any is fitted.
        is_rigid = trials < TRIALS
        for corner in range(3):
            if is_rigid:
                a, b = triple[corner], triple[(corner + 1) % 3]
                side_m = _apart_m(in_target, a, b)
                is_rigid = abs(side_m - _apart_m(in_source, a, b)) < tolerance_m[a]
                is_rigid &= side_m > _SHORTEST_SIDE_M
        if not is_rigid:
            continue
        _place(in_target, triple, here)
        _place(in_source, triple, there)
        cosine, sine, count = (
            1e-20,
            0.0,
            0,
        )  # of the turn in their plane that fits the triangles best
        for i in triple:
            cosine += here[0, i] * there[0, i] + here[1, i] * there[1, i]
            sine += here[1, i] * there[0, i] - here[0, i] * there[1, i]
        length = math.sqrt(cosine * cosine + sine * sine)
        cosine, sine, trials = cosine / length, sine / length, trials + 1
        for i in range(len(best)):
            x = cosine * there[0, i] - sine * there[1, i] - here[0, i]
            y, z = sine * there[0, i] + cosine * there[1, i] - here[1, i], there[2, i] - here[2, i]
            agrees[i] = x * x + y * y + z * z < tolerance_m[i] * tolerance_m[i]
            count += agrees[i]
        if count > most:
            most = count
            for i in range(len(best)):
                best[i] = agrees[i]
