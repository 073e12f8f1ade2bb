"""Straight walls, each grown from the fullest column that is left."""

import math

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.floor_plan.section import CELL_M, LAYER_M, Columns
from elasticfusion_ros.io.floor_plan.wall import Points, Wall

SHORTEST_M = 0.3
_FACING = math.cos(math.radians(35))
_WITHIN_M = 0.07  # a closed door or a picture is part of its wall
_BLUR_M, _SHARP_SHARE = 0.2, 0.6  # a wall that was seen only from afar is too thick to measure
_GAP_M = 0.3
_FIRST_REACH_M, _GROWTH, _MAX_STEPS = 0.4, 2.5, 10
_SEED_LAYERS = 5
_TALL_M, _TALL_LAYERS = 1.4, 7  # most furniture is lower
_STEP_M = 0.1
_ROUGH_M = 0.012  # how well one surface keeps to its line
_REAR_SHARE = 0.3
_SQUARE_WITHIN_M, _SQUARE_WITHIN_RAD = 0.05, math.radians(10)
_DRIFT_RAD = math.radians(0.3)

Rows = NDArray[np.intp]


def trace(columns: Columns) -> list[tuple[Wall, Points]]:
    """The walls, each with its profile: a point of its surface for each step along it."""
    found, free = [], np.ones(len(columns.counts), bool)
    filled = columns.layers.sum(axis=1)
    is_seed = (filled >= _SEED_LAYERS) & columns.layers[:, round(_TALL_M / LAYER_M) :].any(axis=1)
    for seed in np.flatnonzero(is_seed)[np.argsort(-(filled * columns.counts)[is_seed])]:
        if not (free[seed] and is_seed[seed]):
            continue
        alike = np.flatnonzero(free & ((columns.facings / columns.facings[seed]).real > 0))
        wall, members = _grow(columns, seed, alike)
        is_seed[members] = False
        local = wall.local(columns.places[alike])
        near = (np.abs(local.imag) < _BLUR_M) & (local.real >= 0) & (local.real <= wall.length_m)
        blur = alike[near & _faces(columns.facings[alike], wall.direction)]
        is_sharp = columns.counts[members].sum() >= _SHARP_SHARE * columns.counts[blur].sum()
        if is_sharp and _is_tall(wall, columns, members):
            found.append((wall, _profile(wall, columns, members)))
            free[members] = free[blur] = False
    return found


def main_direction(walls: list[Wall]) -> complex:
    """The one within 45° of x that the greatest length of wall is parallel or square to."""
    # A fourth power makes the four directions one.
    powers = np.array([wall.direction for wall in walls]) ** 4
    lengths_m = np.array([wall.length_m for wall in walls])
    agree = np.abs(np.angle(powers[:, None] / powers)) < 4 * math.radians(2)
    mean = (agree[(agree @ lengths_m).argmax()] * lengths_m**2) @ powers
    return complex(np.exp(1j * np.angle(mean) / 4))


def squared(wall: Wall, profile: Points, main: complex) -> Wall:
    """Along a main direction, if that hardly moves its ends, and on its rearmost wide surface."""
    axis = main * 1j ** round(np.angle(wall.direction / main) / (math.pi / 2))
    allowed_rad = min(_DRIFT_RAD + 2 * _SQUARE_WITHIN_M / wall.length_m, _SQUARE_WITHIN_RAD)
    direction = axis if abs(np.angle(wall.direction / axis)) < allowed_rad else wall.direction
    middle = wall.middle + 1j * direction * _rear_m(((profile - wall.middle) / direction).imag)
    half = direction * wall.length_m / 2
    return wall.between(middle - half, middle + half)


def _grow(columns: Columns, seed: int, alike: Rows) -> tuple[Wall, Rows]:
    """Fit a line, and gather the unbroken run of columns on it, from farther each time."""
    places, facings = columns.places[alike], columns.facings[alike]
    centre, members = columns.places[seed], np.array([seed])
    about = np.abs(places - centre) < _FIRST_REACH_M / 2
    direction = complex(np.exp(1j * np.angle(columns.counts[alike[about]] @ facings[about])) / 1j)
    for step in range(_MAX_STEPS):
        local, reach_m = (places - centre) / direction, _FIRST_REACH_M * _GROWTH**step
        on = np.flatnonzero((np.abs(local.imag) < _WITHIN_M) & (np.abs(local.real) < reach_m))
        on = on[_faces(facings[on], direction)]
        if not len(on):
            break
        on = on[np.argsort(local.real[on])]
        runs = np.cumsum(np.diff(local.real[on], prepend=-np.inf) > _GAP_M)
        run = alike[on[runs == runs[np.abs(places[on] - columns.places[seed]).argmin()]]]
        is_done, members = step > 1 and len(run) == len(members), run
        centre, direction = _line(columns.places[run], columns.counts[run], direction)
        if is_done:
            break
    along_m = ((columns.places[members] - centre) / direction).real
    start, end = (
        complex(centre + direction * each)
        for each in (along_m.min() - CELL_M / 4, along_m.max() + CELL_M / 4)
    )
    return Wall(start, end, ((start, end),)), members


def _line(places: Points, counts: Array, direction: complex) -> tuple[complex, complex]:
    """A point and the direction of the best line. A short run keeps the direction that it had."""
    centre = counts @ places / counts.sum()
    local = (places - centre) / direction
    if np.ptp(local.real) > SHORTEST_M / 2:
        direction *= np.exp(0.5j * np.angle(counts @ local**2))
    return centre, direction


def _faces(facings: Points, direction: complex) -> NDArray[np.bool_]:
    return np.asarray((facings / direction).imag > _FACING)


def _steps(wall: Wall, places: Points) -> Rows:
    return (wall.local(places).real / _STEP_M).astype(np.intp)


def _is_tall(wall: Wall, columns: Columns, members: Rows) -> bool:
    """Whether enough of its length rises above the furniture."""
    steps = _steps(wall, columns.places[members])
    layers = np.zeros((steps.max() + 1, columns.layers.shape[1]), bool)
    np.logical_or.at(layers, steps, columns.layers[members])
    tall = layers[:, round(_TALL_M / LAYER_M) :].any(axis=1) & (layers.sum(axis=1) >= _TALL_LAYERS)
    return bool(min(wall.length_m, tall.sum() * _STEP_M) >= SHORTEST_M)


def _profile(wall: Wall, columns: Columns, members: Rows) -> Points:
    places, counts = columns.places[members], columns.counts[members]
    steps = np.unique(_steps(wall, places), return_inverse=True)[1]
    sums = np.zeros(steps.max() + 1, np.complex128)
    np.add.at(sums, steps, counts * places)
    return np.asarray(sums / np.bincount(steps, counts))


def _rear_m(offsets_m: Array) -> float:
    """Doors and boards stand proud of a wall, and may cover most of a short one."""
    alike = np.abs(offsets_m[:, None] - offsets_m) < _ROUGH_M
    support = alike.sum(axis=1)
    offset_m = offsets_m[support >= _REAR_SHARE * support.max()].min()
    for _ in range(_MAX_STEPS):  # climb to the nearest mode
        offset_m = offsets_m[np.abs(offsets_m - offset_m) < _ROUGH_M].mean()
    return float(offset_m)
