"""What the folders of stereo pairs share: from two image files to a frame's depth and colour."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.infrared import InfraredScale
from elasticfusion_ros.io.decoding.stereo import StereoRig
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.images import Images, read_colour
from elasticfusion_ros.io.sources.source import Choices, Shot, Source


class StereoFolder:
    """Its two cameras. Intrinsics that the user gave stand in for those of both."""

    def __init__(
        self, stated: Sequence[Intrinsics], left_from_right: Transform, choices: Choices
    ) -> None:
        self._intrinsics = [choices.intrinsics or each for each in stated]
        self._left_from_right, self._width_px = left_from_right, choices.working_width_px
        self._infrared = InfraredScale()
        self._rig: StereoRig | None = None  # made for the size of the first images

    def shot(
        self, stamp_s: float, left: Path, right: Path | None, number: float | None = None
    ) -> Shot:
        """A left image that has no right one is a frame that cannot be read."""
        return Shot(stamp_s, None, partial(self._images, left, right), number=number)

    def source(
        self, layout: str, shots: list[Shot], read_ground_truth: Callable[[], Trajectory | None]
    ) -> Source:
        """The recording of these shots."""
        origin = self._intrinsics[0].origin
        return Source(
            layout=layout,
            shots=shots,
            depth_scale=1.0,
            states_depth_scale=True,
            read_intrinsics=lambda: Intrinsics.of(self._rig.camera, origin) if self._rig else None,
            applies_calibration=True,
            read_baseline_m=lambda: self._rig.baseline_m if self._rig else None,
            read_ground_truth=read_ground_truth,
        )

    def _images(self, left_path: Path, right_path: Path | None) -> Images:
        if right_path is None:
            raise InputError(f"{left_path} has no right image: restore it.")
        left, right = (self._infrared.to_rgb(read_colour(each)) for each in (left_path, right_path))
        if self._rig is None:
            sizes = left.shape[1::-1], right.shape[1::-1]
            first, second = (
                each.lens([size]).resized(*size)
                for each, size in zip(self._intrinsics, sizes, strict=True)
            )
            self._rig = StereoRig(first, second, self._left_from_right)
        frame = self._rig.frame(0.0, left, right, self._width_px)
        return frame.depth, frame.colour
