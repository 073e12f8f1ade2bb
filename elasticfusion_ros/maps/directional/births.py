"""Where new surfels go: at random on unmapped surface, and closer along edges (section 7)."""

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.maps.directional.observation import (
    HIDDEN,
    MATCHED,
    OBSERVATION,
    Images,
    Observations,
    is_inside,
    measure,
)

# A new surfel keeps more than this from all others.
EDGE_GAP_PX, PLAIN_GAP_PX = 2, 6
_CELL_PX = 4  # each cell gets at most one new surfel from a view
_FAINTEST_EDGE = 2.0  # grey levels per pixel
_EDGE_SHARE = 0.15  # of an image, at most


def edge_gradient(images: Images) -> float:
    """The gradient above which a pixel counts as an edge."""
    some = images.gradient[::5, ::5].ravel()
    rank = int((1 - _EDGE_SHARE) * len(some))
    return max(float(np.partition(some, rank)[rank]), _FAINTEST_EDGE)


def find_births(
    seen: Observations, images: Images, edge: float, random: np.random.Generator
) -> Observations:
    """Measurements of the places that are to get a surfel, beside those that were seen."""
    height, width = images.depth.shape
    chances = random.random((height // _CELL_PX, width // _CELL_PX), np.float32)
    crowded, covered = np.zeros((2, height, width), np.uint8)
    found = np.empty(chances.size, OBSERVATION)
    return found[: _find_births(seen, images, edge, chances, crowded, covered, found)]


@inlined
def _mark(mask: Bytes2, u: int, v: int, gap: int) -> None:
    for row in range(max(v - gap, 0), min(v + gap + 1, mask.shape[0])):
        for column in range(max(u - gap, 0), min(u + gap + 1, mask.shape[1])):
            mask[u32(row), u32(column)] = 1


@inlined
def _steepest(gradient: Floats2, crowded: Bytes2, left: int, top: int) -> tuple[int, int, float]:
    """The steepest pixel of a cell that has room for a surfel."""
    best_u, best_v, best = left, top, f32(0)
    for v in range(top, top + _CELL_PX):
        for u in range(left, left + _CELL_PX):
            steepness = f32(0) if crowded[u32(v), u32(u)] else gradient[u32(v), u32(u)]
            if steepness > best:
                best_u, best_v, best = u, v, steepness
    return best_u, best_v, best


@kernel
def _find_births(
    seen: Observations,
    images: Images,
    edge: float,
    chances: Floats2,
    crowded: Bytes2,
    covered: Bytes2,
    found: Observations,
) -> int:
    for old in seen:
        if old.verdict < HIDDEN:
            _mark(crowded, i32(old.u + f32(0.5)), i32(old.v + f32(0.5)), EDGE_GAP_PX)
            _mark(covered, i32(old.u + f32(0.5)), i32(old.v + f32(0.5)), PLAIN_GAP_PX)
    count = 0
    for row in range(chances.shape[0]):
        for column in range(chances.shape[1]):
            left, top, new = column * _CELL_PX, row * _CELL_PX, found[count]
            u, v, steepness = _steepest(images.gradient, crowded, left, top)
            if steepness < edge:
                pixel = i32(chances[row, column] * f32(_CELL_PX**2)) % _CELL_PX**2
                u, v = left + pixel % _CELL_PX, top + pixel // _CELL_PX
                if covered[v, u]:
                    continue
            if not is_inside(images.camera, f32(u), f32(v)):
                continue
            if measure(images, f32(u), f32(v), new) and (new.gradient >= edge or not covered[v, u]):
                _mark(crowded, u, v, EDGE_GAP_PX)
                _mark(covered, u, v, PLAIN_GAP_PX)
                new.verdict = MATCHED
                count += 1
    return count
