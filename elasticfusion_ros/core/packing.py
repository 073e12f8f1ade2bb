"""Images as pages, without loss: what a pixel's neighbours do not predict, by Zstandard.

It is three times as fast as PNG. Depth is float16, whose steps follow the depth as noise does.
"""

import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DEPTH_PLANES, COLOUR_PLANES = 2, 3
_NOT_FINITE = 0x7C00  # the bits of a float16's exponent


def pack_depth(depth_m: NDArray[Any]) -> Page:
    """As float16: to a thousandth of the depth, or finer."""
    steps = _residuals(np.asarray(depth_m, np.float16).view(np.int16))
    folded = (steps << 1) ^ (steps >> 15)  # so that the high byte is nearly always 0
    return _compressed([folded.astype(np.uint8), (folded >> 8).astype(np.uint8)])


def unpack_depth(page: Page, camera: Camera) -> NDArray[np.float16]:
    """`InputError` if the page holds no depth image of this camera."""
    low, high = _planes(page, camera, DEPTH_PLANES).astype(np.uint16)
    folded = low | high << 8
    bits = _summed((folded >> 1) ^ -(folded & 1))
    if (bits & _NOT_FINITE).max() == _NOT_FINITE:
        raise damaged()
    return bits.view(np.float16)


def pack_colour(colour: Bytes3) -> Page:
    """Red and blue go as their differences from green."""
    red, green, blue = np.moveaxis(colour, 2, 0).copy()
    return _compressed([_residuals(each) for each in (red - green, green, blue - green)])


def unpack_colour(page: Page, camera: Camera) -> Bytes3:
    """`InputError` if the page holds no colour image of this camera."""
    red, green, blue = map(_summed, _planes(page, camera, COLOUR_PLANES))
    return np.dstack([red + green, green, blue + green])


def holds(page: Page, camera: Camera, planes: int) -> bool:
    """Whether it claims to be an image of this size, which is quick to tell."""
    try:
        size = zstd.get_frame_info(page.read(once=True).data).decompressed_size
    except zstd.ZstdError:
        return False
    return bool(size == planes * camera.height * camera.width)


def damaged() -> InputError:
    """For an image that is not what a saved map's records say."""
    return InputError(
        "An image in the saved map is damaged: give a whole copy of the map, or map the place "
        "again."
    )


def _residuals(plane: NDArray[Any]) -> NDArray[Any]:
    """Each pixel less the one to its left and the one above, plus the one between those."""
    down = plane.copy()
    down[1:] -= plane[:-1]
    across = down.copy()
    across[:, 1:] -= down[:, :-1]
    return across


def _summed(residuals: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(residuals.cumsum(1, residuals.dtype).cumsum(0, residuals.dtype))


def _compressed(planes: list[NDArray[np.uint8]]) -> Page:
    """One frame, in which each plane starts a block and so has its own code."""
    compressor = zstd.ZstdCompressor(1)
    compressor.set_pledged_input_size(sum(plane.size for plane in planes))
    blocks = [compressor.compress(plane.tobytes(), compressor.FLUSH_BLOCK) for plane in planes]
    return Page(b"".join([*blocks, compressor.flush()]))


def _planes(page: Page, camera: Camera, planes: int) -> Bytes3:
    shape = planes, camera.height, camera.width
    try:
        data = zstd.ZstdDecompressor().decompress(page.read().data, math.prod(shape))
        return np.frombuffer(data, np.uint8).reshape(shape)
    except (zstd.ZstdError, ValueError) as error:
        raise damaged() from error
