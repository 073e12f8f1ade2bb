"""Straight walls, each grown from the fullest column that is left."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.floor_plan.section import (
    CELL_M,
    LAYER_M,
    LAYERS,
    Columns,
    Rows,
    Section,
    groups,
    means,
)
from elasticfusion_ros.io.floor_plan.wall import Points, Wall

SHORTEST_M = 0.3
_FACING = math.cos(math.radians(35))
_WITHIN_M = 0.07  # a closed door or a picture is part of its wall
_BLUR_M, _SHARP_SHARE = 0.2, 0.6  # a wall that was seen only from afar is too thick to measure
_GAP_M = 0.3
_FIRST_REACH_M, _GROWTH, _MAX_STEPS = 0.4, 2.5, 10
_SEED_LAYERS = 5
_TALL_M, _TALL_LAYERS = 1.4, 7  # most furniture is lower
_FLAT, _NEARLY_FLAT, _ROUGH_M = math.cos(math.radians(10)), math.cos(math.radians(15)), 0.017
_STEP_M = 0.1
_BARE_SHARE, _PROUD_M = 0.25, 0.02
_FRAYED_SHARE, _FRAYED_STEPS = 0.15, 5
_SQUARE_WITHIN_M, _DRIFT_RAD = 0.05, math.radians(0.3)
_SHORT_M, _SHORT_WITHIN_RAD = 1.0, math.radians(15)  # a short piece's direction is unsure


class Piece(NamedTuple):
    """A stretch of wall as it was found."""

    wall: Wall
    patches: Points  # a point for each hand's breadth of its surface, along it and up it


def trace(section: Section) -> list[Piece]:
    """The surfaces that are straight, sharp and tall."""
    columns = section.columns
    pieces, free = [], columns.are_standing
    filled = columns.layers.sum(axis=1)
    is_seed = (filled >= _SEED_LAYERS) & columns.layers[:, round(_TALL_M / LAYER_M) :].any(axis=1)
    for seed in np.flatnonzero(is_seed)[np.argsort(-(filled * columns.counts)[is_seed])]:
        if not (free[seed] and is_seed[seed]):
            continue
        alike = np.flatnonzero((columns.facings / columns.facings[seed]).real > 0)
        wall, members = _grow(columns, seed, alike[free[alike]])
        is_seed[members] = False
        if wall.length_m < SHORTEST_M:
            continue
        near = alike[wall.distances_m(columns.places[alike]) < _BLUR_M]
        near = near[_faces(columns.facings[near], wall.direction)]
        own = columns[members]
        is_sharp = own.counts.sum() >= _SHARP_SHARE * columns.counts[near].sum()
        if is_sharp and _is_flat(wall, own) and (top_m := _top_m(wall, own)) > _TALL_M:
            pieces.append(Piece(replace(wall, top_m=top_m), _patches(wall, section, members)))
            free[members] = free[near[_is_beside(wall, columns.places[near])]] = False
    return pieces


def main_direction(walls: list[Wall]) -> complex:
    """The one within 45° of x that the greatest length of wall is parallel or square to."""
    # A fourth power makes the four directions one.
    powers = np.array([wall.direction for wall in walls]) ** 4
    lengths_m = np.array([wall.length_m for wall in walls])
    agree = np.abs(np.angle(powers[:, None] / powers)) < 4 * math.radians(2)
    best = (agree @ lengths_m).argmax()
    # Their median, since a door turns the line of its wall a little.
    turns = np.angle(powers / powers[best])
    order = np.argsort(turns)
    weights = np.cumsum((agree[best] * lengths_m**2)[order])
    median = powers[order[np.searchsorted(weights, weights[-1] / 2)]]
    return complex(np.exp(1j * np.angle(median) / 4))


def squared(piece: Piece, main: complex) -> Wall:
    """Along a main direction, if that hardly moves its ends, and on its rearmost wide surface."""
    wall, patches = piece
    axis = main * 1j ** round(np.angle(wall.direction / main) / (math.pi / 2))
    allowed_rad = _DRIFT_RAD + 2 * _SQUARE_WITHIN_M / wall.length_m
    allowed_rad = _SHORT_WITHIN_RAD if wall.length_m < _SHORT_M else allowed_rad
    direction = axis if abs(np.angle(wall.direction / axis)) < allowed_rad else wall.direction
    middle = wall.middle + 1j * direction * _rear_m(((patches - wall.middle) / direction).imag)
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
        on = on[runs == runs[np.abs(places[on] - columns.places[seed]).argmin()]]
        run = alike[on[_unfrayed(local.real[on], columns.counts[alike[on]])]]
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


def _unfrayed(along_m: Array, counts: Array) -> slice:
    """A run without the thin trail of stray points that a depth sensor leaves beyond an edge."""
    steps = ((along_m - along_m[0]) / _STEP_M).astype(np.intp)
    density = np.bincount(steps, counts)
    firm = np.flatnonzero(density >= _FRAYED_SHARE * maximum_filter1d(density, 2 * _FRAYED_STEPS))
    return slice(*np.searchsorted(steps, [firm[0], firm[-1] + 1]))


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


def _is_beside(wall: Wall, places: Points) -> NDArray[np.bool_]:
    return np.asarray(np.abs(wall.local(places).real - wall.length_m / 2) < wall.length_m / 2)


def _is_flat(wall: Wall, own: Columns) -> bool:
    """By its normals or by its points: a plant or a curtain is by neither."""
    facing = np.average((own.facings / wall.direction).imag, weights=own.counts)
    rough_m = np.average(np.abs(wall.local(own.places).imag), weights=own.counts)
    return bool(facing > _FLAT or (facing > _NEARLY_FLAT and rough_m < _ROUGH_M))


def _top_m(wall: Wall, own: Columns) -> float:
    """The height that a length of it reaches, with surface below; 0 if it has no such length."""
    steps = _steps(wall, own.places)
    layers = np.zeros((steps.max() + 1, LAYERS), bool)
    np.logical_or.at(layers, steps, own.layers)
    layers = layers[layers.sum(axis=1) >= _TALL_LAYERS]
    reached = np.flatnonzero(layers.sum(axis=0) >= round(SHORTEST_M / _STEP_M))
    return float(LAYER_M * (reached[-1] + 0.5)) if len(reached) else 0.0


def _patches(wall: Wall, section: Section, members: Rows) -> Points:
    is_member = np.zeros(len(section.columns.counts), bool)
    is_member[members] = True
    own = np.flatnonzero(is_member[section.rows])
    places = section.places[own]
    return means(groups(_steps(wall, places) * LAYERS + section.layers[own]), places)


def _rear_m(offsets_m: Array) -> float:
    """Doors and boards stand proud of a wall, and may cover most of a short one."""
    return float(np.median(offsets_m[offsets_m < np.quantile(offsets_m, _BARE_SHARE) + _PROUD_M]))
