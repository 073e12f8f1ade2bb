"""The compressions that bags use, with a limit on what they may expand to."""

import bz2
import sys
from pathlib import Path
from typing import Any

from lz4.frame import LZ4FrameDecompressor  # type: ignore[import-untyped]

from elasticfusion_ros.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_BLOCK_BYTES = 512 << 20
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_STEP_BYTES, _MAX_STEP_BYTES = 1 << 20, 16 << 20
_DECOMPRESSORS: dict[str, Any] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}


def check_block(size: int, path: Path) -> None:
    """Refuse a chunk or a message before any memory is set aside for it."""
    if size > MAX_BLOCK_BYTES:
        raise InputError(
            f"{path} claims a block of {size >> 20} MB, and the limit is "
            f"{MAX_BLOCK_BYTES >> 20} MB: restore the file, or record with smaller chunks."
        )


def expand(data: bytes, compression: str, path: Path, stated: int = 0) -> tuple[bytes, bool]:
    """As much of a stream as can be read, and whether that is all. A `stated` size saves copies."""
    if compression not in _DECOMPRESSORS:
        raise InputError(f"{path} is compressed with '{compression}': use zstd, lz4 or bz2.")
    decompressor = _DECOMPRESSORS[compression]()
    parts: list[bytes] = []
    step = max(min(stated + 1, _MAX_STEP_BYTES), _STEP_BYTES)
    try:
        while not decompressor.eof and (part := decompressor.decompress(data, step)):
            parts.append(part)
            check_block(sum(map(len, parts)), path)
            data = b""
    except (OSError, RuntimeError, zstd.ZstdError):  # damaged, not merely cut: trust none of it
        return b"", False
    return b"".join(parts), decompressor.eof


def expand_file(source: Path, target: Path) -> bool:
    """Unpack as much of a zstd file as can be read, and tell whether that is all of it."""
    with zstd.open(source, "rb") as packed, target.open("wb") as unpacked:
        try:
            while part := packed.read1(_STEP_BYTES):
                unpacked.write(part)
        except (EOFError, zstd.ZstdError):
            return False
    return True
