"""A stereo head's two images as a frame of its left camera."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.io.decoding.matching import find_disparity
from elasticfusion_ros.tracking.working_size import shrink_factor

SAME_INSTANT_S = 0.01  # under a frame at 90 Hz, so a dropped image is not made up for by the next
WORKING_WIDTH_PX = InputConfig().working_width_px
_MIN_BASELINE_M = 1e-3
_MIN_ALIKE = math.cos(math.radians(30))  # of the two axes
_NEGLIGIBLE_TURN = 1e-5
_SAME_SURFACE_PX = 0.5
Image = NDArray[np.uint8]


@dataclass(frozen=True, kw_only=True, eq=False)
class StereoPair:
    """Two rectified images of one instant.

    Attributes:
        stamp: When they were taken, in seconds.
        camera: The size and intrinsics of both.
        baseline_m: How far the right camera is to the right of the left one.
        left, right: uint8; (height, width) grey, or (height, width, 3) in RGB order.
        robot: The left camera's mount, wheel odometry and IMU, where there are any.
    """

    stamp: float
    camera: Camera
    baseline_m: float
    left: Image
    right: Image
    robot: RobotReadings | None = None

    def __post_init__(self) -> None:
        size = self.camera.height, self.camera.width
        for side, image in (("left", self.left), ("right", self.right)):
            is_8_bit = isinstance(image, np.ndarray) and image.dtype == np.uint8
            if not is_8_bit or image.shape not in (size, (*size, 3)):
                raise InputError(
                    f"The {side} image is {np.asarray(image).dtype} of shape {np.shape(image)}: "
                    f"give a uint8 array of shape {size} or {(*size, 3)}."
                )
        if not (isinstance(self.baseline_m, Real) and 0 < self.baseline_m < math.inf):
            raise InputError(f"The baseline is {self.baseline_m!r}: give metres, above zero.")

    def matched(self, working_width_px: int = WORKING_WIDTH_PX) -> Frame:
        """The left camera's frame, with depth as fine as the setting of that name asks."""
        rig = StereoRig(Lens(self.camera), Lens(self.camera), beside(self.baseline_m))
        frame = rig.frame(self.stamp, self.left, self.right, working_width_px)
        return replace(frame, robot=self.robot)


def beside(baseline_m: float) -> Transform:
    """`left_from_right` of a rectified pair."""
    left_from_right = np.eye(4)
    left_from_right[0, 3] = baseline_m
    return left_from_right


class StereoRig:
    """Two lenses that look the same way.

    The images are rectified for matching, and the depth is turned back. So a frame is in the left
    camera's own optical frame, as its mount, its IMU and its ground truth are.
    """

    def __init__(self, left: Lens, right: Lens, left_from_right: Transform) -> None:
        self._lenses, self.camera = (left, right), left.camera
        self.baseline_m = float(np.linalg.norm(left_from_right[:3, 3]))
        if not _MIN_BASELINE_M <= self.baseline_m < math.inf:
            raise InputError(
                f"The two cameras are stated to be {self.baseline_m:g} m apart: calibrate them as "
                "a stereo pair."
            )
        across, ahead = left_from_right[:3, 3] / self.baseline_m, left_from_right[:3, 2]
        down = np.cross(ahead + np.eye(3)[2], across)
        if not (ahead[2] > _MIN_ALIKE and np.linalg.norm(down) > 2 * _MIN_ALIKE):
            raise InputError(
                "By their calibration the two cameras do not stand side by side and look the same "
                "way: give that of a stereo pair, between optical frames, whose z is forward."
            )
        down /= np.linalg.norm(down)
        from_left = np.array([across, down, np.cross(across, down)])
        self._turns = from_left, from_left @ left_from_right[:3, :3]  # rectified from each camera
        self._ways_back: dict[Camera, tuple[NDArray[np.float32], ...]] = {}

    def frame(self, stamp: float, left: Image, right: Image, working_width_px: int) -> Frame:
        """From 8-bit images, grey or RGB. Each working pixel's depth fills its block."""
        for side, image, lens in zip(("left", "right"), (left, right), self._lenses, strict=True):
            if image.shape[1::-1] != lens.camera.size:
                raise InputError(
                    f"The {side} image is {image.shape[1]}x{image.shape[0]}, and its calibration "
                    f"is for {lens.camera.width}x{lens.camera.height}: keep one size."
                )
        factor = shrink_factor(self.camera, InputConfig(working_width_px=working_width_px))
        small = self.camera.shrunk(factor)
        greys = map(_working_grey, (left, right), self._maps, (factor, factor))
        depth_m = np.nan_to_num(self._depth_m(find_disparity(*greys), small))
        blocks = cv2.resize(depth_m, None, None, factor, factor, cv2.INTER_NEAREST)
        below, beyond = self.camera.height % factor, self.camera.width % factor
        colour: Any = left if left.ndim == 3 else cv2.cvtColor(left, cv2.COLOR_GRAY2RGB)
        return Frame(
            stamp=stamp,
            camera=self.camera,
            depth=np.pad(blocks, ((0, below), (0, beyond))),
            colour=self._lenses[0].undistort_colour(colour),
            baseline_m=self.baseline_m,
        )

    @cached_property
    def _maps(self) -> list[tuple[NDArray[Any], NDArray[Any]] | None]:
        """What rectifies each image, unless it is so already."""
        return [
            None
            if lens == Lens(self.camera) and _is_unturned(turn)
            else cv2.convertMaps(*lens.pixels_seen_by(self.camera, turn), cv2.CV_16SC2)
            for lens, turn in zip(self._lenses, self._turns, strict=True)
        ]

    def _depth_m(self, disparity: NDArray[np.float32], small: Camera) -> NDArray[np.float32]:
        at_1_m = np.float32(small.fx * self.baseline_m)
        if _is_unturned(self._turns[0]):
            return at_1_m / disparity
        if small not in self._ways_back:
            back = self._turns[0].T
            z_ratio = Lens(small).rays() @ back[:2, 2] + back[2, 2]
            maps = Lens(small).pixels_seen_by(small, back)
            self._ways_back[small] = *maps, z_ratio.astype(np.float32)
        x, y, z_ratio = self._ways_back[small]
        nearest, blend = (
            cv2.remap(disparity, x, y, kind, borderValue=(math.nan,))
            for kind in (cv2.INTER_NEAREST, cv2.INTER_LINEAR)
        )
        # A blend is exact on a plane, but of two surfaces it would lie on neither.
        turned = np.where(np.abs(blend - nearest) < _SAME_SURFACE_PX, blend, nearest)
        return np.asarray(at_1_m / (turned * z_ratio), np.float32)


def _is_unturned(rotation: Array) -> bool:
    return bool(np.abs(rotation - np.eye(3)).max() < _NEGLIGIBLE_TURN)


def _working_grey(
    image: Image, maps: tuple[NDArray[Any], NDArray[Any]] | None, factor: int
) -> Image:
    grey: Any = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    if maps is not None:
        grey = cv2.remap(grey, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    height, width = grey.shape[0] // factor, grey.shape[1] // factor
    whole = grey[: height * factor, : width * factor]
    return np.asarray(cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA), np.uint8)
