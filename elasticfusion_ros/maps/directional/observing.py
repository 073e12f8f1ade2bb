"""Adds a view's observations to each surfel's sufficient statistics (section 5.1)."""

from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel, narrowed
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    Rigid,
    Vector,
    as_rigid,
    cross,
    depth_noise_m,
    dot,
    minus,
    move,
    plus,
    rotate,
    scaled,
    unit,
)
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.maps.directional.births import EDGE_GAP_PX, PLAIN_GAP_PX
from elasticfusion_ros.maps.directional.observation import MATCHED, SEEN_THROUGH, Observations
from elasticfusion_ros.maps.directional.store import NONE, Surfels
from elasticfusion_ros.maps.directional.symmetric import (
    Symmetric,
    added,
    apply,
    diagonal,
    inverted,
    matrix,
    outer,
    set_matrix,
    set_vector,
    times,
    vector,
)

# A sensor repeats its errors, so more views than this add no certainty; older ones fade.
REMEMBERED_VIEWS = 30.0
LATERAL_NOISE_PX = 0.5
_SEEN_THROUGH_VIEWS = 4.0  # of confidence, that one such view takes away
_MIN_CONFIDENCE = 1e-3
_MIN_COLOUR_SHARE = 0.2  # with less, a mean of bytes would stall


class ViewContext(NamedTuple):
    """The pose, uncertainty and time of a view, as a kernel's argument."""

    map_from_camera: Rigid
    pose_errors: Floats2  # twists along the map's axes, whose squares add up to the covariance
    camera: Pinhole
    now_s: float
    edge_gradient: float


def occasion_of(
    map_from_camera: Transform, covariance: Array, camera: Pinhole, *numbers: float
) -> ViewContext:
    """`covariance` is the pose's, along the camera's axes; the numbers are the other fields."""
    variances, axes = np.linalg.eigh(covariance)
    twists = (axes * np.sqrt(variances.clip(0))).T.reshape(6, 2, 3) @ map_from_camera[:3, :3].T
    errors = np.ascontiguousarray(twists.reshape(6, 6), np.float32)
    return ViewContext(as_rigid(map_from_camera), errors, camera, *narrowed(numbers))


@inlined
def observation_covariance(point: Vector, at: ViewContext) -> Symmetric:
    """Equation 16, along the map's axes, for a point in the camera's frame."""
    lever, z = rotate(at.map_from_camera, point), point[2]
    lateral_m = f32(LATERAL_NOISE_PX) * z / at.camera.fx
    total = added(
        diagonal(lateral_m * lateral_m), outer(scaled(lever, depth_noise_m(at.camera, z) / z))
    )
    e = at.pose_errors
    for k in range(6):
        shift = plus((e[k, 0], e[k, 1], e[k, 2]), cross((e[k, 3], e[k, 4], e[k, 5]), lever))
        total = added(total, outer(shift))
    return total


@inlined
def _radius_m(seen: Any, at: ViewContext) -> float:
    """About the distance between surfels, in such a place and from so far."""
    gap_px = EDGE_GAP_PX + 1 if seen.gradient >= at.edge_gradient else PLAIN_GAP_PX
    return f32(f32(gap_px) * seen.point[2] / at.camera.fx)


@kernel
def found_surfels(surfels: Surfels, births: Observations, at: ViewContext) -> None:
    """Fill new records from their first observations. They have no label yet."""
    for seen in births:
        surfel, point = surfels[seen.surfel], move(at.map_from_camera, vector(seen.point))
        normal = rotate(at.map_from_camera, vector(seen.normal))
        covariance = observation_covariance(vector(seen.point), at)
        for axis in range(3):
            surfel.position[axis] = surfel.drawn_position[axis] = point[axis]
            surfel.observed[axis] = surfel.first_position[axis] = point[axis]
            surfel.normal[axis] = surfel.drawn_normal[axis] = normal[axis]
            surfel.normal_sum[axis], surfel.colour[axis] = normal[axis], seen.colour[axis]
        surfel.variance_m2 = dot(normal, apply(covariance, normal))
        set_matrix(surfel.information, inverted(covariance))
        surfel.neighbours[:], surfel.likeliest[:], surfel.label = NONE, NONE, NONE
        surfel.radius_m, surfel.confidence = _radius_m(seen, at), f32(1)
        surfel.born_s = surfel.seen_s = at.now_s


@inlined
def _observe_surface(surfel: Any, seen: Any, at: ViewContext) -> None:
    """Equations 15 and 17."""
    kept = f32(1) if surfel.confidence < f32(REMEMBERED_VIEWS) else f32(1 - 1 / REMEMBERED_VIEWS)
    new = inverted(observation_covariance(vector(seen.point), at))
    information = added(times(matrix(surfel.information), kept), new)
    covariance, before = inverted(information), vector(surfel.observed)
    surprise = minus(move(at.map_from_camera, vector(seen.point)), before)
    set_vector(surfel.observed, plus(before, apply(covariance, apply(new, surprise))))
    set_matrix(surfel.information, information)
    normal = rotate(at.map_from_camera, vector(seen.normal))
    set_vector(surfel.normal_sum, plus(scaled(vector(surfel.normal_sum), kept), normal))
    # Earlier samples are of a posterior that knew less, so they count for less.
    news = (new[0] + new[3] + new[5]) / (information[0] + information[3] + information[5])
    surfel.weight *= (f32(1) - news) * (f32(1) - news)
    if surfel.draws == 0:
        set_vector(surfel.position, vector(surfel.observed))
        set_vector(surfel.normal, unit(vector(surfel.normal_sum)))
        surfel.variance_m2 = dot(normal, apply(covariance, normal))


@inlined
def _observe_colour(surfel: Any, seen: Any) -> None:
    share = max(f32(1) / surfel.confidence, f32(_MIN_COLOUR_SHARE))
    for channel in range(3):
        old = f32(surfel.colour[channel])
        surfel.colour[channel] = old + share * (seen.colour[channel] - old) + f32(0.5)


@kernel
def observe(surfels: Surfels, observations: Observations, at: ViewContext, coloured: bool) -> None:
    """Add each match to its surfel, and take confidence from those that were seen through."""
    for seen in observations:
        surfel = surfels[seen.surfel]
        if seen.verdict == SEEN_THROUGH:
            left = surfel.confidence - f32(_SEEN_THROUGH_VIEWS)
            surfel.confidence = max(left, f32(_MIN_CONFIDENCE))
        elif seen.verdict == MATCHED:
            _observe_surface(surfel, seen, at)
            surfel.confidence = min(surfel.confidence + f32(1), f32(REMEMBERED_VIEWS))
            if coloured:
                _observe_colour(surfel, seen)
            radius_m = min(surfel.radius_m, f32(PLAIN_GAP_PX) * seen.point[2] / at.camera.fx)
            surfel.radius_m, surfel.seen_s = radius_m, at.now_s
