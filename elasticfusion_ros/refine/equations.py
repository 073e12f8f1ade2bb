"""Normal equations of views that see the same landmarks.

The cost is that of Schöps et al., BAD SLAM, section 3: each landmark's distance from each view's
surface, and its intensity there. The first row and column of a system are the residual's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.calibration import BIAS_NODES, PLACES
from elasticfusion_ros.core.compute.arrays import Doubles2, Floats1, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel
from elasticfusion_ros.core.geometry.projection import (
    Rigid,
    as_rigid,
    cross,
    dot,
    move,
    plus,
    rotate,
    scaled,
    vector,
)
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.refine.landmarks import Landmarks, Sightings
from elasticfusion_ros.refine.raw_view import Eye, RawView, find, flow, on_bias_grid, row_time

# Neighbouring landmarks share their errors, and several hosts use each view: so many count as one.
CORRELATED = 30.0
_CAUCHY_SIGMAS = 2.0
_LEAST_SIGMAS = 0.15
_MAX_GAIN = 3.0
_MIN_FOR_COLOUR = 20  # landmarks, to find a view's gain and offset
_MAX_MISFIT = 0.6  # of the spread of intensity; unrelated images have 1.4
_TINY = 1e-9


class Term(NamedTuple):
    """One kind of residual, of (views, landmarks). A weight is one over a variance, or 0."""

    residuals: Floats2
    weights: Floats2
    by_height: Floats2  # the derivative by the landmark's rise along its normal


@dataclass(frozen=True)
class Columns:
    """Where a view's unknowns begin in a system. With no `calibration`, that is taken as known."""

    pose: int
    calibration: int | None = None


def exposed_alike(greys: Floats2, weights: Floats2, wanted: Floats2) -> tuple[Floats2, Floats2]:
    """Each row with the gain and offset that give it the mean and spread of `wanted`; its weights.

    Landmarks with no wanted intensity lose their weight, as do rows that are sparse or unlike it.
    """
    used = (weights > 0) & (wanted > 0)
    count = used.sum(axis=1, keepdims=True, dtype=np.float32)
    share = used / count.clip(1)
    means = [(share * each).sum(axis=1, keepdims=True) for each in (greys, wanted)]
    own, theirs = greys - means[0], wanted - means[1]
    spreads = [(share * np.abs(each)).sum(axis=1, keepdims=True) + 1 for each in (own, theirs)]
    gains = (spreads[1] / spreads[0]).clip(1 / _MAX_GAIN, _MAX_GAIN)
    misfits = (share * np.abs(gains * own - theirs)).sum(axis=1, keepdims=True)
    is_alike = (count >= _MIN_FOR_COLOUR) & (misfits < _MAX_MISFIT * spreads[1])
    return gains * own + means[1], weights * used * is_alike


def robust(residuals: Floats2, weights: Floats2) -> Floats2:
    """Cauchy's weights, at each row's own scale: a blurred or noisy view counts for less."""
    sigmas, count = np.abs(residuals) * weights, np.count_nonzero(weights, axis=1)[:, None]
    per_count, scale = (1 / count.clip(1)).astype(np.float32), np.float32(np.inf)
    for _ in range(3):
        scale = 1.4 * per_count * np.minimum(sigmas, 2 * scale).sum(axis=1, keepdims=True)
    scale = np.maximum(scale, np.float32(_LEAST_SIGMAS))
    return np.asarray(weights**2 / (scale**2 + (sigmas / _CAUCHY_SIGMAS) ** 2) / CORRELATED)


def consensus(values: Floats2, weights: Floats2) -> tuple[Floats1, Floats2, Floats2]:
    """Each landmark's robust mean; each view's error as it would be without that view; weights."""
    count = np.count_nonzero(weights, axis=0).astype(np.float32)
    weights, shares = weights * (count > 1), weights**2
    mean = (shares * values).sum(axis=0) / (shares.sum(axis=0) + _TINY)
    shares = shares / (1 + (weights * (values - mean) / _CAUCHY_SIGMAS) ** 2)
    mean = (shares * values).sum(axis=0) / (shares.sum(axis=0) + _TINY)
    return mean, (values - mean) * np.sqrt(count / (count - 1).clip(1)), weights


def joint_terms(seen: Sightings) -> tuple[Term, Term, Floats1]:
    """Those of depth and of colour, where the first view is the host; and each mean intensity."""
    _, errors_m, weights = consensus(seen.distances_m, seen.depth_weights)
    depth = Term(seen.distances_m, robust(errors_m, weights), np.ones_like(weights))
    greys, weights = exposed_alike(seen.greys, seen.grey_weights, seen.greys[:1])
    mean, errors, weights = consensus(greys, weights)
    return depth, Term(greys - mean, robust(errors, weights), seen.parallaxes), mean


def joint_system(
    landmarks: Landmarks,
    views: list[tuple[RawView, Transform, Columns]],
    terms: tuple[Term, Term],
    size: int,
) -> tuple[Array, Array]:
    """The system, with each landmark's height and intensity eliminated; and the best heights.

    All is summed in doubles: a long corridor bends too easily for the rounding of floats.
    """
    count = len(landmarks.positions)
    system, couplings = np.zeros((size, size)), np.zeros((2, count, size))
    for row, (view, camera_from_host, columns) in enumerate(views):
        add_view(system, couplings, landmarks, view, camera_from_host, columns, terms, row)
    depth, colour = (Term._make(each.astype(np.float64) for each in term) for term in terms)
    by_height, by_grey = couplings
    greys = colour.weights.sum(axis=0) + _TINY
    mixed = (colour.weights * colour.by_height).sum(axis=0)
    heights = (depth.weights + colour.weights * colour.by_height**2).sum(axis=0) + _TINY
    heights = np.maximum(heights - mixed**2 / greys, _TINY)
    by_height -= (mixed / greys)[:, None] * by_grey
    rises_m = -by_height[:, 0] / heights
    system = symmetric(system)
    for coupling, stiffness in ((by_height, heights), (by_grey, greys)):
        used = np.flatnonzero(np.diag(system) if coupling is by_height else by_grey.any(axis=0))
        part = coupling.take(used, axis=1) / np.sqrt(stiffness)[:, None]
        system[np.ix_(used, used)] -= part.T @ part
    return system, rises_m


def add_view(
    system: Array,
    couplings: Any,
    landmarks: Landmarks,
    view: RawView,
    camera_from_host: Transform,
    columns: Columns,
    terms: tuple[Term, Term],
    row: int,
) -> None:
    """Add a row of the terms to a system that is yet to be made `symmetric`."""
    for is_colour, eye, term, places in zip((False, True), view.eyes, terms, PLACES, strict=True):
        places = np.zeros(0, int) if columns.calibration is None else columns.calibration + places
        unknowns = np.concatenate([[0], columns.pose + np.arange(6), places]).astype(np.int32)
        rows = np.array([*(each[row] for each in term)], np.float32)
        pose = as_rigid(camera_from_host)
        _add(eye, pose, landmarks, is_colour, rows, unknowns, system, couplings[0], couplings[1])


def symmetric(system: Array) -> Array:
    """The kernel adds each product on one side of the diagonal."""
    return np.asarray(system + system.T - np.diag(np.diag(system)))


@kernel
def _add(
    eye: Eye,
    camera_from_host: Rigid,
    landmarks: Landmarks,
    is_colour: bool,
    term: Floats2,
    unknowns: Ints1,
    system: Doubles2,
    by_height: Doubles2,
    by_grey: Doubles2,
) -> None:
    """`unknowns` are the columns of the residual, the pose and then those of `PLACES`, if any."""
    values, columns = np.zeros(20), np.zeros(20, np.uint32)
    columns[: len(unknowns)] = unknowns
    lens, is_calibrating = eye.lens, len(unknowns) > 7
    used = 7 if not is_calibrating else 17 if is_colour else 20
    for i in range(term.shape[1]):
        residual, weight, parallax = term[0, i], term[1, i], term[2, i]
        if weight == 0:
            continue
        point = move(camera_from_host, vector(landmarks.positions, i))
        along = scaled(vector(landmarks.slopes, i), f32(is_colour))
        # How the residual changes as the point moves in the camera's frame.
        by_point = plus(along, scaled(vector(landmarks.normals, i), parallax))
        by_point = rotate(camera_from_host, by_point)
        by_turn = cross(by_point, point)
        values[0] = residual
        for k in range(3):
            values[1 + k], values[4 + k], values[10 + k] = -by_point[k], by_turn[k], -by_point[k]
        if is_calibrating:
            _, u, v, seen = find(eye, point)
            z = seen[2]
            square = (seen[0] * seen[0] + seen[1] * seen[1]) / (z * z)
            bent = f32(1) + square * (lens.k1 + square * lens.k2)
            outward = (by_point[0] * seen[0] + by_point[1] * seen[1]) / bent
            by_time, stretch = dot(by_point, flow(eye, point)), lens.zoom * bent
            values[7], values[13] = outward * bent / lens.zoom, outward * square
            values[8], values[9] = z * by_point[0] / stretch, z * by_point[1] / stretch
            values[14], values[15] = outward * square * square, by_time * row_time(eye, v)
            values[16] = by_time
            if not is_colour:
                node, right, down = on_bias_grid(eye.camera, BIAS_NODES, max(u, 0), max(v, 0))
                for k in range(4):
                    share = (right if k % 2 else 1 - right) * (down if k // 2 else 1 - down)
                    values[16 + k] = share * z * dot(by_point, seen)
                    columns[16 + k] = unknowns[16] + i32(node) + k % 2 + k // 2 * BIAS_NODES[1]
        for j in range(used):
            weighted, sums = weight * values[j], system[columns[j]]
            for k in range(j + 1):
                sums[columns[k]] += weighted * values[k]
            if len(by_height):
                by_height[i, columns[j]] += weighted * parallax
                by_grey[i, columns[j]] += weighted * is_colour
