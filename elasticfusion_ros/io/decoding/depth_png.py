"""16-bit grey PNG, in a third of the time of OpenCV's libpng and zlib."""

import struct

import deflate
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes2
from elasticfusion_ros.core.compute.kernels import i32, inlined, kernel

_CHUNK, _HEADER = struct.Struct(">I4s"), struct.Struct(">II5s")
_PLAIN_GREY_16 = bytes([16, 0, 0, 0, 0])  # bits, colour type, compression, filtering, interlacing
_SIGNATURE_BYTES, _CRC_BYTES = 8, 4
_SUB, _UP, _AVERAGE, _PAETH = range(1, 5)


def decode_depth_png(data: bytes) -> NDArray[np.uint16] | None:
    """None for any other kind of PNG, and for a damaged one. The caller has checked its size."""
    chunks = _chunks(memoryview(data))
    if not chunks or chunks[0][0] != b"IHDR" or len(chunks[0][1]) != _HEADER.size:
        return None
    width, height, kind = _HEADER.unpack(chunks[0][1])
    if kind != _PLAIN_GREY_16:
        return None
    packed = b"".join(content for name, content in chunks if name == b"IDAT")
    try:
        filtered = deflate.zlib_decompress(packed, height * (1 + 2 * width))
        rows = np.frombuffer(filtered, np.uint8).reshape(height, 1 + 2 * width)
    except (deflate.DeflateError, ValueError):
        return None
    if rows[:, 0].max() > _PAETH:
        return None
    samples = np.empty((height, width), "<u2")
    _unfilter(np.require(rows, requirements="W"), samples.view(np.uint8))
    return samples


def _chunks(data: memoryview) -> list[tuple[bytes, memoryview]]:
    """Up to the file's end mark; none if one of them is damaged."""
    chunks: list[tuple[bytes, memoryview]] = []
    at = _SIGNATURE_BYTES
    while at + _CHUNK.size <= len(data):
        length, name = _CHUNK.unpack_from(data, at)
        end = at + _CHUNK.size + length
        stated = int.from_bytes(data[end : end + _CRC_BYTES], "big")
        if end > len(data) or deflate.crc32(data[at + 4 : end]) != stated:
            break
        if name == b"IEND":
            return chunks
        chunks.append((name, data[at + _CHUNK.size : end]))
        at = end + _CRC_BYTES
    return []


@inlined
def _paeth(left: int, above: int, corner: int) -> int:
    from_left, from_above = abs(above - corner), abs(left - corner)
    from_corner = abs(left + above - 2 * corner)
    other = above if from_above <= from_corner else corner
    return left if from_left <= min(from_above, from_corner) else other


@kernel
def _unfilter(rows: Bytes2, samples: Bytes2) -> None:
    """Each row names its filter first (PNG specification, section 9). The bytes are swapped too."""
    count = samples.shape[1] // 2
    above = np.zeros(2 * count, np.uint8)
    for v in range(len(rows)):
        kind, row, out = rows[v, 0], rows[v, 1:], samples[v]
        low = high = low_corner = high_corner = 0
        if kind == _SUB:
            for u in range(count):
                low, high = low + i32(row[2 * u + 1]), high + i32(row[2 * u])
                out[2 * u], out[2 * u + 1] = low, high
        elif kind == _AVERAGE:
            for u in range(count):
                low = (i32(row[2 * u + 1]) + (low + i32(above[2 * u])) // 2) & 255
                high = (i32(row[2 * u]) + (high + i32(above[2 * u + 1])) // 2) & 255
                out[2 * u], out[2 * u + 1] = low, high
        elif kind == _PAETH:
            for u in range(count):
                low_above, high_above = i32(above[2 * u]), i32(above[2 * u + 1])
                low = (i32(row[2 * u + 1]) + _paeth(low, low_above, low_corner)) & 255
                high = (i32(row[2 * u]) + _paeth(high, high_above, high_corner)) & 255
                out[2 * u], out[2 * u + 1] = low, high
                low_corner, high_corner = low_above, high_above
        else:
            for u in range(count):
                out[2 * u], out[2 * u + 1] = row[2 * u + 1], row[2 * u]
            for i in range(2 * count if kind == _UP else 0):
                out[i] += above[i]
        above = out
