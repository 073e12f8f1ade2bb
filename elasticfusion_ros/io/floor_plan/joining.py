"""From pieces of wall to rooms: gaps that were only hidden are closed, and corners are made."""

import math
from dataclasses import replace
from itertools import compress, pairwise, permutations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from elasticfusion_ros.io.floor_plan.section import FLOOR_CELL_M
from elasticfusion_ros.io.floor_plan.tracing import SHORTEST_M
from elasticfusion_ros.io.floor_plan.wall import Points, Wall

_PARALLEL, _CORNER = math.cos(math.radians(3)), math.sin(math.radians(10))
_IN_LINE_M = 0.07
_HIDDEN_M = 2.5  # the longest stretch that is inferred
_OVERSHOOT_M = 0.25
_BEHIND_M, _MARGIN_M, _OPEN_M2 = (0.12, 0.5), 0.15, 0.04
_PARTITION_M, _TOUCHING_M = 0.8, 0.15
_FURNITURE_M = 0.7  # how far it stands out from a wall
_CUPBOARD_WIDTH_M, _CUPBOARD_HEIGHT_M, _LOWER_M = 1.6, 2.1, 0.2


class Ground(NamedTuple):
    """Where no wall can stand."""

    floor: Points  # one for each cell of it that was seen
    path: Points  # of the camera, in order


def joined(pieces: list[Wall], ground: Ground) -> list[Wall]:
    """The walls that the pieces are of, without those that prove to be furniture."""
    walls = _without_furniture(_bridged(pieces, ground))
    walls = [part for wall in walls for part in _divided(wall, walls)]
    return _without_cupboards(_cornered(walls, ground))


def _bridged(pieces: list[Wall], ground: Ground) -> list[Wall]:
    """Pieces in one line become one wall, the closest first."""
    walls = list(pieces)
    while True:
        gaps = [
            (abs(second.start - first.end), first, second)
            for first, second in permutations(walls, 2)
            if _continues(first, second) and not _is_parted(first, second, pieces)
        ]
        gaps.sort(key=lambda gap: gap[0])
        used: set[Wall] = set()
        for _, first, second in gaps:
            if used.isdisjoint((first, second)) and not _is_open(first, second.start, ground):
                used |= {first, second}
                walls.append(_merged(first, second))
        if not used:
            return walls
        walls = [wall for wall in walls if wall not in used]


def _continues(first: Wall, second: Wall) -> bool:
    if abs(second.start - first.end) > _HIDDEN_M:
        return False
    gap = (second.start - first.end) / first.direction
    is_parallel = (second.direction / first.direction).real > _PARALLEL
    in_line_m = max(abs(gap.imag), abs(first.local(second.end).imag))
    return is_parallel and gap.real > -_OVERSHOOT_M and in_line_m < _IN_LINE_M


def _is_parted(first: Wall, second: Wall, walls: list[Wall]) -> bool:
    """Whether a partition points into the gap between them, so that they are of two rooms."""
    for other in walls:
        if other.length_m >= _PARTITION_M and (crossing := _crossing(first, other)) is not None:
            before_m = sorted(first.local(end).imag for end in (other.start, other.end))
            is_in_gap = first.local(crossing).real > first.length_m - _TOUCHING_M
            is_in_gap &= second.local(crossing).real < _TOUCHING_M
            if is_in_gap and -_OVERSHOOT_M < before_m[0] < min(_HIDDEN_M, other.length_m):
                return True
    return False


def _merged(first: Wall, second: Wall) -> Wall:
    """In the direction of the longer, through their common centre."""
    direction = max(first, second, key=lambda wall: wall.length_m).direction
    share = second.length_m / (first.length_m + second.length_m)
    centre = first.middle + share * (second.middle - first.middle)
    start, end = (
        centre + direction * ((each - centre) / direction).real
        for each in (first.start, second.end)
    )
    after = second.between(second.at(max(second.local(first.end).real, 0)), second.end)
    return Wall(start, end, first.seen + after.seen, max(first.top_m, second.top_m)).between(
        start, end
    )


def _is_open(wall: Wall, reached: complex, ground: Ground) -> bool:
    """Whether the stretch that extends a wall to a point was walked through, or seen through."""
    along_m = wall.local(reached).real
    low_m, high_m = (along_m, 0) if along_m < 0 else (wall.length_m, along_m)
    if high_m - low_m < 2 * _MARGIN_M:
        return False
    path = wall.local(ground.path)
    steps = np.flatnonzero(np.diff(path.imag > 0))
    before, after = path[steps], path[steps + 1]
    crossed_m = before.real - before.imag * (after - before).real / (after - before).imag
    if ((crossed_m > low_m) & (crossed_m < high_m)).any():
        return True
    local = wall.local(ground.floor)
    behind = (-local.imag > _BEHIND_M[0]) & (-local.imag < _BEHIND_M[1])
    behind &= (local.real > low_m + _MARGIN_M) & (local.real < high_m - _MARGIN_M)
    return bool(np.count_nonzero(behind) * FLOOR_CELL_M**2 >= _OPEN_M2)


def _without_furniture(walls: list[Wall]) -> list[Wall]:
    """Without the fronts of what stands before a wall, and then without their sides."""
    fronts = [wall for wall in walls if any(_stands_before(wall, other) for other in walls)]
    return [
        wall
        for wall in walls
        if wall not in fronts
        and not (wall.length_m < _FURNITURE_M and any(_adjoin(wall, each) for each in fronts))
    ]


def _adjoin(one: Wall, other: Wall) -> bool:
    return min(abs(one.start - other.end), abs(one.end - other.start)) < _OVERSHOOT_M


def _stands_before(piece: Wall, wall: Wall) -> bool:
    """Whether it is tall furniture, with the wall behind it."""
    if piece is wall or abs(piece.middle - wall.middle) > wall.length_m + _CUPBOARD_WIDTH_M:
        return False
    ends = wall.local(piece.start), wall.local(piece.end)
    if not all(-_IN_LINE_M < end.imag < _FURNITURE_M for end in ends):
        return False
    cosine, beyond_m = (piece.direction / wall.direction).real, _OVERSHOOT_M
    is_small = piece.length_m < _CUPBOARD_WIDTH_M and piece.top_m < _CUPBOARD_HEIGHT_M
    if is_small and cosine > _PARALLEL and ends[0].imag > _TOUCHING_M:
        beyond_m += piece.length_m  # in a corner, it hides the wall's end
    elif piece.length_m >= wall.length_m or cosine < -_PARALLEL or _adjoin(piece, wall):
        return False
    return all(-beyond_m < end.real < wall.length_m + beyond_m for end in ends)


def _crossing(first: Wall, second: Wall) -> complex | None:
    """Where their lines meet, unless they are nearly parallel."""
    sine = (second.direction / first.direction).imag
    if abs(sine) < _CORNER:
        return None
    return second.at(-first.local(second.start).imag / sine)


def _divided(wall: Wall, walls: list[Wall]) -> list[Wall]:
    """Cut where partitions meet it, so that each room has a length of its own."""
    cuts = [(0.0, True), (wall.length_m, False)]  # how far along, and whether a room begins there
    for other in walls:
        if other.length_m < _PARTITION_M or (crossing := _crossing(wall, other)) is None:
            continue
        arrives = (other.direction / wall.direction).imag < 0
        along_m = wall.local(crossing).real
        is_touching = abs(crossing - (other.end if arrives else other.start)) < _TOUCHING_M
        if is_touching and SHORTEST_M < along_m < wall.length_m - SHORTEST_M:
            cuts.append((along_m, arrives))
    cuts.sort()
    parts = [
        wall.between(wall.at(low_m), wall.at(high_m))
        for (low_m, begins), (high_m, next_begins) in pairwise(cuts)
        if (begins or not next_begins) and high_m - low_m >= SHORTEST_M
    ]
    return [part for part in parts if part.seen]


def _cornered(walls: list[Wall], ground: Ground) -> list[Wall]:
    """The end of one wall meets the start of another, the pairs that move least first."""
    corners = []
    for (i, first), (j, second) in permutations(enumerate(walls), 2):
        is_near = abs(second.start - first.end) < 1.5 * _HIDDEN_M
        if is_near and (corner := _crossing(first, second)) is not None:
            added_m = first.local(corner).real - first.length_m, -second.local(corner).real
            if all(map(_may_grow, (first, second), added_m)):
                corners.append((sum(map(abs, added_m)), i, j, corner))
    starts: dict[int, complex] = {}
    ends: dict[int, complex] = {}
    for _, i, j, corner in sorted(corners, key=lambda each: each[0]):
        is_free = i not in ends and j not in starts
        if is_free and not any(_is_open(walls[k], corner, ground) for k in (i, j)):
            ends[i] = starts[j] = corner
    return [
        replace(wall, starts_at_corner=k in starts, ends_at_corner=k in ends).between(
            starts.get(k, wall.start), ends.get(k, wall.end)
        )
        for k, wall in enumerate(walls)
    ]


def _may_grow(wall: Wall, added_m: float) -> bool:
    """No wall is mostly inferred, or mostly cut away."""
    return -min(_OVERSHOOT_M, wall.length_m / 3) < added_m < min(_HIDDEN_M, wall.length_m)


def _without_cupboards(walls: list[Wall]) -> list[Wall]:
    """Those are short, lower than the walls, and joined to no wall by a corner."""
    is_kept = np.array([wall.length_m > _CUPBOARD_WIDTH_M for wall in walls])
    if not is_kept.any():
        return walls
    tops_m = np.array([wall.top_m for wall in walls])
    is_kept |= tops_m >= min(_CUPBOARD_HEIGHT_M, float(np.median(tops_m[is_kept])) - _LOWER_M)
    meet = np.equal.outer([wall.end for wall in walls], [wall.start for wall in walls])
    chains = connected_components(meet, directed=False)[1]
    return list(compress(walls, np.isin(chains, chains[is_kept])))
