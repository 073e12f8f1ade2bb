"""The Dirichlet-process mixture over normals: its clusters, and the surfels' labels (section 4)."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Vector, dot, scaled
from elasticfusion_ros.maps.directional.distributions import (
    draw_concentration,
    draw_direction,
    likely_concentration,
    log_peak,
)
from elasticfusion_ros.maps.directional.store import LIKELIEST, MAX_CLUSTERS, NONE, Surfels
from elasticfusion_ros.maps.directional.symmetric import set_vector, vector

ALPHA = 0.1  # the Dirichlet process's concentration
SMOOTHNESS = 0.4  # lambda of equation 13
# The prior's upper limit: sensors warp a wall by a degree or two, and it is still one direction.
MAX_CONCENTRATION = 1000.0
_SLICE_TRIES = 32
_MAX_VOTES = 16  # then all are halved, so that a surfel's label can still change
_NEGLIGIBLE = -40.0  # a log density


class Clusters(NamedTuple):
    """One row for each label. A concentration of 0 marks a label that nothing refers to."""

    counts: Doubles1
    sums: Doubles2  # of the members' drawn normals
    modes: Doubles2
    concentrations: Doubles1
    log_peaks: Doubles1


def no_clusters() -> Clusters:
    """The mixture of an empty map."""
    counts, concentrations, log_peaks = np.zeros((3, MAX_CLUSTERS))
    sums, modes = np.zeros((2, MAX_CLUSTERS, 3))
    return Clusters(counts, sums, modes, concentrations, log_peaks)


def recount(clusters: Clusters, pieces: Iterable[Surfels]) -> None:
    """Take the counts and sums afresh from all the surfels."""
    clusters.counts[:], clusters.sums[:] = 0, 0
    for piece in pieces:
        _enrol_living(clusters, piece)


def draw_clusters(
    clusters: Clusters, random: np.random.Generator, max_concentration: float = MAX_CONCENTRATION
) -> None:
    """Equation 24: each cluster's concentration, and then its mode."""
    used = np.flatnonzero(clusters.counts).astype(np.int32)
    _draw_clusters(clusters, used, max_concentration, random.random((len(used), _SLICE_TRIES + 2)))


@inlined
def length_of(total: Vector) -> float:
    return math.sqrt(dot(total, total))


@inlined
def _set_cluster(clusters: Clusters, label: int, concentration: float, mode: Vector) -> None:
    clusters.concentrations[label] = concentration
    clusters.log_peaks[label] = log_peak(concentration)
    set_vector(clusters.modes[label], mode)


@inlined
def fit_cluster(clusters: Clusters, label: int) -> None:
    """Set a cluster's parameters to their likeliest, after many of its members have changed."""
    total = vector(clusters.sums[label])
    length = max(length_of(total), 1e-9)
    concentration = likely_concentration(clusters.counts[label], length, MAX_CONCENTRATION)
    _set_cluster(clusters, label, concentration, scaled(total, 1 / length))


@kernel
def _draw_clusters(
    clusters: Clusters, used: Ints1, max_concentration: float, uniforms: Doubles2
) -> None:
    for row, label in enumerate(used):
        total, chance = vector(clusters.sums[label]), uniforms[row]
        old, count = clusters.concentrations[label], clusters.counts[label]
        new = draw_concentration(
            old, count, length_of(total), np.float64(max_concentration), chance[2:]
        )
        natural = f32(new * total[0]), f32(new * total[1]), f32(new * total[2])
        _set_cluster(clusters, label, new, draw_direction(natural, f32(chance[0]), f32(chance[1])))


@inlined
def enrol(clusters: Clusters, surfel: Any, change: int) -> None:
    """Add a surfel to its cluster's statistics, or with -1 take it out."""
    clusters.counts[surfel.label] += change
    for axis in range(3):
        clusters.sums[surfel.label, axis] += change * surfel.drawn_normal[axis]


@kernel
def _enrol_living(clusters: Clusters, surfels: Surfels) -> None:
    for surfel in surfels:
        if surfel.confidence > 0:
            enrol(clusters, surfel, 1)


@inlined
def free_label(clusters: Clusters) -> int:
    for label in range(MAX_CLUSTERS):
        if clusters.concentrations[label] == 0:
            return label
    return NONE


@inlined
def draw_label(surfels: Surfels, index: int, clusters: Clusters, uniform: float, odds: Any) -> None:
    """Equation 22, for a surfel that is in no cluster's statistics; it is enrolled.

    `odds` is scratch, with a place for each label.
    """
    surfel, counts, modes = surfels[index], clusters.counts, clusters.modes
    odds[:] = 0
    for other in surfel.neighbours:
        if other != NONE and surfels[other].confidence > 0:
            odds[surfels[other].label] += SMOOTHNESS
    normal, total, chosen = vector(surfel.drawn_normal), 0.0, NONE
    for label in range(MAX_CLUSTERS):
        if counts[label] > 0:
            cosine = dot(normal, (modes[label, 0], modes[label, 1], modes[label, 2]))
            density = clusters.log_peaks[label] + clusters.concentrations[label] * (cosine - 1)
            total += counts[label] * math.exp(max(density, _NEGLIGIBLE) + odds[label])
            chosen = label
        odds[label] = total
    mark = uniform * (total + ALPHA)
    if mark >= total and free_label(clusters) != NONE:
        surfel.label = free_label(clusters)
        enrol(clusters, surfel, 1)
        fit_cluster(clusters, surfel.label)
        return
    mark = mark if mark < total else total * (mark - total) / ALPHA
    for label in range(MAX_CLUSTERS):
        if odds[label] > mark:
            chosen = label
            break
    surfel.label = max(chosen, 0)
    enrol(clusters, surfel, 1)


@inlined
def vote(surfel: Any) -> None:
    """Count a surfel's label among its likeliest; a new one replaces the last (section 6.1)."""
    labels, votes, rank = surfel.likeliest, surfel.votes, 0
    while rank < LIKELIEST - 1 and labels[rank] != surfel.label:
        rank += 1
    count = votes[rank] + 1 if labels[rank] == surfel.label else 1
    while rank > 0 and votes[rank - 1] <= count:
        labels[rank], votes[rank] = labels[rank - 1], votes[rank - 1]
        rank -= 1
    labels[rank], votes[rank] = surfel.label, count
    if count >= _MAX_VOTES:
        for rank in range(LIKELIEST):
            votes[rank] //= 2


@kernel
def label_newborn(surfels: Surfels, fresh: Ints1, clusters: Clusters, uniforms: Doubles1) -> None:
    """Give each new surfel a label, drawn by its first normal."""
    odds = np.empty(MAX_CLUSTERS)
    for row, index in enumerate(fresh):
        draw_label(surfels, index, clusters, uniforms[row], odds)
        vote(surfels[index])


@kernel
def remove(surfels: Surfels, doomed: Ints1, clusters: Clusters) -> None:
    """Take living surfels out of the map."""
    for index in doomed:
        enrol(clusters, surfels[index], -1)
        surfels[index].confidence = 0
