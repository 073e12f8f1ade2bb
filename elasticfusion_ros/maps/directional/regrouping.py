"""Moves of many labels at once, each made only if it raises the mixture's posterior.

Sampling one label at a time would hardly ever part two walls that began in one wide cluster, or
unite two clusters of one direction: the neighbours of each surfel hold it where it is.
"""

import math
from typing import Any

import numpy as np

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Vector, dot, minus, plus, unit
from elasticfusion_ros.maps.directional.distributions import log_evidence
from elasticfusion_ros.maps.directional.mixture import (
    ALPHA,
    MAX_CONCENTRATION,
    Clusters,
    enrol,
    fit_cluster,
    free_label,
    length_of,
    vote,
)
from elasticfusion_ros.maps.directional.store import LIKELIEST, MAX_CLUSTERS, NONE, Store, Surfels
from elasticfusion_ros.maps.directional.symmetric import vector

_SPLITS = 3  # that are tried for each view
_CONE = math.cos(math.radians(10))
_MIN_TO_SPLIT = 12
_MERGING_CONE = math.cos(math.radians(45))


def regroup(store: Store, in_view: Ints1, clusters: Clusters, random: np.random.Generator) -> None:
    """Try some splits among the surfels in view, make the best merger, and free empty labels."""
    surfels = store.surfels
    if len(in_view):
        # Seeds are wanted where the mixture fits badly, and a wide cluster fits nothing well.
        seeds = random.choice(in_view, 8 * _SPLITS)
        widths = clusters.concentrations[surfels["label"][seeds]]
        for seed in (seeds[0], *seeds[np.argsort(widths, kind="stable")[: _SPLITS - 1]]):
            _split(surfels, in_view, clusters, seed)
    kept, merged = _best_merger(clusters)
    if kept != NONE:
        _retire(store, clusters, merged, kept)
    for label in np.flatnonzero((clusters.counts == 0) & (clusters.concentrations > 0)).tolist():
        _retire(store, clusters, label, NONE)


def _retire(store: Store, clusters: Clusters, label: int, heir: int) -> None:
    """Free a label. Its members go to `heir`, and votes for it to each voter's own label."""
    for piece in store.pieces():
        _relabel(piece, clusters, label, heir)
    _free(clusters, label, heir)


@inlined
def _score(count: float, total: Vector) -> float:
    """A cluster's factor in the posterior of the partition, as a logarithm."""
    if count < 0.5:
        return 0.0
    evidence = log_evidence(count, length_of(total), MAX_CONCENTRATION)
    return math.log(ALPHA) + math.lgamma(count) + evidence


@inlined
def _gain(clusters: Clusters, label: int, count: float, total: Vector) -> float:
    """What it adds to the score if normals of this count and sum join a cluster."""
    had, before = clusters.counts[label], vector(clusters.sums[label])
    return _score(had + count, plus(before, total)) - _score(had, before)


@inlined
def _in_cone(surfel: Any, label: int, axis: Vector) -> bool:
    return bool(surfel.label == label and dot(vector(surfel.drawn_normal), axis) > f32(_CONE))


@kernel
def _split(surfels: Surfels, among: Ints1, clusters: Clusters, seed: int) -> None:
    """Move the members of the seed's cluster that face its way to a better one, new or old."""
    label, axis, zero = surfels[seed].label, vector(surfels[seed].normal), (0.0, 0.0, 0.0)
    count, total = 0.0, zero
    for shift in range(3):
        if shift:
            axis = unit((f32(total[0]), f32(total[1]), f32(total[2])))
        count, total = 0.0, zero
        for index in among:
            if _in_cone(surfels[index], label, axis):
                count, total = count + 1, plus(total, vector(surfels[index].drawn_normal))
        if count < _MIN_TO_SPLIT:
            return
    best, needed, free = (
        NONE,
        -_gain(clusters, label, -count, minus(zero, total)) + 1,
        free_label(clusters),
    )
    for other in range(MAX_CLUSTERS):
        if other != label and (clusters.counts[other] > 0 or other == free):
            gain = _gain(clusters, other, count, total)
            best, needed = (other, gain) if gain > needed else (best, needed)
    if best == NONE:
        return
    for index in among:
        surfel = surfels[index]
        if _in_cone(surfel, label, axis):
            enrol(clusters, surfel, -1)
            surfel.label, surfel.votes[:] = best, 0
            enrol(clusters, surfel, 1)
            vote(surfel)
    fit_cluster(clusters, best)
    fit_cluster(clusters, label)


@kernel
def _best_merger(clusters: Clusters) -> tuple[int, int]:
    """The two labels whose merger raises the posterior most, or NONE twice."""
    best, kept, merged = 0.0, NONE, NONE
    for one in range(MAX_CLUSTERS):
        count, total = clusters.counts[one], vector(clusters.sums[one])
        for other in range(one if count > 0 else 0):
            cosine = dot(vector(clusters.modes[one]), vector(clusters.modes[other]))
            if clusters.counts[other] > 0 and cosine > _MERGING_CONE:
                gain = _gain(clusters, other, count, total) - _score(count, total)
                if gain > best:
                    best, kept, merged = gain, other, one
    return kept, merged


@kernel
def _relabel(surfels: Surfels, clusters: Clusters, label: int, heir: int) -> None:
    for surfel in surfels:
        if surfel.label == label and surfel.confidence > 0:
            surfel.label = heir
            enrol(clusters, surfel, 1)
        for rank in range(LIKELIEST):
            if surfel.likeliest[rank] == label:
                surfel.likeliest[rank] = surfel.label


@kernel
def _free(clusters: Clusters, label: int, heir: int) -> None:
    clusters.counts[label], clusters.sums[label], clusters.concentrations[label] = 0, 0, 0
    if heir != NONE:
        fit_cluster(clusters, heir)
