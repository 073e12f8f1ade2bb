"""Pairs of tracked frames to learn the camera's flaws from."""

from typing import NamedTuple

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, inverse, to_twist
from elasticfusion_ros.tracking.reference import Reference


class Pair(NamedTuple):
    """Two frames, and how their velocities differ, as a twist per second."""

    earlier: Reference
    later: Reference
    change: Array


class Pairing:
    """A pair is ready one frame late: a velocity is known well only from the poses round it."""

    def __init__(self) -> None:
        self._before: Reference | None = None
        self._last: Reference | None = None
        self._was_chosen = False
        self._earlier: tuple[Reference, Array] | None = None

    def add(self, now: Reference, is_chosen: bool) -> Pair | None:
        """Take in every frame that has a pose. Successive chosen ones make the pairs."""
        before, last, was_chosen = self._before or self._last, self._last, self._was_chosen
        self._before, self._last, self._was_chosen = last, now, is_chosen
        if not (was_chosen and before and last):
            return None
        step = to_twist(inverse(before.odom_from_camera) @ now.odom_from_camera)
        elapsed_s = now.time_s - before.time_s
        velocity = step / elapsed_s if elapsed_s > 1e-4 else np.zeros(6)
        earlier, self._earlier = self._earlier, (last, velocity)
        return Pair(earlier[0], last, velocity - earlier[1]) if earlier else None
