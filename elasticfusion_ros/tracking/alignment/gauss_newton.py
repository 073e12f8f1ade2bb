"""One Gauss-Newton step (equations 10 to 12).

NumPy would spend longer on these few numbers than the kernel spends on a coarse level.
"""

import math

import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2
from elasticfusion_ros.core.compute.kernels import inlined, kernel

UNKNOWNS = 8  # a twist, the gain and the offset
_SAME_DIRECTION = 0.8  # cosine
_MAX_STRETCH = 4.0


@inlined
def _eliminate(system: Doubles2) -> None:
    """Gauss-Jordan, in place: the last column becomes the solution. Positive definite only."""
    for pivot in range(UNKNOWNS):
        for row in range(UNKNOWNS):
            share = 0.0 if row == pivot else system[row, pivot] / system[pivot, pivot]
            for column in range(pivot, UNKNOWNS + 1):
                system[row, column] -= share * system[pivot, column]
    for row in range(UNKNOWNS):
        system[row, UNKNOWNS] /= system[row, row]


@inlined
def _move_by(step: Doubles1, transform: Doubles2) -> None:
    """`transform = from_twist(step) @ transform`, by Rodrigues' formula."""
    wx, wy, wz = step[3], step[4], step[5]
    angle = math.sqrt(wx * wx + wy * wy + wz * wz) + 1e-12
    first, second = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for column in range(4):
        x, y, z = transform[0, column], transform[1, column], transform[2, column]
        ax, ay, az = wy * z - wz * y, wz * x - wx * z, wx * y - wy * x
        transform[0, column] += first * ax + second * (wy * az - wz * ay)
        transform[1, column] += first * ay + second * (wz * ax - wx * az)
        transform[2, column] += first * az + second * (wx * ay - wy * ax)
    for axis in range(3):
        transform[axis, 3] += step[axis]


@inlined
def _extrapolation(step: Doubles1, last_step: Doubles1) -> float:
    """The sum of the series that two steps in one direction begin (Aitken), over the second.

    Robust weights and noisy slopes make the Hessian too stiff, so plain steps only creep along a
    shallow valley, such as an orbit of a near object, and would stop short of its bottom.
    """
    both = now = before = 1e-30
    for i in range(6):
        both += step[i] * last_step[i]
        now += step[i] * step[i]
        before += last_step[i] * last_step[i]
    if both < _SAME_DIRECTION * math.sqrt(now * before):
        return 1.0
    return 1 / max(1 - both / before, 1 / _MAX_STRETCH)


@inlined
def step_by(
    system: Doubles2,
    prior_information: Doubles1,
    last_step: Doubles1,
    departure: Doubles1,
    transform: Doubles2,
) -> tuple[float, float]:
    """Solve `system`, which is [J r]'[J r], under a prior, and update the last three arguments.

    `departure` sums the steps: it is how far each unknown has moved from its prior. Returns the
    length and the angle of this step.
    """
    work, step = np.empty((UNKNOWNS, UNKNOWNS + 1)), np.empty(UNKNOWNS)
    for row in range(UNKNOWNS):
        for column in range(UNKNOWNS + 1):
            work[row, column] = system[row, column]
        # The small share keeps the system positive definite despite float32 sums.
        work[row, row] += prior_information[row] + 1e-6 * system[row, row]
        work[row, UNKNOWNS] += prior_information[row] * departure[row]
    _eliminate(work)
    for row in range(UNKNOWNS):
        step[row] = -work[row, UNKNOWNS]
    stretch = _extrapolation(step, last_step)
    for row in range(UNKNOWNS):
        last_step[row] = step[row] if stretch == 1 else 0.0
        step[row] *= stretch
        departure[row] += step[row]
    _move_by(step, transform)
    length_m = math.sqrt(step[0] * step[0] + step[1] * step[1] + step[2] * step[2])
    return length_m, math.sqrt(step[3] * step[3] + step[4] * step[4] + step[5] * step[5])


@kernel
def take_step(
    system: Doubles2, prior: Doubles1, last_step: Doubles1, departure: Doubles1, transform: Doubles2
) -> tuple[float, float]:
    """`step_by`, for Python."""
    return step_by(system, prior, last_step, departure, transform)


@kernel
def without_brightness(system: Doubles2, prior_information: Doubles1, out: Doubles2) -> None:
    """The system of the twist alone, with gain and offset left free: a Schur complement."""
    for row in range(UNKNOWNS + 1):
        for column in range(UNKNOWNS + 1):
            out[row, column] = system[row, column]
    for unknown in range(6, UNKNOWNS):
        for row in range(UNKNOWNS):
            if row != unknown:
                share = out[row, unknown] / (out[unknown, unknown] + prior_information[unknown])
                for column in range(UNKNOWNS + 1):
                    out[row, column] -= share * out[unknown, column]
