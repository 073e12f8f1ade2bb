"""Surfels as a binary PLY file."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.errors import InputError

_ROWS_AT_ONCE = 1 << 16  # interleaving the whole map at once would double its memory
_ROWS_IN_MEMORY = 500_000
# Each of a cloud's arrays, with its type and its columns' names in the file.
_PROPERTIES = {
    "positions": ("float", ("x", "y", "z")),
    "normals": ("float", ("nx", "ny", "nz")),
    "colours": ("uchar", ("red", "green", "blue")),
    "radii": ("float", ("radius",)),
    "confidences": ("float", ("confidence",)),
    "segments": ("int", ("segment",)),
    "sigmas": ("float", ("sigma",)),
}
_ALWAYS = 5  # this many of those arrays are required; the others are optional
_TYPES = {"float": "<f4", "uchar": "u1", "int": "<i4"}


def _header(fields: list[str], count: int) -> bytes:
    columns = (_PROPERTIES[field] for field in fields)
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {count}",
        *(f"property {kind} {name}" for kind, names in columns for name in names),
        "end_header\n",
    ]
    return "\n".join(lines).encode()


def _vertex(fields: list[str]) -> np.dtype:
    columns = ((field, *_PROPERTIES[field]) for field in fields)
    return np.dtype([(field, _TYPES[kind], (len(names),)) for field, kind, names in columns])


def _fields(cloud: Cloud) -> list[str]:
    return [field for field in _PROPERTIES if getattr(cloud, field) is not None]


def _rows(cloud: Cloud) -> Iterator[NDArray[np.uint8]]:
    present = _fields(cloud)
    for start in range(0, len(cloud), _ROWS_AT_ONCE):
        rows = np.empty(min(_ROWS_AT_ONCE, len(cloud) - start), _vertex(present))
        for field in present:
            rows[field] = getattr(cloud, field)[start : start + len(rows)].reshape(len(rows), -1)
        yield rows.view(np.uint8)


class PlySpool:
    """A file that is gathered piece by piece and written later. A large one waits on disk."""

    def __init__(self, pager: Pager) -> None:
        self._pager, self._count = pager, 0
        self._fields: list[str] = []
        self._pages: list[Page] = []

    def __len__(self) -> int:
        return self._count

    def add(self, piece: Cloud) -> None:
        """Append its points."""
        self._fields, self._count = _fields(piece), self._count + len(piece)
        for rows in _rows(piece):
            self._pages.append(self._pager.keep(rows))
            if self._count > _ROWS_IN_MEMORY:
                self._pager.shed(self._pages[-1], quietly=True)

    def write(self, file: BinaryIO) -> None:
        """What `write_ply` would write of the joined pieces."""
        file.write(_header(self._fields, self._count))
        for page in self._pages:
            file.write(page.read(once=True).data)


def write_ply(file: BinaryIO, cloud: Cloud | PlySpool) -> None:
    """One vertex per surfel, and no faces."""
    if isinstance(cloud, PlySpool):
        cloud.write(file)
        return
    file.write(_header(_fields(cloud), len(cloud)))
    for rows in _rows(cloud):
        file.write(rows.data)


def read_ply(path: Path) -> Cloud:
    """A file that `write_ply` wrote."""
    try:
        header, end, body = path.read_bytes().partition(b"end_header\n")
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): check the path.") from error
    fields = [key for key, (_, names) in _PROPERTIES.items() if f" {names[0]}\n".encode() in header]
    if set(list(_PROPERTIES)[:_ALWAYS]) <= set(fields):
        count, rest = divmod(len(body), _vertex(fields).itemsize)
        if not rest and header + end == _header(fields, count):
            rows = np.frombuffer(body, _vertex(fields))
            flat = {field for field in fields if len(_PROPERTIES[field][1]) == 1}
            return Cloud(**{key: rows[key][:, 0] if key in flat else rows[key] for key in fields})
    raise InputError(f"{path} is cut short or was changed: give a map as a run wrote it.")
