"""Depth and colour image files."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError

Images = tuple[NDArray[Any], NDArray[np.uint8] | None]


def read_images(depth_path: Path, colour_path: Path | None) -> Images:
    """Depth as it is stored, and RGB colour of the same size."""
    depth = _decode(depth_path, cv2.IMREAD_UNCHANGED)
    if depth.itemsize == 1:
        raise InputError(
            f"{depth_path} is an 8-bit image, a picture of depth and not a measurement: save the "
            "sensor's depth as 16-bit PNG, and give its units per metre with --depth-scale."
        )
    if depth.ndim != 2:
        raise InputError(f"{depth_path} has {depth.shape[2]} channels: save depth with one.")
    if colour_path is None:
        return depth, None
    colour = _decode(colour_path, cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION)
    if colour.shape[:2] != depth.shape:
        height, width = depth.shape
        if abs(colour.shape[1] * height / (colour.shape[0] * width) - 1) > 0.01:
            raise InputError(
                f"{colour_path} is {colour.shape[1]}x{colour.shape[0]}, but its depth image is "
                f"{width}x{height}: record depth that is registered to colour."
            )
        colour = cv2.resize(colour, (width, height), interpolation=cv2.INTER_AREA)
    return depth, np.asarray(cv2.cvtColor(colour, cv2.COLOR_BGR2RGB), np.uint8)


def _decode(path: Path, flags: int) -> NDArray[Any]:
    try:
        data = path.read_bytes()
        image = None if _is_cut(data) else cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): restore the file.") from error
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{path} is damaged or is no image: restore the file.")
    return image


def _is_cut(data: bytes) -> bool:
    """Left to themselves, libjpeg fills a missing end with grey and libpng prints about it."""
    if data.startswith(b"\xff\xd8"):
        return b"\xff\xd9" not in data[data.find(b"\xff\xda") :]
    return data.startswith(b"\x89PNG") and data.rfind(b"IEND") < 0
