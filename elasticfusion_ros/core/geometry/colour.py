"""Kernels for images of bytes, which OpenCV is slow at when a pixel has three."""

from typing import Annotated, Any

import cv2
import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes1, Bytes3, Floats1, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.compute.words import set_word, word_at

# A camera's own buffer, which may be read-only.
Picture = Annotated[NDArray[np.uint8], types.Array(types.uint8, 3, "C", readonly=True)]


def shrink_colour(colour: NDArray[np.uint8], factor: int) -> Any:
    """A new image of the means of blocks, to go with `Camera.shrunk`. It may also be grey."""
    if factor == 1:
        return colour.copy()
    small = np.empty((len(colour) // factor, colour.shape[1] // factor, *colour.shape[2:]), "u1")
    _shrink(np.ascontiguousarray(np.atleast_3d(colour)), factor, np.atleast_3d(small))
    return small


def sampled(image: Any, step_px: int) -> Any:
    """A copy of every nth pixel of every nth row. NumPy would copy each byte by itself."""
    size = max(image.shape[1] // step_px, 1), max(len(image) // step_px, 1)
    return cv2.resize(image, size, interpolation=cv2.INTER_NEAREST)


@inlined
def set_row(words: Any, step: int, channels: int, row: Bytes1) -> None:
    """Fill a row with the pixels that begin at every `step`th byte of `words`."""
    whole = max((len(row) - 4) // channels + 1, 0)  # those whose word ends within the row
    for u in range(whole):
        set_word(row, u * channels, word_at(words, u * step))
    for i in range(whole * channels, len(row)):
        row[i] = words[i // channels * step + i % channels]


@kernel
def _shrink(image: Picture, factor: int, out: Bytes3) -> None:
    """It takes the mean of the block that begins at every byte, since that vectorises."""
    channels = image.shape[2]
    length = (out.shape[1] * factor - factor + 1) * channels
    columns = np.empty(image.shape[1] * channels, np.int32)
    blocks, means = np.empty(max(length, 0), np.int32), np.zeros(len(columns) + 4, np.uint8)
    share = f32(1 / factor**2)
    for v in range(len(out) if length > 0 else 0):
        if factor == 2:  # the usual one, in a single pass
            upper, lower = image[2 * v].ravel(), image[2 * v + 1].ravel()
            upper_east, lower_east = upper[channels:], lower[channels:]
            for i in range(length):
                west = np.uint16(upper[i]) + np.uint16(lower[i])
                east = np.uint16(upper_east[i]) + np.uint16(lower_east[i])
                means[i] = np.uint16(west + east + np.uint16(2)) >> np.uint16(2)
        else:
            columns[:] = blocks[:] = 0
            for down in range(factor):
                _add(image[v * factor + down].ravel(), columns)
            for right in range(factor):
                _add(columns[right * channels :], blocks)
            for i in range(length):
                means[i] = i32(f32(blocks[i]) * share + f32(0.5))
        set_row(means, factor * channels, channels, out[v].ravel())


@inlined
def _add(values: Any, sums: Ints1) -> None:
    for i in range(len(sums)):
        sums[i] += values[i]


@inlined
def _mixed(first: int, second: int, share: int) -> int:
    """Of two words, each byte; `share` is the second's, of 256. Two bytes go in one product."""
    rest, odd = u32(256 - share), 0x00FF00FF
    outer = u32(u32(first & odd) * rest + u32(second & odd) * u32(share) + u32(0x00800080))
    middle = u32(u32(first & 0xFF00) * rest + u32(second & 0xFF00) * u32(share) + u32(0x8000))
    return u32(u32(outer & 0xFF00FF00) | u32(middle & 0x00FF0000)) >> u32(8)


@inlined
def corner_of(place: float, pixels: int) -> int:
    """The first of the two pixels, of so many, to interpolate between."""
    return min(max(i32(min(max(place, f32(0)), f32(pixels))), i32(0)), i32(pixels - 2))


@inlined
def sample_row(image: Picture, us: Floats1, vs: Floats1, scratch: Any, row: Bytes1) -> None:
    """Interpolate an RGB image of at least 2x2 pixels, whose border is repeated outwards.

    `scratch` is uint32, with seven rows as long as `us`.
    """
    height, width = i32(image.shape[0]), i32(image.shape[1])
    firsts, rights, downs = scratch[0], scratch[1], scratch[2]
    north_west, north_east, south_west, south_east = scratch[3], scratch[4], scratch[5], scratch[6]
    for i in range(len(us)):
        u, v = min(max(us[i], f32(0)), f32(width - 1)), min(max(vs[i], f32(0)), f32(height - 1))
        left, top = corner_of(u, width), corner_of(v, height)
        firsts[i] = 3 * (top * width + left)
        rights[i] = i32(f32(256) * (u - f32(left)) + f32(0.5))
        downs[i] = i32(f32(256) * (v - f32(top)) + f32(0.5))
    for i in range(len(us)):
        north, south = np.int64(firsts[i]), np.int64(firsts[i]) + 3 * width
        # The eastern word begins a byte early, so that the last one ends with the image.
        north_west[i], north_east[i] = word_at(image, north), word_at(image, north + 2)
        south_west[i], south_east[i] = word_at(image, south), word_at(image, south + 2)
    for i in range(len(us)):
        upper = _mixed(north_west[i], north_east[i] >> 8, rights[i])
        lower = _mixed(south_west[i], south_east[i] >> 8, rights[i])
        firsts[i] = _mixed(upper, lower, downs[i])
    set_row(firsts.view(np.uint8), 4, 3, row)
