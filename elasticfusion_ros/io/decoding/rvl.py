"""The run-length, variable-length (RVL) code of compressedDepth images."""

from typing import Annotated

import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.kernels import inlined, kernel
from elasticfusion_ros.errors import InputError

_Words = Annotated[NDArray[np.uint32], types.uint32[::1]]
_Pixels = Annotated[NDArray[np.uint16], types.uint16[::1]]


def decode_rvl(stream: bytes, width: int, height: int) -> NDArray[np.uint16]:
    """The image that a stream of little-endian 32-bit words holds."""
    words = np.frombuffer(stream, "<u4", len(stream) // 4).astype(np.uint32)
    pixels = np.zeros(width * height, np.uint16)
    if not _expand_runs(words, pixels):
        raise InputError("The RVL depth image is damaged or cut short: record it again.")
    return pixels.reshape(height, width)


@inlined
def _read_number(words: _Words, nibble: int) -> tuple[int, int]:
    """The number that starts at a nibble, or -1 if it is broken, and the nibble after it."""
    value = shift = 0
    while nibble < 8 * len(words) and shift <= 30:
        bits = int(np.int64(words[nibble >> 3])) >> (28 - 4 * (nibble & 7))
        value |= (bits & 7) << shift
        nibble += 1
        shift += 3
        if not bits & 8:
            return value, nibble
    return -1, nibble


@kernel
def _expand_runs(words: _Words, pixels: _Pixels) -> bool:
    """Runs of zeros alternate with runs of zigzag-coded differences."""
    nibble = filled = previous = 0
    while filled < len(pixels):
        zeros, nibble = _read_number(words, nibble)
        readings, nibble = _read_number(words, nibble)
        if zeros < 0 or readings < 0 or filled + zeros + readings > len(pixels):
            return False
        filled += zeros
        for _ in range(readings):
            zigzag, nibble = _read_number(words, nibble)
            if zigzag < 0:
                return False
            previous += (zigzag >> 1) ^ -(zigzag & 1)
            pixels[filled] = previous & 0xFFFF
            filled += 1
    return True
