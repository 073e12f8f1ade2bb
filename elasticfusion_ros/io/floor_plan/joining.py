"""From pieces of wall to rooms: gaps that were only hidden are closed, and corners are made."""

import math
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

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


def joined(pieces: list[Wall], open_ground: Points) -> list[Wall]:
    """`open_ground` is where no wall can stand: the floor that was seen, and the camera's path."""
    walls = _bridged(pieces, open_ground)
    walls = [wall for wall in walls if not any(_stands_before(wall, other) for other in walls)]
    walls = [part for wall in walls for part in _divided(wall, walls)]
    return _cornered(walls, open_ground)


def _bridged(pieces: list[Wall], open_ground: Points) -> list[Wall]:
    """Pieces in one line become one wall, the closest first."""
    walls = list(pieces)
    while True:
        gaps = [
            (abs(second.start - first.end), first, second)
            for first, second in permutations(walls, 2)
            if _continues(first, second)
        ]
        gaps.sort(key=lambda gap: gap[0])
        used: set[Wall] = set()
        for _, first, second in gaps:
            if used.isdisjoint((first, second)) and not _is_open(first, second.start, open_ground):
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
    return replace(first, seen=first.seen + after.seen).between(start, end)


def _is_open(wall: Wall, reached: complex, open_ground: Points) -> bool:
    """Whether there is open ground just behind the stretch that would extend a wall to a point."""
    along_m = wall.local(reached).real
    low_m, high_m = (along_m, 0) if along_m < 0 else (wall.length_m, along_m)
    if high_m - low_m < 2 * _MARGIN_M:
        return False
    local = wall.local(open_ground)
    behind = (-local.imag > _BEHIND_M[0]) & (-local.imag < _BEHIND_M[1])
    behind &= (local.real > low_m + _MARGIN_M) & (local.real < high_m - _MARGIN_M)
    return bool(np.count_nonzero(behind) * FLOOR_CELL_M**2 >= _OPEN_M2)


def _stands_before(piece: Wall, wall: Wall) -> bool:
    """Whether it is tall furniture: a shallow thing, with a longer wall behind all of it."""
    if abs(piece.middle - wall.middle) > wall.length_m or piece.length_m >= wall.length_m:
        return False
    is_before = all(
        -_OVERSHOOT_M < end.real < wall.length_m + _OVERSHOOT_M
        and -_IN_LINE_M < end.imag < _FURNITURE_M
        for end in (wall.local(piece.start), wall.local(piece.end))
    )
    is_next = min(abs(wall.start - piece.end), abs(wall.end - piece.start)) < _OVERSHOOT_M
    return is_before and not is_next and (piece.direction / wall.direction).real > -_PARALLEL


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


def _cornered(walls: list[Wall], open_ground: Points) -> list[Wall]:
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
        if is_free and not any(_is_open(walls[k], corner, open_ground) for k in (i, j)):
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
