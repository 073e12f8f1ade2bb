"""Which parts of a path are first visits."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d
from scipy.spatial.distance import cdist

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation.paths import RATE_HZ, distances_along

_NEAR_M = 2.0
_RECENT_M = 5.0  # of path; being near these positions is no revisit
_STEP_M = 0.25
_MARGIN_S = 2.0


def in_new_ground(positions: Array) -> NDArray[np.bool_]:
    """For each of (n, 3) positions of a path, whether no earlier visit came near it."""
    steps = (distances_along(positions) / _STEP_M).astype(int)
    _, firsts, sample_of_position = np.unique(steps, return_index=True, return_inverse=True)
    near = cdist(positions[firsts], positions[firsts]) < _NEAR_M
    earlier = steps[firsts] < steps[firsts, None] - _RECENT_M / _STEP_M
    return np.asarray(~(near & earlier).any(axis=1)[sample_of_position])


def spread_intervals(
    allowed: NDArray[np.bool_], count: int, duration_s: float
) -> tuple[tuple[float, float], ...]:
    """(start, end) times, spread evenly over the allowed frames and clear of all others."""
    if count < 1 or not 0 < duration_s < np.inf:
        raise InputError(f"Cannot place {count} spells of {duration_s} s: give numbers above zero.")
    window = round((duration_s + 2 * _MARGIN_S) * RATE_HZ)
    centres = np.flatnonzero(minimum_filter1d(allowed, window, mode="constant"))
    if len(centres):
        centres_s = centres[((np.arange(count) + 0.5) * len(centres) / count).astype(int)] / RATE_HZ
        if (np.diff(centres_s) >= duration_s + _MARGIN_S).all():
            return tuple((at - duration_s / 2, at + duration_s / 2) for at in centres_s.tolist())
    raise InputError(
        f"The path's new ground has no room for {count} spells of {duration_s} s: ask for fewer "
        "or shorter ones."
    )
