"""A spatial hash of cubic cells, which are made as they are needed and can move with the map."""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import inlined, kernel, narrowed
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.projection import Vector, vector

# The fields that every kind of cell has: a point in it, and when that was mapped.
ANCHOR = [("position", "f4", 3), ("born_s", "f4")]
_BITS = 21  # per axis in a key
_SCATTER = 0x1E37_79B9_7F4A_7C15
_FIRST_CAPACITY = 4096
_MAX_PER_ITEM = 2048  # a kernel may add this many cells between two calls of `has_room`


class Index(NamedTuple):
    """Finds a cell's row, by open addressing. At most half the slots are in use."""

    slots: Annotated[NDArray[np.int64], types.int64[:, ::1]]  # a key, and its row plus one
    rows: Ints1  # one number: how many are in use
    per_m: float


class Cells:
    """Records of one type, which starts with `ANCHOR`, in the order of their making."""

    def __init__(self, dtype: np.dtype[Any], size_m: float) -> None:
        self.size_m = size_m
        self._hold(np.zeros(0, dtype), _FIRST_CAPACITY)

    @property
    def used(self) -> NDArray[Any]:
        """The cells, as a view."""
        return self._records[: self._index.rows[0]]

    @property
    def nbytes(self) -> int:
        """The memory held, spare room included."""
        return self._records.nbytes + self._index.slots.nbytes

    def update(self, step: Callable[..., int], count: int, *arguments: Any) -> None:
        """Run a kernel over `count` items, making room as it goes.

        `step(index, records, first, *arguments)` gives the item at which it ran out of room.
        """
        done = 0
        while (done := step(self._index, self._records, done, *arguments)) < count:
            self._hold(self.used, 2 * len(self._records))

    def follow(self, correction: Correction, kept: NDArray[Any]) -> None:
        """Keep only these cells, moved with the map. Of two that meet, the earlier stays."""
        kept = kept.copy()
        anchors = TimedPoints(kept["position"].astype(np.float64), kept["born_s"])
        kept["position"] = correction.move(anchors).positions
        self._hold(kept, len(self._records))

    def _hold(self, cells: NDArray[Any], capacity: int) -> None:
        slots = np.zeros((2 * capacity, 2), np.int64)
        self._index = Index(slots, np.zeros(1, np.int32), *narrowed(1 / self.size_m))
        sources = np.empty(len(cells), np.int32)
        _enter(self._index, np.ascontiguousarray(cells["position"]), sources)
        self._records = np.zeros(capacity, cells.dtype)
        np.take(cells, sources[: self._index.rows[0]], out=self.used, mode="clip")


@inlined
def has_room(index: Index) -> bool:
    """In a kernel: whether another item may be worked on."""
    return bool(index.rows[0] + _MAX_PER_ITEM <= len(index.slots) // 2)


@inlined
def row_of(index: Index, point: Vector) -> tuple[int, bool]:
    """In a kernel: the row of the cell round a point, and whether that is new."""
    key = 0
    for coordinate in point:
        key = key << _BITS | math.floor(coordinate * index.per_m) & ((1 << _BITS) - 1)
    last = len(index.slots) - 1
    slot = (key ^ key >> 29) * _SCATTER >> 32 & last
    while index.slots[slot, 1] and index.slots[slot, 0] != key:
        slot = (slot + 1) & last
    new = index.slots[slot, 1] == 0
    if new:
        index.rows[0] += 1
        index.slots[slot, 0], index.slots[slot, 1] = key, index.rows[0]
    return index.slots[slot, 1] - 1, new


@inlined
def anchor(cell: Any, point: Vector, born_s: float) -> None:
    """In a kernel: say where and when a cell was mapped."""
    cell.position[0], cell.position[1], cell.position[2] = point
    cell.born_s = born_s


@kernel
def _enter(index: Index, positions: Floats2, sources: Ints1) -> None:
    for i in range(len(positions)):
        row, new = row_of(index, vector(positions, i))
        if new:
            sources[row] = i
