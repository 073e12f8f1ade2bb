"""Kernel helpers that apply a deformation graph to a block of points.

Whelan et al., ElasticFusion, journal version: Algorithm 1 and equations 13 to 15. Sorting each
point's candidates would not vectorise. Equation 15 is zero from the fifth nearest node on, so it
is enough to find that distance and then weigh every candidate.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, inlined
from elasticfusion_ros.core.geometry.projection import Vector, dot, minus, rigid, rotate, unit

BLOCK = 256
CANDIDATES = 12  # the nodes nearest in time, of which the four nearest in space have influence
_FAR = 1e30
_FIELDS = ("x", "y", "z", "nx", "ny", "nz", "d1", "d2", "d3", "d4", "d5", "total", "weight")
_SHIFTS = ("dx", "dy", "dz", "turned_x", "turned_y", "turned_z")
SCRATCH = np.dtype([(name, "f4", BLOCK) for name in _FIELDS + _SHIFTS])


class Nodes(NamedTuple):
    """A graph in float32, in order of time. It has at least `CANDIDATES` nodes."""

    times_s: Floats1
    positions: Floats2  # (n, 3)
    changes: Floats3  # (n, 3, 4): the affine matrix less the identity, then the translation
    normal_matrices: Floats3  # (n, 3, 4): the matrix's inverse transpose, then zeros


@inlined
def first_candidate(times_s: Floats1, time_s: float) -> int:
    """Where the run of nodes nearest in time starts."""
    low, high = 0, len(times_s)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times_s[middle] < time_s else (low, middle)
    return max(0, min(low - CANDIDATES // 2, len(times_s) - CANDIDATES))


@inlined
def _from_node(nodes: Nodes, node: int) -> Vector:
    return nodes.positions[node, 0], nodes.positions[node, 1], nodes.positions[node, 2]


@inlined
def find_reach(nodes: Nodes, first: int, s: Any, count: int) -> None:
    """Leave in `s.d5` one over each point's distance from its fifth nearest candidate."""
    for i in range(count):
        s.d1[i] = s.d2[i] = s.d3[i] = s.d4[i] = s.d5[i] = f32(_FAR)
    for node in range(first, first + CANDIDATES):
        centre = _from_node(nodes, node)
        for i in range(count):
            offset = minus((s.x[i], s.y[i], s.z[i]), centre)
            square = dot(offset, offset)
            s.d1[i], square = min(s.d1[i], square), max(s.d1[i], square)
            s.d2[i], square = min(s.d2[i], square), max(s.d2[i], square)
            s.d3[i], square = min(s.d3[i], square), max(s.d3[i], square)
            s.d4[i], square = min(s.d4[i], square), max(s.d4[i], square)
            s.d5[i] = min(s.d5[i], square)
    for i in range(count):
        # The millimetre gives some weight to a point that is equally far from all five.
        s.d5[i] = f32(1) / (math.sqrt(s.d5[i]) + f32(1e-3))


@inlined
def weigh(nodes: Nodes, node: int, s: Any, count: int) -> float:
    """Equation 15 into `s.weight`, not yet normalised. Returns the sum."""
    centre, total = _from_node(nodes, node), f32(0)
    for i in range(count):
        offset = minus((s.x[i], s.y[i], s.z[i]), centre)
        closeness = max(f32(1) - math.sqrt(dot(offset, offset)) * s.d5[i], f32(0))
        s.weight[i] = closeness * closeness
        total += closeness
    return total


@inlined
def warp_block(nodes: Nodes, first: int, s: Any, count: int) -> None:
    """Equations 13 and 14, in place, for points that share their candidates."""
    find_reach(nodes, first, s, count)
    for i in range(count):
        s.total[i] = s.dx[i] = s.dy[i] = s.dz[i] = f32(0)
        s.turned_x[i] = s.turned_y[i] = s.turned_z[i] = f32(0)
    for node in range(first, first + CANDIDATES):
        if weigh(nodes, node, s, count) == f32(0):
            continue
        centre = _from_node(nodes, node)
        change, turn = rigid(nodes.changes[node]), rigid(nodes.normal_matrices[node])
        for i in range(count):
            weight, shift = s.weight[i], rotate(change, minus((s.x[i], s.y[i], s.z[i]), centre))
            turned = rotate(turn, (s.nx[i], s.ny[i], s.nz[i]))
            s.dx[i] += weight * (shift[0] + change.x)
            s.dy[i] += weight * (shift[1] + change.y)
            s.dz[i] += weight * (shift[2] + change.z)
            s.turned_x[i] += weight * turned[0]
            s.turned_y[i] += weight * turned[1]
            s.turned_z[i] += weight * turned[2]
            s.total[i] += weight
    for i in range(count):
        share = f32(1) / s.total[i]
        s.x[i] += share * s.dx[i]
        s.y[i] += share * s.dy[i]
        s.z[i] += share * s.dz[i]
        turned = share * s.turned_x[i], share * s.turned_y[i], share * s.turned_z[i]
        s.nx[i], s.ny[i], s.nz[i] = unit(turned)
