"""Seeded routes along the office's corridors, as lists of junctions."""

import itertools
import math
from collections import Counter

import numpy as np
from numpy.random import Generator

from elasticfusion_ros.simulation.office import CORRIDORS, TWINS, Junction

_LEGS = [*CORRIDORS, *(corridor[::-1] for corridor in CORRIDORS)]
_NEIGHBOURS = {here: [end for start, end in _LEGS if start == here] for here, _ in _LEGS}
_EAST_WING_X = 21  # without this, most short routes would circle the twins only


def short_tour(seed: int) -> list[Junction]:
    """About 100 m, with two loops or more, both twins, and stretches driven again each way."""
    random = np.random.default_rng(seed)
    while True:
        route = _wander(100, random)
        if _is_demanding(route):
            return route


def long_tour(seed: int) -> list[Junction]:
    """About 500 m, along every corridor."""
    random = np.random.default_rng(seed)
    while True:
        route = _wander(515, random)
        driven = set(map(frozenset, itertools.pairwise(route)))
        if len(driven) == len(CORRIDORS) and _is_demanding(route):
            return route


def through_the_twins(seed: int) -> list[Junction]:
    """West along one twin, back between them, and west along the other."""
    (_, first_y), (_, second_y) = (twin[0] for twin in (TWINS[::-1] if seed % 2 else TWINS))
    between_y = (first_y + second_y) / 2
    return [
        (10.8, first_y), (0, first_y), (0, between_y),
        (12, between_y), (12, second_y), (1.2, second_y),
    ]  # fmt: skip


def _wander(length_m: float, random: Generator) -> list[Junction]:
    """A random walk that makes no U-turn and prefers the legs that it has driven least."""
    route = list(_LEGS[random.integers(len(_LEGS))])
    driven, driven_m = Counter([(route[0], route[1])]), math.dist(*route)
    while driven_m < length_m:
        here = route[-1]
        ways = [end for end in _NEIGHBOURS[here] if end != route[-2]]
        route.append(min(ways, key=lambda end: driven[here, end] + 2 * random.random()))
        driven[here, route[-1]] += 1
        driven_m += math.dist(here, route[-1])
    return route


def _is_demanding(route: list[Junction]) -> bool:
    legs = list(itertools.pairwise(route))
    distinct = set(legs)
    loops = len(set(map(frozenset, legs))) - len(set(route)) + 1  # the graph's cycle rank
    return (
        loops >= 2
        and distinct.issuperset(TWINS)
        and len(distinct) < len(legs)
        and any(leg[::-1] in distinct for leg in legs)
        and max(x for x, _ in route) >= _EAST_WING_X
    )
