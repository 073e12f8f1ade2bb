"""The constant-velocity motion prior."""

import math

import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    separation,
    to_twist,
)

_DAMPING_S = 0.3  # the time constant of slowing down
_STEADY_S, _STEADY_DEG = 0.15, 0.7
_SMOOTHING_S = 0.02  # stamps jitter by milliseconds, so short steps say little about speed


class MotionModel:
    """A damped constant velocity, in the camera's own frame."""

    def __init__(self) -> None:
        self._velocity = np.zeros(6)
        self.is_steady = False  # whether it foresaw the last turn closely

    def velocity(self, elapsed_s: float) -> Array:
        """A twist per second, this long after the last step. It fades, as a hand changes course."""
        return (
            self._velocity * math.exp(-((elapsed_s / _STEADY_S) ** 2))
            if abs(elapsed_s) < 1
            else np.zeros(6)
        )

    def expected(self, elapsed_s: float) -> Transform:
        """`earlier_from_later`, for two poses this far apart in time."""
        travel_s = _DAMPING_S * -math.expm1(-abs(elapsed_s) / _DAMPING_S)
        return from_twist(self._velocity * math.copysign(travel_s, elapsed_s))

    def undamped(self, elapsed_s: float) -> Transform:
        """The same for an instant later, where it is no mere start of a search and must not lag."""
        return from_twist(self._velocity * elapsed_s)

    def observe(self, earlier_from_later: Transform, elapsed_s: float, lag_s: float = 0.0) -> None:
        """Take in a measured step, whose colour image was moved by `lag_s` of this velocity."""
        turned_deg = separation(self.expected(elapsed_s), earlier_from_later)[1]
        self.is_steady = turned_deg < _STEADY_DEG and 0 < elapsed_s < _STEADY_S
        if elapsed_s > 0:
            # The velocity feeds back through that image, and rings unless smoothed beyond the lag.
            share = -math.expm1(-elapsed_s / (_SMOOTHING_S + 1.2 * abs(lag_s)))
            self._velocity += share * (to_twist(earlier_from_later) / elapsed_s - self._velocity)

    def stop(self) -> None:
        """Forget the velocity."""
        self._velocity, self.is_steady = np.zeros(6), False
