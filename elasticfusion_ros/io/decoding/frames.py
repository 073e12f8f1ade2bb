"""A depth image, a colour image and their calibration as one frame."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s
from elasticfusion_ros.io.decoding.images import ToArray, colour_array, depth_array, raw_array
from elasticfusion_ros.io.decoding.infrared import InfraredScale
from elasticfusion_ros.io.decoding.lens import Lens, resize_colour, same_shape, unpadded

_REGISTER = (
    "have the driver register it (RealSense: align_depth.enable:=true and the topic "
    "aligned_depth_to_color; Orbbec: depth_registration:=true), or supply the depth camera's "
    "camera_info and the TF between the two cameras"
)


def is_rectified(topic: str) -> bool:
    """Whether a topic's name says, as image_proc's do, that its images have no distortion."""
    return "rect" in topic.lower().replace("/", "_").split("_")


def shares_frame(depth: Message, colour: Message) -> bool:
    """Whether the headers allow that depth is registered. `colour` may be its CameraInfo."""
    return len({frame_id(depth), frame_id(colour)} - {""}) <= 1


@dataclass(frozen=True, kw_only=True)
class FrameDecoder:
    """Turns one camera's messages into frames. A frame may share memory with its messages.

    Attributes:
        to_array: Turns a raw Image into an array, unconverted, as cv_bridge's `imgmsg_to_cv2`.
        depth_scale: Depth units per metre, if not REP 118's millimetres or metres.
        rectified: Whether the images that `camera_info` describes have lost their distortion.
        depth_rectified: The same for the depth images.
        infrared: For colour images that are grey, of more than 8 bits.
    """

    to_array: ToArray = raw_array
    depth_scale: float | None = None
    rectified: bool = False
    depth_rectified: bool = False
    infrared: InfraredScale = field(default_factory=InfraredScale)

    def decode(
        self,
        depth: Message,
        colour: Message | None,
        camera_info: Message | Lens,
        *,
        depth_info: Message | None = None,
        colour_from_depth: Transform | None = None,
    ) -> Frame:
        """The frame, undistorted and registered. Raises InputError with the remedy.

        Args:
            depth: An Image or a CompressedImage.
            colour: The same, or None to track by geometry alone.
            camera_info: Of the colour camera; of the depth camera where there is no other.
            depth_info: Of the depth camera, if depth is to be registered here.
            colour_from_depth: Needed unless `shares_frame`. The identity, with no `depth_info`,
                vouches that depth is registered whatever its header says.
        """
        readings = depth_array(depth, self.to_array)
        rgb = None if colour is None else self._rgb(colour, readings)
        readings = unpadded(readings, *_stated_size(depth_info or camera_info))
        scale = self.depth_scale or (1.0 if readings.dtype.kind == "f" else 1000.0)
        height, width = readings.shape
        if depth_info is not None and colour_from_depth is not None:
            from elasticfusion_ros.io.decoding.registration import register_depth  # loads Numba

            depth_lens = Lens.of_camera_info(depth_info, width, height, self.depth_rectified)
            lens = _as_fine_as(self._lens(camera_info, rgb, readings), depth_lens.camera)
            readings = register_depth(readings, scale, depth_lens, lens.camera, colour_from_depth)
        else:
            _check_frames(depth, colour or camera_info, colour_from_depth)
            if rgb is not None and not same_shape(width, height, rgb.shape[1], rgb.shape[0]):
                raise InputError(
                    f"Depth is {width}x{height} and colour {rgb.shape[1]}x{rgb.shape[0]}, so depth "
                    f"is not registered to colour: {_REGISTER}."
                )
            lens = self._lens(camera_info, readings, readings).resized(width, height)
            readings = readings if self.depth_rectified else lens.undistort_depth(readings)
        if rgb is not None:
            rgb = lens.undistort_colour(resize_colour(rgb, lens.camera.width, lens.camera.height))
        return Frame(
            stamp=stamp_s(depth),
            camera=lens.camera,
            depth=readings,
            colour=rgb,
            depth_scale=scale,
            colour_stamp=None if colour is None else stamp_s(colour),
        )

    def _rgb(self, colour: Message, depth: NDArray[Any]) -> NDArray[np.uint8]:
        image = colour_array(colour, self.to_array)
        if image.ndim == 2 and np.array_equal(image, depth) and depth.any():
            raise InputError("The colour image is the depth image: choose a colour topic.")
        return self.infrared.to_rgb(image)

    def _lens(self, info: Message | Lens, image: NDArray[Any] | None, depth: NDArray[Any]) -> Lens:
        if isinstance(info, Lens):
            return info
        height, width = depth.shape if image is None else image.shape[:2]
        if image is None and info.width and info.height:  # a frame whose colour was dropped
            width, height = _stated_size(info)
        return Lens.of_camera_info(info, width, height, self.rectified)


def _stated_size(info: Message | Lens) -> tuple[int, int]:
    if isinstance(info, Lens):
        return info.camera.width, info.camera.height
    return (
        (info.roi.width or info.width) // (info.binning_x or 1),
        (info.roi.height or info.height) // (info.binning_y or 1),
    )


def _as_fine_as(lens: Lens, depth_camera: Camera) -> Lens:
    """The colour lens at about depth's resolution: registering to a finer one only adds work."""
    factor = max(1, round(lens.camera.fx / depth_camera.fx))
    return lens.resized(max(lens.camera.width // factor, 1), max(lens.camera.height // factor, 1))


def _check_frames(depth: Message, colour: Message | Lens, move: Transform | None) -> None:
    if isinstance(colour, Lens):
        return
    if shares_frame(depth, colour) if move is None else np.allclose(move, np.eye(4), atol=1e-3):
        return
    raise InputError(
        f"Depth is in the frame '{frame_id(depth)}' and colour in '{frame_id(colour)}', so depth "
        f"is not registered to colour: {_REGISTER}."
    )
