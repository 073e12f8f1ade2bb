"""TF and an IMU's messages as the readings that go with each frame."""

import logging
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s
from elasticfusion_ros.io.decoding.tf_tree import TIMELY_S, Ancestor, TfTree

_log = logging.getLogger(__name__)
_MAX_SAMPLES = 4000
_GRAVITY_WINDOW_S = 0.25
_GRAVITY, _GRAVITY_TOLERANCE = 9.81, 1.0  # any other force is a shake, or is in other units
_LATE_S = 1.0
_NOT_GIVEN = -1  # as the first number of a covariance
_PATIENCE_S = 2.0  # before the warning about a sensor that has given no usable reading


class RobotFeed:
    """Makes each frame's `RobotReadings`. Ask for each camera's frames in order of time.

    Only a frame named "odom" or `odom` is the wheels': others may hold a motion capture.
    """

    def __init__(self, tree: TfTree, base: str = "base_link", odom: str = "odom") -> None:
        self._tree, self._base, self._odom = tree, base, odom
        self._imu_frame: str | None = None
        self._samples: deque[tuple[float, ...]] = deque(maxlen=_MAX_SAMPLES)  # time, rate, force
        self._gyro_from_imu: Transform = np.eye(4)
        self._integrated_s: float | None = None
        self._camera: str | None = None  # for which it was
        self._useless_since_s: dict[str, float] = {}

    def add_imu(self, message: Message) -> None:
        """Take in an Imu. Either of its two sensors may be marked as not given."""
        sample = [stamp_s(message)]
        for name in ("angular_velocity", "linear_acceleration"):
            vector, covariance = getattr(message, name), getattr(message, f"{name}_covariance")
            sample += (
                [math.nan] * 3 if covariance[0] == _NOT_GIVEN else [vector.x, vector.y, vector.z]
            )
        self.add_sample(sample, frame_id(message))

    def add_sample(self, sample: Sequence[float], imu_frame: str) -> None:
        """The same as seven numbers: the time, rad/s and m/s², with NaN for what is not given."""
        if self._samples and sample[0] < self._samples[-1][0] - 1:  # time has started again
            self._samples.clear()
        if not self._samples or sample[0] > self._samples[-1][0]:
            self._samples.append(tuple(sample))
        self._imu_frame = imu_frame

    def readings(self, camera: str, time_s: float) -> RobotReadings | None:
        """For an image in the frame `camera`; None if there is neither a robot nor an IMU."""
        above = self._tree.ancestors(camera, time_s)
        base = _named(above[1:], self._base)
        odom = _named(above, self._odom) or _named(above, "odom")
        found = {"base_from_camera": base.from_leaf if base else None}
        if odom and not odom.rigid:
            found["wheels_from_camera"] = odom.from_leaf if odom.timely else None
            trouble = f"'{odom.name}' on TF is too far behind the images, or on another clock"
            self._expect("Wheel odometry", odom.timely, trouble, time_s)
        if self._imu_frame is not None:
            found |= self._inertial(self._imu_frame, camera, time_s)
        return RobotReadings(**found) if any(each is not None for each in found.values()) else None

    def _inertial(self, imu: str, camera: str, time_s: float) -> dict[str, Array | None]:
        imu_from_camera = self._tree.lookup(imu, camera, time_s)
        start_s, self._integrated_s = self._integrated_s, time_s
        # One camera's frame may be a little older than the last of another.
        late_s, self._camera = _LATE_S * (camera != self._camera), camera
        start_s = time_s if start_s is None or start_s > time_s + late_s else start_s
        oldest_s = min(start_s, time_s) - max(_GRAVITY_WINDOW_S, late_s)
        while len(self._samples) > 1 and self._samples[1][0] < oldest_s:
            self._samples.popleft()
        if imu_from_camera is None:
            self._expect("The IMU", False, f"TF does not link '{imu}' to '{camera}'", time_s)
            return {}
        samples, rotation = np.array(self._samples), imu_from_camera[:3, :3]
        turned, up = self._integrate(samples, start_s, time_s), _up(samples, time_s)
        trouble = "it is too far behind the images, or on another clock"
        self._expect("The IMU", turned or up is not None, trouble, time_s)
        return {
            "gyro_from_camera": self._gyro_from_imu[:3, :3] @ rotation if turned else None,
            "up": None if up is None else up @ rotation,
        }

    def _integrate(self, samples: Array, start_s: float, end_s: float) -> bool:
        """Turn by the gyro's rates, back in time too, and tell whether they cover the span."""
        samples = samples[np.isfinite(samples[:, 1:4]).all(axis=1)]
        times_s = samples[:, 0]
        between_s = times_s[(times_s > min(start_s, end_s)) & (times_s < max(start_s, end_s))]
        edges_s = np.array([start_s, *(between_s if start_s < end_s else between_s[::-1]), end_s])
        middles_s = (edges_s[1:] + edges_s[:-1]) / 2
        if not len(times_s) or np.abs(times_s - end_s).min() > TIMELY_S:
            return False
        rates = np.column_stack([np.interp(middles_s, times_s, axis) for axis in samples.T[1:4]])
        for turn in rates * np.diff(edges_s)[:, None]:
            self._gyro_from_imu = self._gyro_from_imu @ from_twist(np.append(np.zeros(3), turn))
        return bool(np.abs(np.diff(edges_s)).max() <= 2 * TIMELY_S)

    def _expect(self, sensor: str, is_useful: bool, trouble: str, time_s: float) -> None:
        """Warn once if a sensor never gives a reading. The tracker warns of one that drops out."""
        since_s = self._useless_since_s.setdefault(sensor, time_s)
        overdue = time_s - since_s > _PATIENCE_S
        if overdue and not is_useful:
            _log.warning("%s is set aside: %s.", sensor, trouble)
        if overdue or is_useful:
            self._useless_since_s[sensor] = math.inf


def _named(frames: list[Ancestor], name: str) -> Ancestor | None:
    """Whether a TF frame has this name, perhaps after a robot's, as in `robot1/odom`."""
    return next((each for each in frames if f"/{each.name}".endswith(f"/{name}")), None)


def _up(samples: Array, time_s: float) -> Array | None:
    forces = samples[np.abs(samples[:, 0] - time_s) < _GRAVITY_WINDOW_S, 4:]
    forces = forces[np.isfinite(forces).all(axis=1)]
    mean = forces.sum(axis=0) / max(len(forces), 1)
    return mean if abs(np.linalg.norm(mean) - _GRAVITY) < _GRAVITY_TOLERANCE else None
