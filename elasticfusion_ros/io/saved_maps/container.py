"""Named arrays in an uncompressed ZIP of `.npy` files, each with its CRC-32. Nothing is pickled."""

import io
import itertools
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterable
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from elasticfusion_ros.core.paging import Page, PageFile
from elasticfusion_ros.core.state import State, page_array
from elasticfusion_ros.errors import InputError

_PIECE_BYTES = 1 << 20  # checked and copied while it is in the cache
_SIZES = ".sizes"  # an array of pages is stored as their sizes, and then their bytes end to end
# What zipfile and NumPy raise for bytes that they cannot make sense of.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError),
    *(EOFError, OverflowError, RuntimeError, SyntaxError, TypeError, ValueError),
)


def write_arrays(file: BinaryIO, arrays: State) -> None:
    """The same arrays give the same bytes. Pages pass through memory one at a time."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            if array.dtype == object:
                sizes = np.array([len(page) for page in array], np.int64)
                _write(archive, name + _SIZES, sizes.dtype, sizes.shape, [sizes])
                contents = (page.read(once=True) for page in array)
                _write(archive, name, np.dtype(np.uint8), (int(sizes.sum()),), contents)
            else:
                _write(archive, name, array.dtype, array.shape, [np.asarray(array, order="C")])


def _write(
    archive: zipfile.ZipFile,
    name: str,
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    parts: Iterable[NDArray[Any]],
) -> None:
    entry = zipfile.ZipInfo(f"{name}.npy")
    entry.file_size = math.prod(shape) * dtype.itemsize  # so that zipfile may take 64-bit sizes
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with archive.open(entry, "w") as member:
        npy.write_array_header_1_0(member, header)
        for each in parts:
            for piece in _pieces(each):
                member.write(piece)


def read_arrays(file: BinaryIO, only: str | None = None, lazily: bool = False) -> State:
    """All arrays, or one. `InputError` gives the cause alone, for the caller to complete.

    Pages that are read `lazily` are checked, and left in the file, which they hold open.
    """
    file_bytes = file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            packed = any(entry.compress_type != zipfile.ZIP_STORED for entry in entries)
            if packed or sum(entry.file_size for entry in entries) > file_bytes:
                raise ValueError("it claims more than it holds")
            arrays: State = {}
            held = PageFile(os.fdopen(os.dup(file.fileno()), "rb", 0)) if lazily else None
            for entry in entries:
                if only in (None, name := entry.filename.removesuffix(".npy")):
                    with archive.open(entry) as member:
                        shape, dtype = _read_header(member, entry.file_size)
                        if (sizes := arrays.pop(name + _SIZES, None)) is None:
                            arrays[name] = _read_array(member, shape, dtype)
                        else:
                            size = math.prod(shape) * dtype.itemsize
                            arrays[name] = _read_pages(member, size, sizes, file, held)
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


def _read_header(member: IO[bytes], member_bytes: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Unlike with `numpy.load`, nothing is allocated until the header has proved true."""
    npy.read_magic(member)
    shape, by_column, dtype = npy.read_array_header_1_0(member)
    whole = math.prod(shape) * dtype.itemsize == member_bytes - member.tell()
    if by_column or dtype.hasobject or not whole:
        raise ValueError("an array's header does not fit its data")
    return shape, dtype


def _read_array(member: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    array = np.empty(shape, dtype)
    for piece in _pieces(array):
        piece[:] = member.read(len(piece))
    return array


def _read_pages(
    member: IO[bytes], total_bytes: int, sizes: NDArray[Any], file: BinaryIO, held: PageFile | None
) -> NDArray[Any]:
    is_sound = sizes.dtype == np.int64 and sizes.ndim == 1 and (sizes >= 0).all()
    if not is_sound or sum(lengths := sizes.tolist()) != total_bytes:
        raise ValueError("the sizes of pages do not fit their data")
    if held is None:
        return page_array(Page(_read_array(member, (n,), np.dtype(np.uint8))) for n in lengths)
    while member.read(_PIECE_BYTES):  # for the CRC; it leaves the file at the member's end
        pass
    starts = itertools.accumulate(lengths, initial=file.tell() - total_bytes)
    return page_array(Page.in_file(held, *each) for each in zip(starts, lengths, strict=False))


def _pieces(array: NDArray[Any]) -> list[memoryview]:
    flat = array.reshape(-1).view(np.uint8).data
    return [flat[start : start + _PIECE_BYTES] for start in range(0, len(flat), _PIECE_BYTES)]
