"""Which way is up."""

import math
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.robot import RobotReadings

AXES = dict(zip(("x", "y", "z", "-x", "-y", "-z"), np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_LOWEST_MOUNT_M = 0.15  # a base that is nearer to its camera may be a rig in someone's hand


@dataclass(frozen=True, eq=False)
class Upright:
    """What the robot knows of the vertical at one frame, as unit vectors in the camera's frame."""

    gravity: Array | None = None
    mount: Array | None = None
    height_m: float = 0.0  # of the camera above the robot's base
    stands: bool = False  # whether that base is taken to be on the floor

    @classmethod
    def of(cls, readings: RobotReadings | None) -> "Upright":
        """By the accelerometer, and as the robot stands."""
        readings = readings or RobotReadings()
        gravity = None if readings.up is None else readings.up / np.linalg.norm(readings.up)
        base, wheels = readings.base_from_camera, readings.wheels_from_camera
        if (level := base if wheels is None else wheels) is None:
            return cls(gravity)
        height_m = float((level if base is None else base)[2, 3])
        return cls(
            gravity, level[2, :3], height_m, wheels is not None or height_m > _LOWEST_MOUNT_M
        )


@dataclass(frozen=True)
class Level:
    """The state of the map's alignment with gravity and the floor."""

    source: str | None = None  # of its z axis: "gravity", "tf", "floor", "poses" or "loaded"
    has_floor: bool = False  # whether a floor was put at z = 0
    settled: bool = False  # the frame will not move again

    def summary(self) -> dict[str, object]:
        """As `report.json` gives it."""
        return {"source": self.source, "floor": self.has_floor}


def image_up(camera: Camera, axis: str = "-y") -> Array:
    """An axis of the picture in the camera's frame: x is right, y is down and z is ahead."""
    return np.asarray(AXES[axis] * (1, math.copysign(1, camera.fy), 1))


def angle_deg(first: Array, second: Array) -> float:
    """Between two directions."""
    return math.degrees(math.atan2(np.linalg.norm(np.cross(first, second)), first @ second))
