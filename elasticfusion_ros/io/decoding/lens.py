"""A real camera's calibration, and the pinhole image that its distorted one becomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, calibration_field
from elasticfusion_ros.wording import Option

_FISHEYE_MODELS = ("equidistant", "fisheye", "kannala_brandt", "kannala brandt4")
_RADIAL_MODELS = ("", "plumb_bob", "rational_polynomial", "radtan", "radial-tangential")
_MAX_COEFFICIENTS = 14
_NEGLIGIBLE_SHIFT_PX = 0.2
_SAME_SHAPE = 0.01
_DECIMATIONS, _PADDED_TO = range(2, 9), 4


def same_shape(width: int, height: int, other_width: int, other_height: int) -> bool:
    """Whether one image can be the other, resized."""
    return abs(width * other_height / (height * other_width) - 1) <= _SAME_SHAPE


def unpadded(depth: NDArray[Any], full_width: int, full_height: int) -> NDArray[Any]:
    """Depth without the empty edge that RealSense's decimation adds, if it came from this size."""
    for factor in _DECIMATIONS:
        height, width = full_height // factor, full_width // factor
        if depth.shape == (height + -height % _PADDED_TO, width + -width % _PADDED_TO):
            is_padding = not (depth[height:].any() or depth[:, width:].any())
            return np.ascontiguousarray(depth[:height, :width]) if is_padding else depth
    return depth


def resize_colour(colour: NDArray[np.uint8], width: int, height: int) -> NDArray[np.uint8]:
    """The image at the given size; not a copy, if it has that size already."""
    if colour.shape[:2] == (height, width):
        return colour
    return np.asarray(cv2.resize(colour, (width, height), interpolation=cv2.INTER_AREA), np.uint8)


@dataclass(frozen=True)
class Lens:
    """A pinhole camera with distortion coefficients in OpenCV's order; none if there is none."""

    camera: Camera
    distortion: tuple[float, ...] = ()
    fisheye: bool = False

    @staticmethod
    def of_model(camera: Camera, model: str, coefficients: NDArray[np.float64]) -> Lens:
        """From a distortion model as ROS names it."""
        fisheye = model.lower() in _FISHEYE_MODELS
        if model.lower() == "none" or not (fisheye or coefficients.any()):
            return Lens(camera)
        count = 4 if fisheye else _MAX_COEFFICIENTS
        # As in their ROS driver, RealSense's three kinds of Brown and Conrady count as OpenCV's.
        known = fisheye or model.lower() in _RADIAL_MODELS or "conrady" in model.lower()
        if not known or not np.isfinite(coefficients).all() or coefficients[count:].any():
            raise InputError(
                f"The distortion '{model}' with {coefficients.tolist()} is not understood: "
                "calibrate with plumb_bob, rational_polynomial or equidistant, or rectify first."
            )
        return Lens(camera, (*coefficients.tolist(), *[0.0] * count)[:count], fisheye)

    @staticmethod
    def of_camera_info(info: Message, width: int, height: int, rectified: bool = False) -> Lens:
        """The lens of images of this size, after the message's region of interest and binning."""
        k, p = calibration_field(info, "k"), calibration_field(info, "p")
        uses_p = p[0] != 0 and (rectified or k[0] == 0)
        fx, fy, cx, cy = (p[[0, 5, 2, 6]] if uses_p else k[[0, 4, 2, 5]]).tolist()
        if fx == 0 or fy == 0:
            raise InputError(
                "The camera_info has zero intrinsics: calibrate the camera, and give the file to "
                "its driver (often as camera_info_url)."
            )
        roi, across, down = info.roi, info.binning_x or 1, info.binning_y or 1
        camera = Camera(
            width=(roi.width or info.width) // across or width,
            height=(roi.height or info.height) // down or height,
            fx=fx / across,
            fy=fy / down,
            cx=(cx - roi.x_offset) / across,
            cy=(cy - roi.y_offset) / down,
        )
        if not same_shape(camera.width, camera.height, width, height):
            raise InputError(
                f"The camera_info is for images of {camera.width}x{camera.height}, but they are "
                f"{width}x{height}: have the driver send the right one, or give "
                f"{Option.INTRINSICS_VALUES} for their size."
            )
        if rectified or uses_p:
            return Lens(camera).resized(width, height)
        lens = Lens.of_model(camera, info.distortion_model, calibration_field(info, "d"))
        return lens.resized(width, height)

    def resized(self, width: int, height: int) -> Lens:
        """The lens of the same view at another resolution."""
        old = self.camera
        if (width, height) == (old.width, old.height):
            return self
        across, down = width / old.width, height / old.height
        camera = Camera(
            width=width,
            height=height,
            fx=old.fx * across,
            fy=old.fy * down,
            cx=(old.cx + 0.5) * across - 0.5,
            cy=(old.cy + 0.5) * down - 0.5,
        )
        return replace(self, camera=camera)

    def undistort_depth(self, depth: NDArray[Any]) -> NDArray[Any]:
        """Undistort by the nearest reading: a blend of two surfaces would lie on neither."""
        maps = _undistortion_maps(self)
        return depth if maps is None else cv2.remap(depth, maps[0], np.empty(0), cv2.INTER_NEAREST)

    def undistort_colour(self, colour: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """The image that `camera` would have taken."""
        maps = _undistortion_maps(self)
        if maps is None:
            return colour
        image = cv2.remap(colour, *maps[1:], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return np.asarray(image, np.uint8)

    def pixels_seen_by(
        self, camera: Camera, camera_from_lens: NDArray[np.float64]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """For each pixel of a pinhole that is turned so, its column and its row in this image."""
        build = cv2.fisheye.initUndistortRectifyMap if self.fisheye else cv2.initUndistortRectifyMap
        own = self.camera.matrix, np.array(self.distortion or [0.0] * 4)
        return build(*own, camera_from_lens, camera.matrix, camera.size, cv2.CV_32FC1)

    def rays(self) -> NDArray[np.float32]:
        """(height, width, 2): x / z and y / z of what each pixel of the distorted image sees."""
        rows, columns = np.indices((self.camera.height, self.camera.width), np.float32)
        pixels = np.stack([columns, rows], -1)
        undistort = cv2.fisheye.undistortPoints if self.fisheye else cv2.undistortPoints
        distortion = np.array(self.distortion or [0.0] * 4)
        rays = undistort(pixels.reshape(-1, 1, 2), self.camera.matrix, distortion)
        return np.asarray(rays, np.float32).reshape(pixels.shape)


@lru_cache(maxsize=4)
def _undistortion_maps(lens: Lens) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]] | None:
    """One map for the nearest pixel and two for blending; None if nothing would move."""
    if not lens.distortion:
        return None
    x, y = lens.pixels_seen_by(lens.camera, np.eye(3))
    rows, columns = np.indices(x.shape, np.float32)
    if np.hypot(x - columns, y - rows).max() < _NEGLIGIBLE_SHIFT_PX:
        return None
    nearest = cv2.convertMaps(x, y, cv2.CV_16SC2, nninterpolation=True)[0]
    whole, fraction = cv2.convertMaps(x, y, cv2.CV_16SC2)
    return nearest, whole, fraction
