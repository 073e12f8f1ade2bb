"""The unit of a recording's stamps, and the pairing of two streams by stamp."""

import logging

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.stereo import SAME_INSTANT_S

FRAME_S = 1 / 30
SAME_MOMENT_S = 0.02  # the TUM benchmark's limit, for images and for ground truth
FARTHEST_COLOUR_S = 0.07  # two frames: one dropped colour image leaves no depth image bare
_FARTHEST_SLOW_COLOUR_S = 0.125  # within three quarters of a frame: 6 Hz is a RealSense's slowest
_MAX_STEP_S = 5.0
_MAX_FRAME_NUMBER = 1e7

_log = logging.getLogger(__name__)
Indices = NDArray[np.intp]


def typical_step(stamps: Array) -> float:
    """The median step between sorted stamps, or 0 if there is none."""
    return float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0


def counted(count: int) -> Array:
    """The stamps that stand in where a recording has none."""
    return np.arange(count, dtype=np.float64) * FRAME_S


def spread(length: int, count: int) -> list[int]:
    """Up to `count` indices, evenly from the first to the last."""
    return sorted({(length - 1) * step // max(count - 1, 1) for step in range(count)})


def guess_unit_s(stamps: Array) -> float:
    """Seconds per unit of sorted stamps: frame numbers, or the unit that gives a camera's rate."""
    step = typical_step(stamps)
    counted = np.all(stamps == np.round(stamps)) and np.all(stamps < _MAX_FRAME_NUMBER)
    if counted and step <= _MAX_STEP_S:
        return FRAME_S
    return next((unit for unit in (1.0, 1e-3, 1e-6) if step * unit <= _MAX_STEP_S), 1e-9)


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


def farthest_colour_s(step_s: float) -> float:
    """How far from a depth image its colour image may be, for depth images a step apart."""
    return min(max(0.75 * step_s, FARTHEST_COLOUR_S), _FARTHEST_SLOW_COLOUR_S)


def pair_images(depth_s: Array, colour_s: Array, remedy: str, warns: bool = True) -> Indices:
    """For each depth stamp, the index of its colour image, or -1. Both are sorted.

    A depth image that `associate` leaves over shares its neighbour's colour image.
    """
    if not len(depth_s) or not len(colour_s):
        return np.full(len(depth_s), -1, np.intp)
    partners = associate(depth_s, colour_s, SAME_MOMENT_S)
    partners = np.where(partners < 0, nearest(colour_s, depth_s), partners)
    is_near = np.abs(colour_s[partners] - depth_s) <= farthest_colour_s(typical_step(depth_s))
    if not is_near.any():
        raise InputError(
            f"The colour stamps ({colour_s[0]:.3f} to {colour_s[-1]:.3f} s) match none of the "
            f"depth stamps ({depth_s[0]:.3f} to {depth_s[-1]:.3f} s): {remedy}."
        )
    if warns:
        warn_of_bare_depth(is_near)
    return np.where(is_near, partners, -1)


def pair_sides(left_s: Array, right_s: Array) -> Indices:
    """For each of a stereo head's left stamps, the index of its right image, or -1."""
    partners = associate(left_s, right_s, SAME_INSTANT_S)
    if (partners < 0).all():
        raise InputError(
            f"No left image has a right one within {1000 * SAME_INSTANT_S:g} ms: trigger the two "
            "cameras together, and stamp both by one clock."
        )
    return partners


def pair_numbers(depths: Array, colours: Array) -> Indices:
    """As `pair_images`, for frame numbers. Sequences that count differently pair by position."""
    if not len(colours):
        return np.full(len(depths), -1, np.intp)
    partners = nearest(colours, depths)
    is_equal = colours[partners] == depths
    are_related = 2 * is_equal.sum() > min(len(depths), len(colours))
    if len(depths) == len(colours) and (np.ptp(colours - depths) == 0 or not are_related):
        return np.arange(len(depths))
    if not are_related:
        raise InputError(
            f"The {len(colours)} colour images ({colours[0]:.0f} to {colours[-1]:.0f}) are not "
            f"numbered like the {len(depths)} depth images ({depths[0]:.0f} to {depths[-1]:.0f}): "
            "give the two images of a frame one number."
        )
    warn_of_bare_depth(is_equal)
    return np.where(is_equal, partners, -1)


def warn_of_bare_depth(has_colour: NDArray[np.bool_]) -> None:
    """Warn once of how many frames of a colour recording have no colour image."""
    if not has_colour.all():
        _log.warning(
            "%d of %d depth images have no colour image of the same moment: they are tracked by "
            "geometry alone.",
            np.count_nonzero(~has_colour),
            len(has_colour),
        )
