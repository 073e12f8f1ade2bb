"""What stamps count, and which stamps of two streams belong together."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.geometry.transforms import Array

FRAME_S = 1 / 30
SAME_MOMENT_S = 0.02  # the TUM benchmark's limit, for images and for ground truth
_LONGEST_STEP_S = 5.0
_LARGEST_FRAME_NUMBER = 1e7

Indices = NDArray[np.intp]


def typical_step(stamps: Array) -> float:
    """The median step between sorted stamps, or 0 if there is none."""
    return float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0


def guess_unit_s(stamps: Array) -> float:
    """Seconds per unit of sorted stamps: frame numbers, or the unit that gives a camera's rate."""
    step = typical_step(stamps)
    counted = np.all(stamps == np.round(stamps)) and np.all(stamps < _LARGEST_FRAME_NUMBER)
    if counted and step <= _LONGEST_STEP_S:
        return FRAME_S
    return next((unit for unit in (1.0, 1e-3, 1e-6) if step * unit <= _LONGEST_STEP_S), 1e-9)


def nearest(stamps: Array, wanted: Array) -> Indices:
    """For each wanted stamp, the index of the closest of the sorted `stamps`."""
    after = np.minimum(np.searchsorted(stamps, wanted), len(stamps) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(wanted - stamps[before] <= stamps[after] - wanted, before, after)


def associate(first: Array, second: Array, tolerance: float) -> Indices:
    """For each of `first`, the index of its partner in the sorted `second`, or -1.

    As in the TUM benchmark, the closest pairs are taken first and no stamp is used twice.
    """
    starts = np.searchsorted(second, first - tolerance, side="right")
    ends = np.searchsorted(second, first + tolerance, side="left")
    candidates = sorted(
        (abs(first[one] - second[other]), one, other)
        for one in range(len(first))
        for other in range(starts[one], ends[one])
    )
    partners = np.full(len(first), -1, np.intp)
    taken = set()
    for _, one, other in candidates:
        if partners[one] < 0 and other not in taken:
            partners[one] = other
            taken.add(other)
    return partners
