"""What a camera delivers."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.calibration import Calibration
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """A depth image and the colour image that is registered to it.

    Attributes:
        stamp: When the depth image was taken, in the recording's own unit.
        camera: The size and intrinsics of both images.
        depth: (height, width) z values, uint16 or floating point. 0, 65535, NaN and infinity
            mean no reading.
        colour: (height, width, 3) uint8 in RGB order, or None to track by geometry alone.
        depth_scale: Units of `depth` per metre. Unless given, uint16 is taken as millimetres
            and floating point as metres.
        colour_stamp: When the colour image was taken, if not at `stamp`.
        stamp_unit_s: Seconds per unit of the stamps: 1/30 where they count frames.
        clock_shift_s: What makes the stamp a steady time, after the camera's clock has stepped.
        robot: The mount, wheel odometry and IMU, where there are any.
        calibration: What `refine` has found out about the camera, from `open_recording`.
        baseline_m: Of the stereo pair that `depth` was matched from. Its noise follows from that.
        camera_name: Tells a robot's cameras apart. Each then needs its mount in `robot`.
    """

    stamp: float
    camera: Camera
    depth: NDArray[Any]
    colour: NDArray[np.uint8] | None = None
    depth_scale: float | None = None
    colour_stamp: float | None = None
    stamp_unit_s: float = 1.0
    clock_shift_s: float = 0.0
    robot: RobotReadings | None = None
    calibration: Calibration | None = None
    baseline_m: float | None = None
    camera_name: str = ""

    def __post_init__(self) -> None:
        size = (self.camera.height, self.camera.width)
        if not isinstance(self.depth, np.ndarray) or self.depth.shape != size:
            raise InputError(
                f"The depth image has shape {np.shape(self.depth)}: give a NumPy array of the "
                f"camera's shape, {size}."
            )
        if self.depth.dtype.kind != "f" and self.depth.dtype.str[1:] != "u2":
            raise InputError(
                f"The depth image is {self.depth.dtype}: give the sensor's 16-bit depth as "
                "uint16, or metres as floating point."
            )
        if self.colour is not None and not (
            isinstance(self.colour, np.ndarray)
            and self.colour.shape == (*size, 3)
            and self.colour.dtype == np.uint8
        ):
            raise InputError(
                f"The colour image is {np.asarray(self.colour).dtype} of shape "
                f"{np.shape(self.colour)}: give a uint8 RGB array of shape {(*size, 3)}, "
                "registered to the depth image."
            )
        if not isinstance(self.camera_name, str):
            raise InputError(f"The camera's name is {self.camera_name!r}: give a string.")
        optional = {"depth_scale": self.depth_scale, "baseline_m": self.baseline_m}
        given = {name: value for name, value in optional.items() if value is not None}
        for name, value in (given | {"stamp_unit_s": self.stamp_unit_s}).items():
            if not (_is_number(value) and value > 0):
                raise InputError(f"The frame's {name} is {value!r}: give a number above zero.")
        colour_stamp = self.stamp if self.colour_stamp is None else self.colour_stamp
        if not (_is_number(self.stamp) and _is_number(colour_stamp) and _is_number(self.time_s)):
            raise InputError("A stamp of the frame is not a number: give the time it was taken.")

    @property
    def time_s(self) -> float:
        """The stamp in seconds, on a steady clock."""
        return self.stamp * self.stamp_unit_s + self.clock_shift_s

    @property
    def metres_per_unit(self) -> float:
        """What a value of `depth` is multiplied by to give metres."""
        return 1 / (self.depth_scale or (1.0 if self.depth.dtype.kind == "f" else 1000.0))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
