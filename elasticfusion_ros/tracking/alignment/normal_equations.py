"""One linearisation of the joint cost (Whelan et al., ElasticFusion, journal version, 3.1-3.3).

Source points are moved into the target's frame and projected into its image. The unknowns are a
twist applied on the left of `target_from_source`, and the gain and offset of the brightness.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.compute.lanes import blend
from elasticfusion_ros.core.compute.workers import Tickets, Workers, new_tickets, take_ticket
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    cross,
    depth_noise_m,
    dot,
    locate,
    move,
    rigid,
    rotate,
    scaled,
    surface_thickness_m,
)
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.tracking.alignment.levels import BLOCK, PointBlocks, SourceLevel, TargetLevel

MID_GREY = 128.0  # the gain turns about this, which keeps it apart from the offset
CAUCHY_SIGMAS = 2.0  # a residual of this many standard deviations has half the weight
NORMALS_AGREE = 0.7  # cosine
# Fainter slopes, in grey levels per pixel, are mostly vignetting, gloss and noise. Those go with
# the camera and would hold it back, so such pixels count for little.
FAINT_SLOPE = 2.0
_SHARED_FROM_BLOCKS = 32  # with fewer blocks, waking a second thread costs more than it saves

_GEOMETRIC, _PHOTOMETRIC = 7, 9  # columns: the unknowns, then the residual
_SEEN, _HIDDEN, _INLIER, _SQUARE, _GEOMETRIC_WEIGHT, _PHOTOMETRIC_WEIGHT, _TALLIES = range(7)
_FIRST_PHOTOMETRIC = _GEOMETRIC**2
_FIRST_TALLY = _FIRST_PHOTOMETRIC + _PHOTOMETRIC**2
SUMS = _FIRST_TALLY + _TALLIES  # of a block
_MATRIX = _PHOTOMETRIC**2
TOTALS = 2 * _MATRIX + _TALLIES  # of all blocks: the fields of `NormalEquations` in a row
GEOMETRIC_WEIGHT, PHOTOMETRIC_WEIGHT = TOTALS - 2, TOTALS - 1

_MOVED = ("x", "y", "z", "nx", "ny", "nz", "right", "down")
_FOUND = ("depth", "found_nx", "found_ny", "found_nz", "grey", "slope_u", "slope_v", "valid")
_SCRATCH = np.dtype(
    [
        ("pixel", "i4", BLOCK),
        *((name, "f4", BLOCK) for name in _MOVED + _FOUND),
        ("geometric", "f4", (_GEOMETRIC, BLOCK)),
        ("photometric", "f4", (_PHOTOMETRIC, BLOCK)),
        ("tallies", "f4", (_TALLIES, BLOCK)),
    ]
)


class Terms(NamedTuple):
    """How residuals are formed and weighed."""

    gate_m: float  # pairs whose depths differ by more are dropped
    depth_sigmas: float  # the geometric residual's standard deviation, in units of sensor noise
    grey_sigma: float  # the photometric residual's, in grey levels
    gain: float  # target grey = MID_GREY + gain * (source grey - MID_GREY) + offset
    offset: float
    colour_trust: float  # scales the photometric rows, but leaves their robust weights alone


class NormalEquations(NamedTuple):
    """Sums over all points. Each matrix is [J r]'[J r], robustly weighted and whitened."""

    joint: Array  # 9x9: twist, gain, offset, residual
    photometric: Array  # the same for the photometric term alone
    seen: float  # points that fell on a surface of the target
    hidden: float  # of those, the ones behind it
    inliers: float  # and the ones on it
    inlier_squares_m2: float
    geometric_weight: float  # the sums of the robust weights
    photometric_weight: float

    @classmethod
    def of(cls, totals: Array) -> "NormalEquations":
        """The matrices share their memory with `totals`."""
        matrices = totals[: 2 * _MATRIX].reshape(2, _PHOTOMETRIC, _PHOTOMETRIC)
        return cls(matrices[0], matrices[1], *totals[2 * _MATRIX :].tolist())

    def totals(self) -> Array:
        """The inverse of `of`."""
        return np.concatenate([self.joint.ravel(), self.photometric.ravel(), self[2:]])


def is_worth_sharing(source: SourceLevel) -> bool:
    """Whether its sums are long enough for several threads."""
    return len(source.blocks) >= _SHARED_FROM_BLOCKS


def linearise(
    source: SourceLevel,
    target: TargetLevel,
    target_from_source: Transform,
    terms: Terms,
    workers: Workers,
) -> NormalEquations:
    """The normal equations at the given estimate."""
    sums = np.empty((len(source.blocks), SUMS), np.float32)
    arguments = source.blocks, target.image, target.pinhole, target_from_source, terms, sums
    if is_worth_sharing(source):
        workers.share(_sum_blocks, *arguments)
    else:
        _sum_blocks(new_tickets(), *arguments)
    totals = np.empty(TOTALS)
    _add_up(sums, source.weight, totals)
    return NormalEquations.of(totals)


@inlined
def _move_points(points: Any, camera: Pinhole, motion: Rigid, s: Any) -> None:
    for i in range(BLOCK):
        point = move(motion, (points.x[i], points.y[i], points.z[i]))
        s.x[i], s.y[i], s.z[i] = point
        s.nx[i], s.ny[i], s.nz[i] = rotate(motion, (points.nx[i], points.ny[i], points.nz[i]))
        pixel, s.right[i], s.down[i] = locate(camera, point)
        s.pixel[i] = pixel if points.z[i] > f32(0) else i32(-1)


@inlined
def _look_up(image: Floats3, s: Any) -> None:
    """The only pass with random access."""
    for i in range(BLOCK):
        if s.pixel[i] < 0:
            s.valid[i] = f32(0)
        else:
            found = blend(image, s.pixel[i], s.right[i], s.down[i])
            s.depth[i], s.found_nx[i], s.found_ny[i], s.found_nz[i] = found[:4]
            s.grey[i], s.slope_u[i], s.slope_v[i], s.valid[i] = found[4:]


@inlined
def _cauchy(sigmas: float) -> float:
    return f32(1) / (f32(1) + sigmas * sigmas * f32(1 / (CAUCHY_SIGMAS * CAUCHY_SIGMAS)))


@inlined
def _geman_mcclure(sigmas: float) -> float:
    """Like Cauchy's weight, but far outliers add nothing, to the estimated spread either."""
    root = _cauchy(f32(0.6) * sigmas)
    return root * root


@inlined
def _point_to_plane_rows(points: Any, camera: Pinhole, terms: Terms, s: Any) -> None:
    """Equation 7. A dropped pair gets a zero row, not a branch."""
    for i in range(BLOCK):
        z, normal = max(s.z[i], f32(NEAREST_M)), (s.nx[i], s.ny[i], s.nz[i])
        point, gap_m = (s.x[i], s.y[i], z), z - s.depth[i]
        residual_m = dot(normal, point) * gap_m / z
        lever = cross(scaled(point, s.depth[i] / z), normal)

        seen = s.valid[i] > f32(0.999)
        near = seen & (abs(gap_m) < terms.gate_m + surface_thickness_m(camera, z))
        agreement = dot(normal, (s.found_nx[i], s.found_ny[i], s.found_nz[i]))
        paired = near & (agreement > f32(NORMALS_AGREE))
        noise_m = terms.depth_sigmas * depth_noise_m(camera, z)
        per_sigma = f32(1) / math.sqrt(noise_m * noise_m + points.variance_m2[i])
        weight = _cauchy(residual_m * per_sigma) if paired else f32(0)
        scale = math.sqrt(weight) * per_sigma
        s.geometric[0, i], s.geometric[1, i], s.geometric[2, i] = scaled(normal, scale)
        s.geometric[3, i], s.geometric[4, i], s.geometric[5, i] = scaled(lever, scale)
        s.geometric[6, i] = scale * residual_m

        inlier = near & (abs(residual_m) < surface_thickness_m(camera, z)) & (agreement > f32(0.3))
        s.valid[i] = f32(1) if near else f32(0)
        s.tallies[_SEEN, i] = f32(1) if seen else f32(0)
        s.tallies[_HIDDEN, i] = f32(1) if seen & (not near) & (gap_m > f32(0)) else f32(0)
        s.tallies[_INLIER, i] = f32(1) if inlier else f32(0)
        s.tallies[_SQUARE, i] = residual_m * residual_m if inlier else f32(0)
        s.tallies[_GEOMETRIC_WEIGHT, i] = weight


@inlined
def _photometric_rows(points: Any, camera: Pinhole, terms: Terms, s: Any) -> None:
    """Equation 8, with an affine change of brightness."""
    for i in range(BLOCK):
        point = s.x[i], s.y[i], max(s.z[i], f32(NEAREST_M))
        contrast = points.grey[i] - f32(MID_GREY)
        residual = s.grey[i] - (f32(MID_GREY) + terms.gain * contrast + terms.offset)
        per_z = f32(1) / point[2]
        by_x, by_y = s.slope_u[i] * camera.fx * per_z, s.slope_v[i] * camera.fy * per_z
        gradient = by_x, by_y, -(by_x * point[0] + by_y * point[1]) * per_z

        steepness = s.slope_u[i] * s.slope_u[i] + s.slope_v[i] * s.slope_v[i]
        texture = steepness / (steepness + f32(FAINT_SLOPE * FAINT_SLOPE))
        weight = s.valid[i] * texture * _geman_mcclure(residual / terms.grey_sigma)
        weight = weight if points.grey[i] >= f32(0) else f32(0)  # `MASKED_GREY`
        scale = math.sqrt(weight) * terms.colour_trust / terms.grey_sigma
        rows = s.photometric
        rows[0, i], rows[1, i], rows[2, i] = scaled(gradient, scale)
        rows[3, i], rows[4, i], rows[5, i] = scaled(cross(point, gradient), scale)
        rows[6, i], rows[7, i], rows[8, i] = -scale * contrast, -scale, scale * residual
        s.tallies[_PHOTOMETRIC_WEIGHT, i] = weight


@inlined
def _multiply_rows(rows: Floats2, sums: Floats2, block: int, first: int) -> None:
    size = len(rows)
    for j in range(size):
        for k in range(j + 1):
            product = f32(0)
            for i in range(BLOCK):
                product += rows[j, i] * rows[k, i]
            sums[block, first + j * size + k] = sums[block, first + k * size + j] = product


@inlined
def sum_blocks(
    tickets: Tickets,
    blocks: PointBlocks,
    image: Floats3,
    camera: Pinhole,
    target_from_source: Doubles2,
    terms: Terms,
    sums: Floats2,
) -> None:
    """Each block's share of the normal equations."""
    scratch, motion = np.zeros(1, _SCRATCH), rigid(target_from_source)
    while True:
        block = take_ticket(tickets)
        if block >= len(blocks):
            break
        s = scratch[0]
        _move_points(blocks[block], camera, motion, s)
        _look_up(image, s)
        _point_to_plane_rows(blocks[block], camera, terms, s)
        _photometric_rows(blocks[block], camera, terms, s)
        _multiply_rows(s.geometric, sums, block, 0)
        _multiply_rows(s.photometric, sums, block, _FIRST_PHOTOMETRIC)
        for tally in range(_TALLIES):
            total = f32(0)
            for i in range(BLOCK):
                total += s.tallies[tally, i]
            sums[block, _FIRST_TALLY + tally] = total


@inlined
def add_blocks(sums: Floats2, weight: float, totals: Doubles1) -> None:
    """Equation 9. Blocks are added in order and in float64, whichever thread summed each."""
    total = np.zeros(SUMS)
    for block in range(len(sums)):
        for i in range(SUMS):
            total[i] += sums[block, i]
    for i in range(_MATRIX):
        totals[i] = totals[_MATRIX + i] = weight * total[_FIRST_PHOTOMETRIC + i]
    for j in range(_GEOMETRIC):
        for k in range(_GEOMETRIC):
            row, column = j if j < 6 else _PHOTOMETRIC - 1, k if k < 6 else _PHOTOMETRIC - 1
            totals[row * _PHOTOMETRIC + column] += weight * total[j * _GEOMETRIC + k]
    for tally in range(_TALLIES):
        scale = weight if tally >= _GEOMETRIC_WEIGHT else f32(1)
        totals[2 * _MATRIX + tally] = scale * total[_FIRST_TALLY + tally]


@kernel
def _sum_blocks(
    tickets: Tickets,
    blocks: PointBlocks,
    image: Floats3,
    camera: Pinhole,
    target_from_source: Doubles2,
    terms: Terms,
    sums: Floats2,
) -> None:
    sum_blocks(tickets, blocks, image, camera, target_from_source, terms, sums)


@kernel
def _add_up(sums: Floats2, weight: float, totals: Doubles1) -> None:
    add_blocks(sums, weight, totals)
