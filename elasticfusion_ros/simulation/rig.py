"""A front and a rear camera on one body."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    adjoint,
    from_twist,
    inverse,
)
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation.paths import RATE_HZ
from elasticfusion_ros.simulation.sensor import Sensor
from elasticfusion_ros.simulation.simulation import Simulation

FRONT, REAR = "front", "rear"
_BEHIND_M = 0.3
_REAR_NOISE = 1000  # added to the seed


def rear_mount(base_from_front: Transform) -> Transform:
    """`base_from_rear`: a little behind the front camera, and turned round the base's z."""
    base_from_rear = from_twist(np.array([0, 0, 0, 0, 0, np.pi])) @ base_from_front
    ahead = base_from_front[:3, 2] * (1, 1, 0)
    base_from_rear[:3, 3] = base_from_front[:3, 3] - _BEHIND_M * ahead / np.linalg.norm(ahead)
    return base_from_rear


class WithRear:
    """The frames of a simulation's camera and of one that looks back, in the order of time.

    Args:
        front: Its ground truth is the rig's too.
        sensor, width: The rear camera's, if they are not the front one's.
        lag_s: How long after each front frame the rear one is taken.
        mount_error: A twist by which the rear camera departs from the mount that it states.
    """

    def __init__(
        self,
        front: Simulation,
        *,
        sensor: Sensor | None = None,
        width: int | None = None,
        lag_s: float = 0.0,
        mount_error: Array | None = None,
    ) -> None:
        if not 0 <= lag_s < 1 / RATE_HZ:
            raise InputError(f"The lag is {lag_s} s: give 0 or more, and less than a frame's time.")
        self.front, self.scene, self.ground_truth = front, front.scene, front.ground_truth
        self.rear = front.twin(sensor, width, front.seed + _REAR_NOISE)
        self._lag_s, self._base_from_front = lag_s, front.base_from_camera
        self._stated = inverse(self._base_from_front) @ rear_mount(self._base_from_front)
        error = np.zeros(6) if mount_error is None else np.asarray(mount_error, float)
        self.front_from_rear = self._stated @ from_twist(error)

    def __len__(self) -> int:
        return 2 * len(self.front)

    def __iter__(self) -> Iterator[Frame]:
        for index in range(len(self.front)):
            yield from self.frames(index)

    def frames(self, index: int) -> tuple[Frame, Frame]:
        """The front one, and the rear one. Both have the robot's readings of the first."""
        front, (pose, time_s, twist_per_s) = self.front.frame(index), self.front.moment(index)
        world_from_rear = pose @ from_twist(twist_per_s * self._lag_s) @ self.front_from_rear
        twist_per_s = adjoint(inverse(self.front_from_rear)) @ twist_per_s
        rear = self.rear.render(world_from_rear, time_s + self._lag_s, twist_per_s)
        robot = front.robot or RobotReadings(base_from_camera=self._base_from_front)
        return (
            replace(front, camera_name=FRONT, robot=robot),
            replace(rear, camera_name=REAR, robot=robot.of_other(self._stated)),
        )
