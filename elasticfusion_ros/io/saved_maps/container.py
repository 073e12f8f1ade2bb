"""Named arrays in an uncompressed ZIP of `.npy` files, each with its CRC-32. Nothing is pickled."""

import io
import math
import struct
import tokenize
import zipfile
import zlib
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from elasticfusion_ros.core.state import State
from elasticfusion_ros.errors import InputError

_PIECE_BYTES = 1 << 20  # checked and copied while it is in the cache
# What zipfile and NumPy raise for bytes that they cannot make sense of.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError),
    *(EOFError, OverflowError, RuntimeError, SyntaxError, TypeError, ValueError),
)


def write_arrays(file: BinaryIO, arrays: State) -> None:
    """The same arrays give the same bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.file_size = array.nbytes  # so that zipfile knows when it needs 64-bit sizes
            in_order = np.asarray(array, order="C")
            with archive.open(entry, "w") as member:
                npy.write_array_header_1_0(member, npy.header_data_from_array_1_0(in_order))
                for piece in _pieces(in_order):
                    member.write(piece)


def read_arrays(file: BinaryIO, only: str | None = None) -> State:
    """All arrays, or one. `InputError` gives the cause alone, for the caller to complete."""
    file_bytes = file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            packed = any(entry.compress_type != zipfile.ZIP_STORED for entry in entries)
            if packed or sum(entry.file_size for entry in entries) > file_bytes:
                raise ValueError("it claims more than it holds")
            arrays = {}
            for entry in entries:
                if only in (None, name := entry.filename.removesuffix(".npy")):
                    with archive.open(entry) as member:
                        arrays[name] = _read_array(member, entry.file_size)
            return arrays
    except _DAMAGE as error:
        raise InputError(f"it is damaged ({error})") from error


def pack(arrays: State) -> bytes:
    """Arrays as bytes, to send to another process."""
    buffer = io.BytesIO()
    write_arrays(buffer, arrays)
    return buffer.getvalue()


def unpack(blob: bytes) -> State:
    """The inverse of `pack`."""
    return read_arrays(io.BytesIO(blob))


def _read_array(member: IO[bytes], member_bytes: int) -> NDArray[Any]:
    """Unlike `numpy.load`, it allocates nothing until the header has proved true."""
    npy.read_magic(member)
    shape, by_column, dtype = npy.read_array_header_1_0(member)
    whole = math.prod(shape) * dtype.itemsize == member_bytes - member.tell()
    if by_column or dtype.hasobject or not whole:
        raise ValueError("an array's header does not fit its data")
    array = np.empty(shape, dtype)
    for piece in _pieces(array):
        piece[:] = member.read(len(piece))
    return array


def _pieces(array: NDArray[Any]) -> list[memoryview]:
    flat = array.reshape(-1).view(np.uint8).data
    return [flat[start : start + _PIECE_BYTES] for start in range(0, len(flat), _PIECE_BYTES)]
