"""What a robot's own sensors add to a frame."""

from dataclasses import dataclass, fields

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.errors import InputError

_SHAPES = {"gyro_from_camera": (3, 3), "up": (3,)}


@dataclass(frozen=True, kw_only=True, eq=False)
class RobotReadings:
    """Readings at the depth image's instant: totals, so that a dropped frame loses nothing.

    Attributes:
        base_from_camera: 4x4, the optical frame on the robot, whose z is up.
        wheels_from_camera: 4x4, the optical frame in the frame of wheel odometry.
        gyro_from_camera: 3x3, its orientation by the integrated gyro, in any fixed frame.
        up: The direction against gravity, in the optical frame.
        outside_from_camera: 4x4, the optical frame by outside odometry, such as a phone's.
    """

    base_from_camera: Transform | None = None
    wheels_from_camera: Transform | None = None
    gyro_from_camera: Array | None = None
    up: Array | None = None
    outside_from_camera: Transform | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value, shape = getattr(self, field.name), _SHAPES.get(field.name, (4, 4))
            fits = isinstance(value, np.ndarray) and value.shape == shape
            if value is not None and not (fits and np.isfinite(value).all() and value.any()):
                raise InputError(
                    f"The robot's {field.name} is malformed: give a NumPy array of shape {shape} "
                    "with finite numbers, or None."
                )

    def of_other(self, camera_from_other: Transform) -> "RobotReadings":
        """The same readings, for another camera on the same body."""
        turn = camera_from_other[:3, :3]
        changes = {"gyro_from_camera": turn, "up": turn}
        return RobotReadings(
            **{
                field.name: value @ changes.get(field.name, camera_from_other)
                for field in fields(self)
                if (value := getattr(self, field.name)) is not None
            }
        )
