"""Depth and colour image files."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import (
    MAX_SIDE_PX,
    check_size,
    decode_colour,
    decode_file,
)
from elasticfusion_ros.io.sources.files import respelt
from elasticfusion_ros.wording import Option

Images = tuple[NDArray[Any], NDArray[Any] | None]
NO_READING = 65535
DEPTH_SUFFIXES = (".png", ".pgm", ".tif", ".tiff", ".pfm", ".npy", ".exr")
COLOUR_SUFFIXES = (".png", ".jpg", ".jpeg", ".ppm", ".pgm", ".bmp", ".tif", ".tiff", ".webp")
_MAX_FILE_BYTES = 8 * MAX_SIDE_PX**2


def read_images(depth_path: Path, colour_path: Path | None) -> Images:
    """Depth as it is stored, and colour as `read_colour` gives it."""
    return read_depth(depth_path), None if colour_path is None else read_colour(colour_path)


def read_colour(path: Path) -> NDArray[Any]:
    """8-bit RGB, or grey of more bits."""
    return decode_colour(read_bytes(path), path)


def read_depth(path: Path) -> NDArray[Any]:
    """16-bit or floating-point samples."""
    if path.suffix.lower() == ".npy":
        depth = _read_array(path)
    elif path.suffix.lower() == ".exr":
        depth = _read_exr(path)
    else:
        depth = decode_file(read_bytes(path), cv2.IMREAD_UNCHANGED, path)
    if depth.itemsize == 1:
        raise InputError(
            f"{path} is an 8-bit image, a picture of depth and not a measurement: save the "
            "sensor's depth as 16-bit PNG, and give its units per metre with "
            f"{Option.DEPTH_SCALE}."
        )
    if depth.ndim != 2:
        raise InputError(f"{path} has {depth.shape[2]} channels: save depth with one.")
    return depth


def stored_depth(frame: Frame, units_per_metre: float) -> NDArray[np.uint16]:
    """The frame's depth in 16 bits, with 0 for no reading."""
    units = np.rint(frame.depth * (frame.metres_per_unit * units_per_metre))
    storable = (units > 0) & (units < NO_READING) & (frame.depth != NO_READING)
    return np.where(storable, units, 0).astype(np.uint16)


def read_bytes(path: Path) -> bytes:
    """The content of an image's file."""
    try:
        found = respelt(path)
        if found.stat().st_size > _MAX_FILE_BYTES:
            raise InputError(f"{path} is over {_MAX_FILE_BYTES >> 20} MB: give an image.")
        return found.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): restore the file.") from error


def _read_array(path: Path) -> NDArray[Any]:
    try:
        mapped = np.load(respelt(path), mmap_mode="r").squeeze()
        height, width = mapped.shape
    except (OSError, ValueError, EOFError, AttributeError) as error:
        raise InputError(f"{path} is damaged or is no 2-D array: restore the file.") from error
    check_size(width, height, path)
    return np.array(mapped)


def _read_exr(path: Path) -> NDArray[np.float32]:
    try:
        import OpenEXR  # OpenCV's wheels leave the format out
    except ImportError:
        raise InputError(
            f"{path} needs OpenEXR: install it with `pip install '.[exr]'` in the checkout."
        ) from None
    try:
        name = str(respelt(path))
        low, high = OpenEXR.File(name, header_only=True).header()["dataWindow"]
        check_size(int(high[0]) - int(low[0]) + 1, int(high[1]) - int(low[1]) + 1, path)
        channels = OpenEXR.File(name, separate_channels=True).channels()
        channel = next((each for each in "ZRY" if each in channels), min(channels))
        return np.array(channels[channel].pixels, np.float32)
    except (RuntimeError, ValueError, OSError, LookupError) as error:
        raise InputError(f"{path} is damaged or is no EXR image: restore the file.") from error
