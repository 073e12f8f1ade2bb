"""The field's voxels, in blocks that exist only where a camera has looked.

Kernels measure in voxels, from the lowest corner of the directory.
"""

import logging
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import (
    Bytes1,
    Bytes2,
    Bytes3,
    Floats1,
    Floats2,
    Ints1,
    Ints2,
)
from elasticfusion_ros.core.compute.kernels import inlined
from elasticfusion_ros.core.memory import process_bytes

_log = logging.getLogger(__name__)
SIDE, VOXELS = 8, 512  # of a block
UNKNOWN, FREE, OCCUPIED = range(3)  # a higher state is occupied too, and counts the readings
STEPS = 32  # of a voxel, so that a place in a block fits a byte
NO_DISTANCE = -9.0  # of an unknown voxel, since kernels assume that there is no NaN
RANGE = 3  # follows x, y and z in a mark
Directory = Annotated[NDArray[np.int32], types.int32[:, :, ::1]]

_SPARE_CELLS = 8  # the directory grows by this much more than it must
_SHARE_OF_MEMORY = 0.25


class Blocks(NamedTuple):
    """Each array has a row for each block."""

    cells: Ints2  # its place in the directory
    states: Bytes2
    marks: Bytes3  # for each occupied voxel, its point of surface and from how far that was seen
    drawn_to: Ints1  # the serial number of the last scan that it holds
    is_changed: Bytes1  # whether the arrays below lag behind those above
    counts: Ints1
    points: Bytes3  # the marks' x, y and z as three rows without gaps
    bounds: Bytes3  # their least and greatest x, y and z
    distances: Floats2  # of a free voxel, to the nearest point in any block
    farthest: Floats1  # the greatest of those; 0 while they are out of date


def _empty(count: int) -> Blocks:
    return Blocks(
        cells=np.zeros((count, 3), np.int32),
        states=np.zeros((count, VOXELS), np.uint8),
        marks=np.zeros((count, VOXELS, 4), np.uint8),
        drawn_to=np.zeros(count, np.int32),
        is_changed=np.zeros(count, np.uint8),
        counts=np.zeros(count, np.int32),
        points=np.zeros((count, 3, VOXELS), np.uint8),
        bounds=np.zeros((count, 3, 2), np.uint8),
        distances=np.zeros((count, VOXELS), np.float32),
        farthest=np.zeros(count, np.float32),
    )


_BLOCK_BYTES = sum(array.nbytes for array in _empty(1))


class Voxels:
    """The blocks, and a directory that gives the row of each cell's block, or -1."""

    def __init__(self) -> None:
        self.directory: Directory = np.zeros((0, 0, 0), np.int32)
        self.corner = np.zeros(3, int)  # the directory's first cell, from the map's origin
        self.blocks = self._room = _empty(0)
        self.is_full = False

    def rows_of(self, cells: NDArray[Any]) -> Ints1:
        """The blocks of (n, 3) cells from the map's origin. Makes them, if memory allows."""
        if not len(cells) or not self._cover(cells.min(axis=0), cells.max(axis=0) + 1):
            return np.zeros(0, np.int32)
        cells = cells - self.corner
        new = cells[self.directory[tuple(cells.T)] < 0]
        first, end = len(self.blocks.cells), len(self.blocks.cells) + len(new)
        if len(new) and self._fits(end * _BLOCK_BYTES):
            if end > len(self._room.cells):
                self._room = _empty(2 * end)  # a page costs nothing until it is written
                for name in Blocks._fields:
                    getattr(self._room, name)[:first] = getattr(self.blocks, name)
            self.blocks = Blocks._make(array[:end] for array in self._room)
            self.blocks.cells[first:] = new
            self.directory[tuple(new.T)] = np.arange(first, end)
        rows = self.directory[tuple(cells.T)]
        return np.asarray(rows[rows >= 0])

    def forget(self, rows: NDArray[Any]) -> None:
        """Make these blocks unknown, as if no scan had been drawn."""
        blocks = self.blocks
        blocks.states[rows], blocks.drawn_to[rows], blocks.is_changed[rows] = UNKNOWN, 0, True

    def _cover(self, first: NDArray[Any], end: NDArray[Any]) -> bool:
        if not self.directory.size:
            self.corner = first
        lacking = np.array([self.corner - first, end - self.corner - self.directory.shape]).T
        if (lacking <= 0).all():
            return True
        padding = np.where(lacking > 0, lacking + _SPARE_CELLS, 0)
        if not self._fits(4 * np.prod(padding.sum(axis=1) + self.directory.shape, dtype=float)):
            return False
        self.directory = np.pad(self.directory, padding, constant_values=-1)
        self.corner = self.corner - padding[:, 0]
        self.blocks.cells[:] += padding[:, 0]
        return True

    def _fits(self, size_bytes: float) -> bool:
        if fits_memory(size_bytes):
            return True
        if not self.is_full:
            _log.warning(
                "The distance field is too large, and is cut short: raise distances.voxel_m."
            )
        self.is_full = True
        return False


def fits_memory(size_bytes: float) -> bool:
    """Whether the field may take so much."""
    return size_bytes <= _SHARE_OF_MEMORY * process_bytes()


@inlined
def row_at(directory: Directory, x: int, y: int, z: int) -> int:
    """The block of a cell; -1 if there is none."""
    wide, deep, high = directory.shape
    inside = (x >= 0) & (x < wide) & (y >= 0) & (y < deep) & (z >= 0) & (z < high)
    return int(directory[x, y, z]) if inside else -1


@inlined
def find(directory: Directory, x: int, y: int, z: int) -> tuple[int, int]:
    """A voxel's block, or -1, and its index there."""
    return row_at(directory, x >> 3, y >> 3, z >> 3), (x & 7) << 6 | (y & 7) << 3 | z & 7
