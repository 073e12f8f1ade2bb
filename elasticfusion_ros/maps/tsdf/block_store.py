"""Blocks in memory while views need them, and on disk otherwise (Kähler et al., section 4.2).

A page is a run of slots, which are in order of allocation: it holds what was first seen together.
"""

import math
import mmap
import sys
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.maps.tsdf.blocks import BLOCK, Blocks

PAGE_SLOTS = 64
PAGE_BYTES = PAGE_SLOTS * BLOCK.itemsize
_INDEX_BYTES = 80  # a block's share of its volume's index, which stays in memory
BYTES_PER_BLOCK = BLOCK.itemsize + _INDEX_BYTES
_CLOSED = -1
_RECENT_USES = 12  # a view makes several, and their pages must not displace each other
_SHARE_OF_PAGER = 0.75


class Residency:
    """Decides which pages of a map's volumes are open, in the arrays that kernels use.

    They count against the pager's budget, which only those in recent use exceed. Those go too
    when the voxels would take more than `limit_bytes`.
    """

    def __init__(self, pager: Pager | None = None, limit_bytes: float = math.inf) -> None:
        self.pager, self.limit_bytes = pager or Pager(), limit_bytes
        self.stores: WeakSet[BlockStore] = WeakSet()
        self.uses = self.closings = self.openings = 0

    @property
    def nbytes(self) -> int:
        """The memory that the volumes hold."""
        return sum(store.nbytes for store in self.stores)

    def keep(self, data: Page | NDArray[np.uint8]) -> Page:
        """The pager must not hold in memory what the limit forbids."""
        page = self.pager.keep(data)
        kept_bytes = BLOCK.itemsize * sum(store.count for store in self.stores)
        if self.nbytes + kept_bytes > self.limit_bytes:
            self.pager.shed(page)
        return page

    def make_room(self, wanted_bytes: float = 0, spared_uses: int = 0) -> None:
        """Close the least recently used pages, as far as the disk takes them."""
        soft_bytes = _SHARE_OF_PAGER * self.pager.budget_bytes
        for limit_bytes, spared in ((soft_bytes, _RECENT_USES), (self.limit_bytes, spared_uses)):
            if (excess_bytes := self.nbytes + wanted_bytes - limit_bytes) > 0:
                self._close(excess_bytes, self.uses - spared)
        self.pager.reserved_bytes = self.nbytes

    def _close(self, excess_bytes: float, last_use: int) -> None:
        idle = [
            (store.used[page], store, page)
            for store in self.stores
            if store.open_slots
            for page in np.flatnonzero((store.used > _CLOSED) & (store.used <= last_use)).tolist()
        ]
        for _, store, page in sorted(idle, key=lambda each: each[0]):
            if excess_bytes <= 0 or not (freed_bytes := store.close(page)):
                return
            excess_bytes -= freed_bytes
            self.closings += 1


class BlockStore:
    """One array for all slots, of which only the open pages take memory. Keep no view of it."""

    def __init__(self, residency: Residency) -> None:
        self.count = self.open_slots = 0
        self.used = np.zeros(0, np.int64)  # by page: the number of its last use
        self._copies: list[Page | None] = []  # None for a page that has changed since
        self._residency = residency
        self._memory = _blank_memory(PAGE_BYTES)
        self.array: Blocks = np.frombuffer(self._memory, BLOCK)
        residency.stores.add(self)

    @property
    def nbytes(self) -> int:
        """The memory that it holds, with the volume's index."""
        return BLOCK.itemsize * self.open_slots + _INDEX_BYTES * self.count

    @property
    def is_whole(self) -> bool:
        """Whether all of its pages are open."""
        return self.open_slots == self.count

    def use(self, slots: NDArray[np.integer], writing: bool = False) -> None:
        """Have these slots in `array`, until the next use of any store of the map."""
        is_wanted = np.zeros(len(self.used), np.bool_)
        is_wanted[slots // PAGE_SLOTS] = True
        closed = np.flatnonzero(is_wanted & (self.used == _CLOSED)).tolist()
        self._residency.uses += 1
        self.used[is_wanted & (self.used != _CLOSED)] = self._residency.uses
        self._residency.make_room(PAGE_BYTES * len(closed), spared_uses=1)
        for page in closed:
            self._open(page)
        for page in np.flatnonzero(is_wanted).tolist() if writing else ():
            self._copies[page] = None

    def grow(self, count: int) -> None:
        """Add new blocks. `MemoryError` adds none."""
        if count > len(self.array):
            self._enlarge(max(count, len(self.array) * 3 // 2))
        if count > self.count and self.count % PAGE_SLOTS:
            self.use(np.array([self.count - 1]), writing=True)
        more = -(-count // PAGE_SLOTS) - len(self.used)
        self.used = np.append(self.used, np.full(more, self._residency.uses))
        self._copies += [None] * more
        self.count, self.open_slots = count, self.open_slots + count - self.count

    def close(self, page: int) -> int:
        """Gives the bytes that it has freed: none if the disk takes no more."""
        if not self._residency.pager.shed(copy := self._copy_of(page)):
            self._copies[page] = None  # or it would be in memory twice
            return 0
        if hasattr(mmap, "MADV_DONTNEED"):
            self._memory.madvise(mmap.MADV_DONTNEED, page * PAGE_BYTES, PAGE_BYTES)
        self.used[page] = _CLOSED
        self.open_slots -= len(copy) // BLOCK.itemsize
        return len(copy)

    def pages(self) -> list[Page]:
        """All blocks. Only the pages that have changed since the last call are copied."""
        return [self._copy_of(page) for page in range(len(self.used))]

    def adopt(self, pages: list[Page]) -> None:
        """Fill an empty store with full pages, and a last one of any length."""
        self.count = sum(map(len, pages)) // BLOCK.itemsize
        self._enlarge(self.count)
        self._copies = [self._residency.keep(page) for page in pages]
        self.used = np.full(len(pages), _CLOSED, np.int64)

    def _bytes_of(self, page: int) -> NDArray[np.uint8]:
        return self.array[: self.count][page * PAGE_SLOTS :][:PAGE_SLOTS].view(np.uint8)

    def _copy_of(self, page: int) -> Page:
        if (copy := self._copies[page]) is None:
            self._copies[page] = copy = self._residency.keep(self._bytes_of(page))
        return copy

    def _open(self, page: int) -> None:
        copy = self._copy_of(page)
        self._bytes_of(page)[:] = copy.read(once=True)
        self.used[page] = self._residency.uses
        self.open_slots += len(copy) // BLOCK.itemsize
        self._residency.openings += 1

    def _enlarge(self, slots: int) -> None:
        size = max(-(-slots // PAGE_SLOTS), 1) * PAGE_BYTES
        del self.array  # a mapping that has a view cannot move
        try:
            if not _remap(self._memory, size):
                larger = _blank_memory(size)
                for start in (PAGE_BYTES * np.flatnonzero(self.used != _CLOSED)).tolist():
                    larger[start : start + PAGE_BYTES] = self._memory[start : start + PAGE_BYTES]
                self._memory = larger
        except OSError as error:
            raise MemoryError from error
        finally:
            self.array = np.frombuffer(self._memory, BLOCK)


def _blank_memory(size: int) -> mmap.mmap:
    """Zeros that take no memory until they are written, and can give it back."""
    if sys.platform == "win32":
        return mmap.mmap(-1, size)
    return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)


def _remap(memory: mmap.mmap, size: int) -> bool:
    """Linux can enlarge a mapping without a copy."""
    try:
        if sys.platform == "linux":
            memory.resize(size)
    except BufferError:
        return False
    return len(memory) == size
