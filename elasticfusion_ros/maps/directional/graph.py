"""Each surfel's neighbours: those nearby that lie best in one plane with it (section 7)."""

import math
from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Vector, dot, minus
from elasticfusion_ros.maps.directional.store import NEIGHBOURS, NONE, Surfels
from elasticfusion_ros.maps.directional.symmetric import vector

REACH_M = 0.2
_SIDE = 16  # cells; space wraps round, and the test of distance tells the layers apart
_TWIN_RADII = 0.6  # new surfels keep farther apart than this
_TWINS_AGREE = 0.9  # cosine


class _Grid(NamedTuple):
    """Surfels sorted by their cells, which are `REACH_M` wide."""

    starts: Ints1
    members: Ints1
    places: Floats2  # (members, 6): the first position, then the normal


def link(surfels: Surfels, chosen: Ints1, among: Ints1) -> Ints1:
    """Renew the chosen surfels' neighbours. Returns those that duplicate an older surfel."""
    starts, places = np.zeros(_SIDE**3 + 2, np.int32), np.empty((len(among), 6), np.float32)
    grid, twins = _Grid(starts, np.empty_like(among), places), np.empty_like(chosen)
    _sort(surfels, among, grid)
    return twins[: _link(surfels, chosen, grid, np.empty(NEIGHBOURS, np.float32), twins)]


@inlined
def _cell(point: Vector, dx: int, dy: int, dz: int) -> int:
    x = (math.floor(point[0] * f32(1 / REACH_M)) + dx) & (_SIDE - 1)
    y = (math.floor(point[1] * f32(1 / REACH_M)) + dy) & (_SIDE - 1)
    z = (math.floor(point[2] * f32(1 / REACH_M)) + dz) & (_SIDE - 1)
    return (x * _SIDE + y) * _SIDE + z


@kernel
def _sort(surfels: Surfels, among: Ints1, grid: _Grid) -> None:
    """A counting sort. Filling the cells moves each start down by one entry, into its place."""
    starts, members, places = grid
    for index in among:
        starts[_cell(vector(surfels[index].first_position), 0, 0, 0) + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    for index in among:
        surfel = surfels[index]
        cell = _cell(vector(surfel.first_position), 0, 0, 0) + 1
        slot, starts[cell] = starts[cell], starts[cell] + 1
        members[slot] = index
        for axis in range(3):
            places[slot, axis] = surfel.first_position[axis]
            places[slot, 3 + axis] = surfel.normal[axis]


@inlined
def _insert(neighbours: Any, costs: Floats1, index: int, cost: float) -> None:
    rank = NEIGHBOURS - 1
    while rank > 0 and costs[rank - 1] > cost:
        costs[rank], neighbours[rank] = costs[rank - 1], neighbours[rank - 1]
        rank -= 1
    costs[rank], neighbours[rank] = cost, index


@inlined
def _is_twin(surfel: Any, other: Any) -> bool:
    offset, gap_m = minus(vector(other.position), vector(surfel.position)), surfel.radius_m
    parallel = dot(vector(surfel.normal), vector(other.normal)) > f32(_TWINS_AGREE)
    return parallel and dot(offset, offset) < f32(_TWIN_RADII**2) * gap_m * gap_m


@kernel
def _link(surfels: Surfels, chosen: Ints1, grid: _Grid, costs: Floats1, twins: Ints1) -> int:
    """Choose neighbours by equation 14, at first positions: later ones would confirm errors."""
    starts, members, places = grid
    count = 0
    for index in chosen:
        surfel, repeats = surfels[index], False
        point, normal = vector(surfel.first_position), vector(surfel.normal)
        surfel.neighbours[:], costs[:], surfel.linked = NONE, f32(1e9), 1
        close_m2 = f32(4) * surfel.radius_m * surfel.radius_m
        for step in range(27):
            cell = _cell(point, step // 9 - 1, step // 3 % 3 - 1, step % 3 - 1)
            for slot in range(np.uint32(starts[cell]), np.uint32(starts[cell + 1])):
                offset = minus((places[slot, 0], places[slot, 1], places[slot, 2]), point)
                facing = places[slot, 3], places[slot, 4], places[slot, 5]
                mine, theirs, square = dot(normal, offset), dot(facing, offset), dot(offset, offset)
                cost, near = mine * mine + theirs * theirs, square < f32(REACH_M**2)
                # The two sides of a board lie in one plane too.
                near &= (members[slot] != index) & (dot(normal, facing) > f32(0))
                if near & (cost < costs[NEIGHBOURS - 1]):
                    _insert(surfel.neighbours, costs, members[slot], cost)
                if (square < close_m2) & (members[slot] < index):
                    repeats |= _is_twin(surfel, surfels[members[slot]])
        if repeats:
            twins[count] = index
            count += 1
    return count
