"""Wheels, a gyro and outside odometry, as the motion prior while they agree with the camera."""

import logging
import math
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    to_twist,
)
from elasticfusion_ros.core.robot import RobotReadings

_log = logging.getLogger(__name__)
_MEMORY_S = 0.5  # errors add up over about this long, so that a jitter of stamps cancels
_TOLERANCE = np.array([0.03, math.radians(3)])  # metres and radians,
_TOLERATED_SHARE = 0.3  # plus this much of the motion
_JITTER_M, _UNSURE_SHARE = 0.003, 0.1  # a step's deviation is the first, plus this much of it
_STANDING = 0.3  # of their jitter: wheels that stand have none
_STALLED = 0.05  # of the tolerance
_MAX_SPEEDS = np.array([5.0, 15.0])  # per second: anything more is a reset, not a motion
# Standard deviations, in metres or radians.
_FAINT, UNCONSTRAINED, _FREE_SIGMA = 0.004, 0.015, 0.02
_LINGERING_S = 1.0  # a direction counts as free for this long after it last looked so
_PROBATION_S = 1.0  # a sensor is ignored for this long after it disagreed
_ABSENT_S = 0.5
_WARNING_INTERVAL_S = 30.0  # between two warnings of one kind
_BIAS_MEMORY_S, _MAX_BIAS_RAD_PER_S = 5.0, 0.05
_NO_READINGS = RobotReadings()
_TRANSLATION, _ROTATION = 0, 1
_ENTRIES = np.s_[:3, 3], np.s_[:3, :3]  # of each in a transform


class _Sensor:
    """One source of motion. Its translation and its rotation are trusted separately."""

    def __init__(self, name: str, likely_cause: str, jitter_deg: float) -> None:
        self.jitter = np.array([_JITTER_M, math.radians(jitter_deg)])  # of any step, however short
        self.step: Transform | None = None  # since the last good frame
        self.trusted = np.zeros(2, bool)
        self._name, self._likely_cause = name, likely_cause
        self._error, self._motion = np.zeros((2, 6))
        self._rejected_s, self._last_reading_s = np.full(2, -math.inf), -math.inf
        self._warned_s: dict[str, float] = {}

    def offer(self, step: Transform | None, elapsed_s: float, clock_s: float) -> None:
        """Take in what the sensor says of the latest frame."""
        if step is not None:
            self._last_reading_s = clock_s
            if (_sizes(to_twist(step)) > _MAX_SPEEDS * elapsed_s + _TOLERANCE).any():
                step = None
                self._warn("has jumped", "it may have been reset", clock_s)
        elif _ABSENT_S < clock_s - self._last_reading_s < math.inf:
            self._last_reading_s = -math.inf
            self._warn("is late or missing", "check its driver and its stamps", clock_s)
        self.step = step
        self.trusted = (clock_s - self._rejected_s > _PROBATION_S) & (step is not None)

    def judge(self, error: Array, elapsed_s: float, clock_s: float) -> None:
        """Add the step's error against the camera, and reject the sensor if the sum is large."""
        assert self.step is not None
        kept = math.exp(-elapsed_s / _MEMORY_S)
        self._error = kept * self._error + error
        self._motion = kept * self._motion + to_twist(self.step)
        wrong = _sizes(self._error) > _TOLERANCE + _TOLERATED_SHARE * _sizes(self._motion)
        if wrong.any():
            # A source that has stalled is wrong in both, although a weak view shows only the turn.
            wrong |= (_sizes(self._motion) < _STALLED * _TOLERANCE).all()
            self._rejected_s[wrong] = clock_s
            self._warn("disagrees with the camera", self._likely_cause, clock_s)

    def pardon(self) -> None:
        """Forget its disagreements with the camera."""
        self._error[:], self._rejected_s[:] = 0, -math.inf

    def _warn(self, trouble: str, hint: str, clock_s: float) -> None:
        if clock_s - self._warned_s.get(trouble, -math.inf) > _WARNING_INTERVAL_S:
            self._warned_s[trouble] = clock_s
            _log.warning("%s %s, and is set aside meanwhile: %s.", self._name, trouble, hint)


class Priors:
    """Outside odometry comes before the gyro, and that before the wheels."""

    def __init__(self) -> None:
        self._wheels = _Sensor("Wheel odometry", "the wheels may slip, or the mount be wrong", 0.25)
        self._gyro = _Sensor("The gyro", "check the IMU's frame in TF, and its units", 0.1)
        self._outside = _Sensor(
            "Outside odometry", "give poses of the optical frame, in metres, on its clock", 0.2
        )
        self._gyro_bias = np.zeros(3)  # radians per second, about the camera's axes
        self._last = self._now = _NO_READINGS
        self._guess: Transform | None = None
        self.sigmas = np.full(6, np.inf)  # of the latest guess; infinite where no sensor gave it
        self._free, self._free_s = np.zeros((6, 0)), -math.inf  # twists as columns, and when seen
        self._elapsed_s = self._clock_s = 0.0
        self._has_heard = False  # of any sensor; a camera alone is spared the rest

    @property
    def is_complete(self) -> bool:
        """Whether sensors gave both the translation and the rotation of the latest guess."""
        return bool(np.isfinite(self.sigmas).all())

    @property
    def disagrees(self) -> bool:
        """Whether the wheels or outside odometry report a step, but are set aside."""
        sensors = self._wheels, self._outside
        return any(each.step is not None and not each.trusted.all() for each in sensors)

    @property
    def has_gyro(self) -> bool:
        """Whether the gyro gave the rotation of the latest guess."""
        return bool(self._gyro.trusted[_ROTATION])

    def sound_readings(self) -> RobotReadings:
        """The latest readings, but for those of a sensor that has just jumped or is missing."""
        if self._now is _NO_READINGS:
            return _NO_READINGS
        wheels, gyro = self._now.wheels_from_camera, self._now.gyro_from_camera
        outside = self._now.outside_from_camera
        return RobotReadings(
            wheels_from_camera=None if self._wheels.step is None else wheels,
            gyro_from_camera=None if self._gyro.step is None else gyro,
            outside_from_camera=None if self._outside.step is None else outside,
        )

    def guess(
        self,
        readings: RobotReadings | None,
        constant_velocity: Transform,
        elapsed_s: float,
        clock_s: float,
    ) -> Transform | None:
        """The motion since the last good frame, with `constant_velocity` where no sensor helps."""
        self._now, self._elapsed_s, self._clock_s = readings or _NO_READINGS, elapsed_s, clock_s
        last, now = self._last, self._now
        if last is now is _NO_READINGS and not self._has_heard:
            return None
        self._has_heard = True
        for sensor, step in (
            (self._wheels, self._step(last.wheels_from_camera, now.wheels_from_camera)),
            (self._outside, self._step(last.outside_from_camera, now.outside_from_camera)),
            (self._gyro, self._gyro_step()),
        ):
            sensor.offer(step, elapsed_s, clock_s)
        parts = [(self._wheels, _TRANSLATION), (self._wheels, _ROTATION), (self._gyro, _ROTATION)]
        self._guess, self.sigmas = None, np.full(6, np.inf)
        for sensor, part in (*parts, (self._outside, _TRANSLATION), (self._outside, _ROTATION)):
            if sensor.step is not None and sensor.trusted[part]:
                self._guess = constant_velocity.copy() if self._guess is None else self._guess
                self._guess[_ENTRIES[part]] = sensor.step[_ENTRIES[part]]
                sigmas = sensor.jitter + _UNSURE_SHARE * _sizes(to_twist(sensor.step))
                self.sigmas.reshape(2, 3)[part] = sigmas[part]
        return self._guess

    def stand(self) -> bool:
        """Whether no sensor of the latest guess tells of motion. If so, the gyro starts afresh.

        The others' steps go on adding up, so that the slowest creep shows in the end.
        """
        for sensor, share in ((self._wheels, _STANDING), (self._outside, 1), (self._gyro, 1)):
            step = sensor.step
            if step is not None and (_sizes(to_twist(step)) > share * sensor.jitter).any():
                return False
        self._last = replace(self._last, gyro_from_camera=self._now.gyro_from_camera)
        return True

    def combine(self, measured: Transform, covariance: Array) -> tuple[Transform, Array] | None:
        """Check the sensors against the camera's step, and use them along its free directions.

        Gives the step and its covariance, or None if the camera's are to stand.
        """
        if all(sensor.step is None for sensor in (self._wheels, self._gyro, self._outside)):
            return None
        free = self._free_directions(measured, covariance)
        held = np.eye(6) - free @ free.T
        for sensor in (self._wheels, self._outside):
            if sensor.step is not None:
                error = held @ to_twist(inverse(sensor.step) @ measured)
                sensor.judge(error, self._elapsed_s, self._clock_s)
        if self._gyro.step is not None:
            step = self._gyro.step.copy()
            step[:3, 3] = measured[:3, 3]
            error = held @ to_twist(inverse(step) @ measured)
            self._gyro.judge(error * (0, 0, 0, 1, 1, 1), self._elapsed_s, self._clock_s)
            bias = self._gyro_bias - error[3:] / _BIAS_MEMORY_S
            self._gyro_bias = bias.clip(-_MAX_BIAS_RAD_PER_S, _MAX_BIAS_RAD_PER_S)
        if self._guess is None or not self.is_complete or not free.size:
            return None
        step = self._guess @ from_twist(held @ to_twist(inverse(self._guess) @ measured))
        return step, held @ covariance @ held + free @ free.T * _FREE_SIGMA**2

    def _free_directions(self, measured: Transform, covariance: Array) -> Array:
        """Unconstrained twists, as columns. They linger, since noise hides them now and then."""
        variances, axes = np.linalg.eigh(covariance)
        loose = variances > UNCONSTRAINED**2
        if self._guess is not None and self.is_complete:
            # Faint shading may seem to hold a direction, and then drags the pose along it.
            departures = np.abs(to_twist(inverse(self._guess) @ measured) @ axes)
            tolerance = (
                _TOLERANCE[_TRANSLATION]
                + _TOLERATED_SHARE * _sizes(to_twist(self._guess))[_TRANSLATION]
            )
            loose |= (variances > _FAINT**2) & (departures > tolerance)
        free = axes[:, loose]
        if free.shape[1] >= self._free.shape[1] or self._clock_s - self._free_s > _LINGERING_S:
            self._free, self._free_s = free, self._clock_s
        else:
            self._free = np.kron(np.eye(2), measured[:3, :3].T) @ self._free
        return self._free

    def pardon(self) -> None:
        """The camera has proved to be misled, so it is no witness against the sensors."""
        for sensor in (self._wheels, self._gyro, self._outside):
            sensor.pardon()

    def rebase(self, readings: RobotReadings | None) -> None:
        """Later guesses start from the frame of these readings."""
        self._last = readings or _NO_READINGS

    def _step(self, last: Transform | None, now: Transform | None) -> Transform | None:
        return None if last is None or now is None or self._elapsed_s <= 0 else inverse(last) @ now

    def _gyro_step(self) -> Transform | None:
        last, now = self._last.gyro_from_camera, self._now.gyro_from_camera
        if last is None or now is None or self._elapsed_s <= 0:
            return None
        step = from_twist(np.append(np.zeros(3), -self._gyro_bias * self._elapsed_s))
        step[:3, :3] = last.T @ now @ step[:3, :3]
        return step


def _sizes(twist: Array) -> Array:
    return np.asarray(np.linalg.norm(twist.reshape(2, 3), axis=1))
