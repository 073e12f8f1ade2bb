"""The iterations at one level of the pyramids.

`improve` is the whole of an iteration but for its sums. On the CPU `descend` loops over both in one
kernel, since Python would take as long as a coarse level does.
"""

import math
from typing import NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Pinhole
from elasticfusion_ros.tracking.alignment.gauss_newton import UNKNOWNS, step_by
from elasticfusion_ros.tracking.alignment.levels import PointBlocks
from elasticfusion_ros.tracking.alignment.normal_equations import (
    GEOMETRIC_WEIGHT,
    PHOTOMETRIC_WEIGHT,
    SUMS,
    Terms,
    add_blocks,
    sum_blocks,
)

# Each term's standard deviation follows its own residuals, within limits. So colour that is
# blurred or out of register loses weight by itself, and so does noisy depth.
_GREY_SIGMA_LIMITS, _DEPTH_SIGMAS_LIMITS = (1.0, 30.0), (0.1, 4.0)
_SIGMA_PER_WEIGHTED_RMS = 1.3  # robust weights hide this much of a Gaussian's spread
_MIN_FOR_SIGMAS = 50
_JOINT_SQUARES, _PHOTOMETRIC_SQUARES = (UNKNOWNS + 1) ** 2 - 1, 2 * (UNKNOWNS + 1) ** 2 - 1


class State(NamedTuple):
    """The arrays of an estimate, which the iterations change in place."""

    pose: Doubles2  # `target_from_source`
    departure: Doubles1  # of each unknown from its prior
    prior: Doubles1  # the information of each unknown
    sigmas: Doubles1  # of depth, in units of the sensor's noise, and of colour, in grey levels
    last_step: Doubles1


@inlined
def motion_px(length_m: float, angle_rad: float, focal_px: float) -> float:
    """About how far a motion shifts the image of a point 1.5 m away."""
    return (length_m / 1.5 + angle_rad) * focal_px


@inlined
def _rescaled(sigma: float, squares: float, weight: float, limits: tuple[float, float]) -> float:
    spread = _SIGMA_PER_WEIGHTED_RMS * math.sqrt(squares / weight)
    return min(max(sigma * spread, limits[0]), limits[1])


@inlined
def _reweigh(totals: Doubles1, colour_trust: float, sigmas: Doubles1) -> None:
    """Bring each term's standard deviation to what its residuals show."""
    if totals[GEOMETRIC_WEIGHT] >= _MIN_FOR_SIGMAS:
        photometric = totals[_PHOTOMETRIC_SQUARES]
        geometric = max(totals[_JOINT_SQUARES] - photometric, 0.0)
        sigmas[0] = _rescaled(sigmas[0], geometric, totals[GEOMETRIC_WEIGHT], _DEPTH_SIGMAS_LIMITS)
        if photometric > 0:
            weight = totals[PHOTOMETRIC_WEIGHT]
            sigmas[1] = _rescaled(sigmas[1] / colour_trust, photometric, weight, _GREY_SIGMA_LIMITS)


@inlined
def _improve(totals: Doubles1, focal_px: float, colour_trust: float, state: State) -> float:
    joint = totals[: _JOINT_SQUARES + 1].reshape(UNKNOWNS + 1, UNKNOWNS + 1)
    length_m, angle_rad = step_by(joint, state.prior, state.last_step, state.departure, state.pose)
    _reweigh(totals, colour_trust, state.sigmas)
    return motion_px(length_m, angle_rad, focal_px)


@kernel
def improve(totals: Doubles1, focal_px: float, colour_trust: float, state: State) -> float:
    """Step by the normal equations, weigh the terms anew, and say by how many pixels it moved."""
    return _improve(totals, focal_px, colour_trust, state)


@kernel
def descend(
    blocks: PointBlocks,
    weight: float,
    image: Floats3,
    camera: Pinhole,
    gate_m: float,
    colour_trust: float,
    iterations: int,
    converged_px: float,
    state: State,
    totals: Doubles1,
) -> None:
    """Iterate until a step is shorter than `converged_px`. `totals` gets the last equations."""
    sums, tickets = np.empty((len(blocks), SUMS), np.float32), np.empty(1, np.int64)
    for _ in range(iterations):
        sigmas = f32(state.sigmas[0]), f32(state.sigmas[1])
        gain, offset = f32(1 + state.departure[6]), f32(state.departure[7])
        terms = Terms(gate_m, sigmas[0], sigmas[1], gain, offset, colour_trust)
        tickets[0] = 0
        sum_blocks(tickets, blocks, image, camera, state.pose, terms, sums)
        add_blocks(sums, weight, totals)
        if _improve(totals, camera.fx, colour_trust, state) < converged_px:
            break
