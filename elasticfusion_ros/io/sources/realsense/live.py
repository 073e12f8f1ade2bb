"""A running camera's images and IMU as frames: the same that its bag would give."""

import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import astuple
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import FrameDecoder
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.io.sources.bags import messages
from elasticfusion_ros.io.sources.bags.realsense import units_per_metre
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.realsense import FELL_SILENT
from elasticfusion_ros.io.sources.realsense.capture import Capture, check_bag, stamp_s
from elasticfusion_ros.io.sources.realsense.device import Device, explaining, extrinsics
from elasticfusion_ros.io.sources.recipe import Recipe
from elasticfusion_ros.io.sources.recording import Recording
from elasticfusion_ros.io.sources.source import Choices, Shot, Source
from elasticfusion_ros.wording import Option

_log = logging.getLogger(__name__)
_CAMERA, _IMU, _ORIGIN = "camera", "imu", "the device"


class LiveRecording(Recording):
    """A camera, which runs while it is iterated over. It has no length, and no stamps to list."""

    is_live = True

    def __init__(
        self,
        name: str,
        choices: Choices,
        recipe: Recipe,
        stated: Intrinsics | None,
        odometry: Path | None,
        bag: Path | None,
    ) -> None:
        wants_colour = (choices.rgb_topic or "").lower() != "none"
        if choices.depth_topic or (choices.rgb_topic and wants_colour):
            raise InputError(
                f"A camera has no topics: leave out {Option.RGB_TOPIC} and {Option.DEPTH_TOPIC}."
            )
        if bag:
            check_bag(bag)
        self._device = device = Device(name, choices.fps, wants_colour)
        if bag and device.played:  # the SDK would abort the process
            raise InputError(f"{device.played} is a bag already: leave out {Option.RECORD}.")
        self._bag, self._asked = bag, recipe
        with explaining(f"read the calibration of {device.name}"):
            self._optics = optics = _Optics(device, choices)
        source = Source(
            layout=device.name,
            shots=[Shot(0.0, None, optics.blank)],
            depth_scale=units_per_metre(device.depth_unit_m),
            depth_scale_origin=_ORIGIN,
            states_depth_scale=True,
            read_intrinsics=optics.intrinsics,
            applies_calibration=True,
            read_ground_truth=lambda: None,
            details=_details(device, bag),
        )
        super().__init__(source, source.shots, choices, recipe, stated, odometry)
        assert self.recipe
        # The bag holds every frame, and `refine` finds the mapped ones by their stamps.
        kept = bag or device.played
        whole = {"path": str(kept), "start": 0, "every": 1, "max_frames": None, "fps": None}
        self.recipe = self.recipe.model_copy(update=whole) if kept else None

    def __len__(self) -> int:
        raise TypeError("A camera has no length.")

    def __bool__(self) -> bool:
        return True

    def read_poses(self, path: Path) -> NoReturn:
        raise InputError(f"{path} cannot hold a running camera's poses: leave it out.")

    def sample(self, count: int) -> Iterator[Frame]:
        """None: the camera is not started to look ahead."""
        return iter(())

    def __iter__(self) -> Generator[Frame, None, None]:
        """Frames that the caller is too slow for are `dropped`. Their IMU samples are not."""
        self.dropped, self.disconnected = 0, False
        feed = RobotFeed(self._optics.tree)
        with Capture(self._device, self._bag) as capture:
            for depth, colour in islice(self._chosen(capture.pairs()), self._asked.max_frames):
                for sample in capture.imu_samples():
                    feed.add_sample(sample, _IMU)
                images = [each and np.array(each.get_data()) for each in (depth, colour)]
                align = partial(self._optics.align, *images)
                shot = Shot(stamp_s(depth), colour and stamp_s(colour), align)
                yield self._frame(shot, feed.readings(_CAMERA, shot.stamp))

    def _chosen(self, pairs: Iterator[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """`start` and `every` go by the camera's own count, whose gaps are the dropped frames."""
        start, every = self._asked.start, self._asked.every
        index, last_number, last_turn = -1, math.inf, -1
        for depth, colour in pairs:
            index += int(max(depth.frame_number - last_number, 1))  # the count may start again
            last_number = depth.frame_number
            if (turn := (index - start) // every) > last_turn:
                self.dropped += turn - last_turn - 1
                last_turn = turn
                yield depth, colour
        if self._device.played is None:
            self.disconnected = True
            _log.warning(FELL_SILENT)


class _Optics:
    """The device's calibration, by which depth is undistorted and moved into the colour camera."""

    def __init__(self, device: Device, choices: Choices) -> None:
        own = device.colour or device.depth
        self._given, self._encoding = choices.intrinsics, own.format().name
        self._depth_size = _size(device.depth)
        self._lens = self._given.lens([_size(own)]) if self._given else _camera_info(own)
        self._depth_info = _camera_info(device.depth) if device.colour else None
        self._colour_from_depth = extrinsics(own, device.depth)
        self._decoder = FrameDecoder(
            depth_scale=choices.depth_scale or units_per_metre(device.depth_unit_m)
        )
        self.tree = TfTree()
        links = [(_CAMERA, _IMU, extrinsics(own, each)) for each in device.inertial[:1]]
        for link in messages.tf(0, links).transforms:
            self.tree.add(link, static=True)

    def align(self, depth: NDArray[Any], colour: NDArray[Any] | None) -> Images:
        frame = self._decode(depth, colour)
        return frame.depth, frame.colour

    def blank(self) -> Images:
        """Images of the frames' size. Making them loads the kernel before the camera starts."""
        return self.align(self._no_depth(), None)

    def intrinsics(self) -> Intrinsics:
        width, height, *values = astuple(self._decode(self._no_depth(), None).camera)
        origin = self._given.origin if self._given else _ORIGIN
        return Intrinsics(tuple(values), origin, (width, height))

    def _no_depth(self) -> NDArray[Any]:
        return np.zeros(self._depth_size[::-1], np.uint16)

    def _decode(self, depth: NDArray[Any], colour: NDArray[Any] | None) -> Frame:
        return self._decoder.decode(
            messages.image(0, _CAMERA, depth, "16UC1"),
            None if colour is None else messages.image(0, _CAMERA, colour, self._encoding),
            self._lens,
            depth_info=self._depth_info,
            colour_from_depth=self._colour_from_depth,
        )


def _size(profile: Any) -> tuple[int, int]:
    video = profile.as_video_stream_profile()
    return video.width(), video.height()


def _camera_info(profile: Any) -> Message:
    lens = profile.as_video_stream_profile().get_intrinsics()
    matrix = np.array([[lens.fx, 0, lens.ppx], [0, lens.fy, lens.ppy], [0, 0, 1]])
    model = lens.model.name.replace("_", " ")  # as in the SDK's bags
    return messages.camera_info(0, _CAMERA, _size(profile), matrix, model, np.array(lens.coeffs))


def _details(device: Device, bag: Path | None) -> dict[str, str]:
    def mode(profile: Any) -> str:
        return "{}x{} at {} Hz".format(*_size(profile), profile.fps())

    rates = [f"{each.stream_type().name} at {each.fps()} Hz" for each in device.inertial]
    return {
        "depth": mode(device.depth),
        "colour": mode(device.colour) if device.colour else "none",
        "motion": ", ".join(rates) or "none",
        **({"bag": str(bag)} if bag else {}),
    }
