"""PNG, JPEG and other image files in memory, and the limit on any image's size."""

import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError

MAX_SIDE_PX = 8192
_PNG, _JPEG = b"\x89PNG", b"\xff\xd8"
_PNG_SIZE = struct.Struct(">16xII")
_JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_JPEG_SCAN_MARKER = 0xDA
_SizeCheck = Callable[[int, int], None]
_depth_check: ContextVar[_SizeCheck] = ContextVar("depth_check", default=lambda *_: None)


@contextmanager
def checking_depth_sizes(check: _SizeCheck) -> Iterator[None]:
    """Let `check` refuse a depth PNG by its width and height, before seconds go into decoding."""
    token = _depth_check.set(check)
    try:
        yield
    finally:
        _depth_check.reset(token)


def check_size(width: int, height: int, name: object) -> None:
    """Refuse an image before any memory is set aside for it."""
    if not (0 < width <= MAX_SIDE_PX and 0 < height <= MAX_SIDE_PX):
        raise InputError(
            f"{name} claims {width}x{height} pixels: give images of 1 to {MAX_SIDE_PX} "
            "pixels a side."
        )


def decode_file(data: bytes, flags: int, name: object) -> NDArray[Any]:
    """The image as OpenCV reads it with `flags`. Errors call it `name`."""
    image = None
    if _is_whole(data, name):
        if flags == cv2.IMREAD_UNCHANGED and data.startswith(_PNG) and len(data) >= 24:
            _depth_check.get()(*_PNG_SIZE.unpack_from(data))
            if "numba" in sys.modules:  # a first look at a recording does not wait for that
                from elasticfusion_ros.io.decoding.depth_png import decode_depth_png

                if (depth := decode_depth_png(data)) is not None:
                    return depth
        try:
            image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
        except cv2.error:
            image = None
    if image is None:
        raise InputError(f"{name} is damaged or is no image: restore it.")
    check_size(image.shape[1], image.shape[0], name)
    return image


def decode_colour(data: bytes, name: object) -> NDArray[Any]:
    """An image file as 8-bit RGB; but grey of more than 8 bits as it is, to be scaled."""
    flags = cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    image = decode_file(data, flags, name)
    if image.ndim == 2:
        return cv2.cvtColor(image, cv2.COLOR_GRAY2RGB) if image.itemsize == 1 else image
    if image.itemsize > 1:
        image = cv2.convertScaleAbs(image, alpha=255 if image.dtype.kind == "f" else 1 / 257)
    return cv2.cvtColor(image, cv2.COLOR_BGR2RGB, image if image.shape[2] == 3 else None)


def _is_whole(data: bytes, name: object) -> bool:
    """Whether the file has its end: libjpeg would fill in grey, and libpng would print."""
    if data.startswith(_PNG) and len(data) >= 24:
        width, height = _PNG_SIZE.unpack_from(data)
        check_size(width, height, name)
        return data.rfind(b"IEND") >= 0
    if not data.startswith(_JPEG):
        return True
    at = 2
    while at + 9 <= len(data) and data[at + 1] != _JPEG_SCAN_MARKER:
        if data[at] != 0xFF or data[at + 1] == 0xFF:  # padding between segments
            at += 1
            continue
        marker, length, _, height, width = struct.unpack_from(">BHBHH", data, at + 1)
        if marker in _JPEG_FRAME_MARKERS:
            check_size(width, height, name)
        at += 2 + length
    return data.rfind(b"\xff\xd9") > at
