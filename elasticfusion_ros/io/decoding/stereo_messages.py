"""A stereo head's messages as frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, calibration_field, frame_id, stamp_s
from elasticfusion_ros.io.decoding.images import ToArray, colour_array, raw_array
from elasticfusion_ros.io.decoding.infrared import InfraredScale
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.io.decoding.stereo import StereoRig, beside

Lookup = Callable[[str, str], Transform | None]  # `target_from_source`, by TF


@dataclass(kw_only=True)
class StereoDecoder:
    """Turns one head's messages into frames. The first calibration that works serves for all.

    Attributes:
        lookup: Asked only if the projection matrices state no baseline.
        rectified: Whether the images are rectified already.
        lens: Stands in for those of both CameraInfo messages.
    """

    lookup: Lookup
    rectified: bool
    working_width_px: int
    to_array: ToArray = raw_array
    infrared: InfraredScale = field(default_factory=InfraredScale)
    lens: Lens | None = None
    _rigs: dict[tuple[object, ...], StereoRig] = field(default_factory=dict)

    def decode(self, images: Sequence[Message], infos: Sequence[Message | None]) -> Frame:
        """From the left and the right of each. Raises InputError with the remedy."""
        left, right = (self.infrared.to_rgb(colour_array(each, self.to_array)) for each in images)
        shapes = left.shape, right.shape
        if shapes not in self._rigs:  # a driver may change its resolution
            lenses = [
                self.lens or Lens.of_camera_info(info, shape[1], shape[0], self.rectified)
                for info, shape in zip(infos, shapes, strict=True)
            ]
            self._rigs = {shapes: StereoRig(lenses[0], lenses[1], self._pose(images, infos))}
        return self._rigs[shapes].frame(stamp_s(images[0]), left, right, self.working_width_px)

    def _pose(self, images: Sequence[Message], infos: Sequence[Message | None]) -> Transform:
        """`left_from_right`."""
        if None not in infos and (offset_m := _place_m(infos[1]) - _place_m(infos[0])).any():
            if offset_m[0] < -abs(offset_m[1]):
                raise InputError(
                    "By the camera_info, the right camera is on the left: swap the two topics, or "
                    "make the right one's P[3] negative, as -fx times the baseline."
                )
            pose = np.eye(4)
            first, second = (np.eye(3) if self.rectified else _turn(info) for info in infos)
            pose[:3, :3], pose[:3, 3] = first.T @ second, first.T @ offset_m
            return pose
        left, right = map(frame_id, images)
        if left == right and infos[1] is not None:  # as ROS's convention for stereo has it
            right = frame_id(infos[1])
        if left == right or (by_tf := self.lookup(left, right)) is None:
            raise InputError(
                "The stereo pair has no baseline: the right camera_info's P[3] is 0, and TF does "
                f"not lead from '{left}' to a frame of the right camera ('{right}'). Calibrate the "
                "two as a pair, or publish that transform."
            )
        if self.rectified and abs(by_tf[0, 3]) > np.abs(by_tf[1:3, 3]).max():
            return beside(np.sign(by_tf[0, 3]) * np.linalg.norm(by_tf[:3, 3]))
        return by_tf


def _place_m(info: Message) -> Array:
    """Where the camera is in the rectified frame of the first of its pair."""
    p = calibration_field(info, "p")
    return np.array([-p[3] / p[0], -p[7] / p[5], 0]) if p[0] and p[5] else np.zeros(3)


def _turn(info: Message) -> Array:
    """`rectified_from_raw`. Some drivers leave it zero."""
    rotation = calibration_field(info, "r").reshape(3, 3)
    return rotation if rotation.any() else np.eye(3)
