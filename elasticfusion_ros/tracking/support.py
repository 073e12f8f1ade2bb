"""What the other cameras of a rig know of one camera's pose, and the solve that joins them."""

import math
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    adjoint,
    from_twist,
    inverse,
    to_twist,
)
from elasticfusion_ros.tracking.motion import MotionModel

_SAME_INSTANT_S = 0.005
_VELOCITY_SIGMA = 0.1  # metres or radians per second: how well a velocity foresees a step
_DISPUTE = np.diag(np.repeat([0.06, math.radians(3)], 3) ** 2)  # no drift parts two cameras so far
_DISPUTE_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Sighting:
    """A frame that was aligned. Its normal equations are kept as their solution and covariance."""

    time_s: float
    lead_from_camera: Transform
    measured: Transform  # `odom_from_camera`, by this frame alone
    covariance: Array
    joint: Transform  # and by all cameras
    motion: MotionModel


@dataclass(eq=False)
class Support:
    """For one frame. The cameras need not be in step: each sighting is carried to its instant."""

    time_s: float
    lead_from_camera: Transform
    others: list[Sighting]  # the latest of each, newest last
    own: Sighting | None  # this camera's latest, if that is recent
    yields: bool  # whether it gives way in a dispute
    gap: Array | None = None  # after `solve`: the twist from its own estimate to the others'
    is_disputed: bool = False

    @property
    def guess(self) -> Transform:
        """`odom_from_camera`, by the others."""
        newest = self.others[-1]
        step = newest.motion.undamped(self.time_s - newest.time_s)
        return np.asarray(newest.joint @ step @ self._other_from_camera(newest))

    @property
    def covariance(self) -> Array:
        """That of the guess."""
        newest = self.others[-1]
        return np.asarray(self._seen_here(newest) + self._unforeseen(newest))

    @property
    def has_turn(self) -> bool:
        """Whether the guess is so good that rotation needs no stage of its own."""
        newest = self.others[-1]
        return newest.motion.is_steady or abs(self.time_s - newest.time_s) < _SAME_INSTANT_S

    def solve(self, measured: Transform, covariance: Array) -> tuple[Transform, Array] | None:
        """The pose that suits all cameras, and its covariance; None if this one gives way."""
        information, pull = np.linalg.inv(covariance), np.zeros(6)
        for other in self.others:
            # This camera's own step bridges only the time since its last frame.
            unbridged_s = max(self.own.time_s - other.time_s, 0) if self.own else None
            theirs = self._seen_here(other) + self._unforeseen(other, unbridged_s)
            self.gap = to_twist(inverse(measured) @ self._carried(other, measured, covariance))
            usual = _DISPUTE + _DISPUTE_SIGMAS**2 * (covariance + theirs)
            if self.gap @ np.linalg.solve(usual, self.gap) > 1:
                self.is_disputed = True
                continue
            weight = np.linalg.inv(theirs)
            information, pull = information + weight, pull + weight @ self.gap
        if self.is_disputed and self.yields and not pull.any():
            return None
        joint = np.linalg.inv(information)
        return measured @ from_twist(joint @ pull), (joint + joint.T) / 2

    def _carried(self, other: Sighting, measured: Transform, covariance: Array) -> Transform:
        """The other's estimate, moved on by this camera's own step where that is well measured."""
        elapsed_s, other_from_camera = self.time_s - other.time_s, self._other_from_camera(other)
        step = inverse(other_from_camera) @ other.motion.undamped(elapsed_s) @ other_from_camera
        if (own := self.own) and abs(elapsed_s) < 2 * (self.time_s - own.time_s):
            share = elapsed_s / (self.time_s - own.time_s)
            seen = from_twist(share * to_twist(inverse(own.measured) @ measured))
            unforeseen = self._unforeseen(other)
            spread = unforeseen + covariance + own.covariance
            surprise = np.linalg.solve(spread, to_twist(inverse(step) @ seen))
            step = step @ from_twist(unforeseen @ surprise)
        return np.asarray(other.measured @ other_from_camera @ step)

    def _other_from_camera(self, other: Sighting) -> Transform:
        return inverse(other.lead_from_camera) @ self.lead_from_camera

    def _seen_here(self, other: Sighting) -> Array:
        change = adjoint(inverse(self._other_from_camera(other)))
        return np.asarray(change @ other.covariance @ change.T)

    def _unforeseen(self, other: Sighting, elapsed_s: float | None = None) -> Array:
        """The covariance of a step by its velocity: by default, up to this frame."""
        elapsed_s = self.time_s - other.time_s if elapsed_s is None else elapsed_s
        return np.eye(6) * (_VELOCITY_SIGMA * elapsed_s) ** 2
