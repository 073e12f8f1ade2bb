"""Gibbs sampling of each surfel's normal, label and position, and their estimates (section 6)."""

from typing import Any

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Vector, dot, minus, plus, scaled, unit
from elasticfusion_ros.maps.directional.distributions import bingham_as_natural, draw_direction
from elasticfusion_ros.maps.directional.mixture import Clusters, draw_label, enrol, vote
from elasticfusion_ros.maps.directional.store import MAX_CLUSTERS, NONE, Surfels
from elasticfusion_ros.maps.directional.symmetric import (
    Symmetric,
    added,
    apply,
    diagonal,
    inverted,
    matrix,
    outer,
    root_times,
    set_vector,
    times,
    vector,
)

PLANARITY_M = 0.005  # sigma of equation 14
OBSERVED_CONCENTRATION = 100.0  # of equation 17
_REMEMBERED_SAMPLES = 20.0


def sweep(surfels: Surfels, chosen: Ints1, clusters: Clusters, random: np.random.Generator) -> None:
    """Sample the chosen surfels, one after another."""
    shape = len(chosen), 3
    chances = random.random(shape, np.float32), random.standard_normal(shape, np.float32)
    _sweep(surfels, chosen, clusters, *chances)


@inlined
def _is_coplanar(surfels: Surfels, surfel: Any, other: int) -> bool:
    """Whether equation 14 couples a surfel to a neighbour."""
    return bool(
        other != NONE and surfels[other].label == surfel.label and surfels[other].confidence > 0
    )


@inlined
def normal_posterior(surfels: Surfels, index: int, clusters: Clusters) -> Vector:
    """Equation 21: the natural parameter of a von Mises-Fisher distribution."""
    surfel, scatter = surfels[index], diagonal(f32(0))
    for other in surfel.neighbours:
        if _is_coplanar(surfels, surfel, other):
            offset = minus(vector(surfels[other].drawn_position), vector(surfel.drawn_position))
            scatter = added(scatter, outer(offset))
    observed = scaled(vector(surfel.normal_sum), f32(OBSERVED_CONCENTRATION))
    planar = bingham_as_natural(times(scatter, f32(PLANARITY_M**-2)), unit(observed))
    modes, label = clusters.modes, surfel.label
    mode = f32(modes[label, 0]), f32(modes[label, 1]), f32(modes[label, 2])
    return plus(plus(observed, planar), scaled(mode, f32(clusters.concentrations[label])))


@inlined
def position_posterior(surfels: Surfels, index: int) -> tuple[Vector, Symmetric]:
    """Equations 28 to 30: mean and covariance. Offsets from the observations keep float32 exact."""
    surfel, stiffness, pull = surfels[index], diagonal(f32(0)), (f32(0), f32(0), f32(0))
    observed, mine = vector(surfel.observed), vector(surfel.drawn_normal)
    for other in surfel.neighbours:
        if _is_coplanar(surfels, surfel, other):
            planes = added(outer(mine), outer(vector(surfels[other].drawn_normal)))
            offset = minus(vector(surfels[other].drawn_position), observed)
            stiffness, pull = added(stiffness, planes), plus(pull, apply(planes, offset))
    per_variance = f32(PLANARITY_M**-2)
    covariance = inverted(added(matrix(surfel.information), times(stiffness, per_variance)))
    return plus(observed, apply(covariance, scaled(pull, per_variance))), covariance


@inlined
def _estimate(surfel: Any, normal: Vector, position: Vector, covariance: Symmetric) -> None:
    """Equations 31 and 32, from each conditional's moments: a sample of it would only add noise."""
    surfel.weight = min(surfel.weight + f32(1), f32(_REMEMBERED_SAMPLES))
    share, surfel.draws = f32(1) / surfel.weight, min(surfel.draws + 1, 255)
    step, kept = minus(position, vector(surfel.position)), f32(1) - share
    earlier_m2 = surfel.variance_m2 + share * dot(step, normal) * dot(step, normal)
    surfel.variance_m2 = kept * earlier_m2 + share * dot(normal, apply(covariance, normal))
    set_vector(surfel.position, plus(vector(surfel.position), scaled(step, share)))
    mean = plus(scaled(vector(surfel.normal), kept), scaled(normal, share))
    set_vector(surfel.normal, unit(mean) if dot(mean, mean) > f32(1e-6) else normal)
    vote(surfel)


@kernel
def _sweep(
    surfels: Surfels, chosen: Ints1, clusters: Clusters, uniforms: Floats2, gaussians: Floats2
) -> None:
    odds = np.empty(MAX_CLUSTERS)
    for row, index in enumerate(chosen):
        surfel = surfels[index]
        if surfel.confidence <= 0:
            continue
        natural = normal_posterior(surfels, index, clusters)
        enrol(clusters, surfel, -1)
        set_vector(surfel.drawn_normal, draw_direction(natural, uniforms[row, 0], uniforms[row, 1]))
        draw_label(surfels, index, clusters, uniforms[row, 2], odds)
        mean, covariance = position_posterior(surfels, index)
        noise = gaussians[row, 0], gaussians[row, 1], gaussians[row, 2]
        set_vector(surfel.drawn_position, plus(mean, root_times(covariance, noise)))
        _estimate(surfel, unit(natural), mean, covariance)
