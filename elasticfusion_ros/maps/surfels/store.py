"""The surfels that are in use: chunks in birth order, with no fixed capacity."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import Pinhole, Rigid, as_pinhole, as_rigid
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    NEVER_S,
    SUMMARY,
    SURFELS,
    Chunks,
    Summaries,
    copy_surfel,
    in_view,
    tidy,
)

PAGE_CHUNKS = 64
_CLOSING_RUN = 8  # no run of this many chunks keeps a whole chunk's worth of free places
_FLOATS_PER_CHUNK = CHUNK * sum(SURFELS[name].base.kind == "f" for name in SURFELS.names or ())
_EXPONENT = 0x7F800000


class SurfelStore:
    """`order` lists the slots of `chunks` that are in use, oldest surfels first.

    Each chunk belongs to a page, and those are numbered in the same order. The arrays grow in
    place, so keep no view of them across a call of `reserve` or `insert`.
    """

    def __init__(self, stable_confidence: float) -> None:
        self.stable_confidence = stable_confidence
        self.chunks: Chunks = np.zeros(0, SURFELS)
        self.summaries: Summaries = np.zeros(0, SUMMARY)
        self.order: Ints1 = np.zeros(0, np.int32)
        self.newest_page = 0
        self._free: list[int] = []
        self._emptied: set[int] = set()  # pages that have lost a chunk

    def __len__(self) -> int:
        return int(self.summaries["count"].sum())

    @property
    def nbytes(self) -> int:
        """The memory held, free places included."""
        return self.chunks.nbytes + self.summaries.nbytes + self.order.nbytes

    def reserve(self, count: int) -> Ints1:
        """The slots, from the newest chunk on, whose free places take `count` new surfels."""
        newest = self.slots_of(self.newest_page)
        tail = newest[-1:]
        room = CHUNK * len(tail) - int(self.summaries["count"][tail].sum())
        fresh = self._take(count - room)
        if len(fresh):
            pages = self.newest_page + (len(newest) + np.arange(len(fresh))) // PAGE_CHUNKS
            self.summaries["page"][fresh], self.newest_page = pages, int(pages[-1])
            self.order = np.concatenate([self.order, fresh])
        return np.concatenate([tail, fresh])

    def insert(self, page: int, count: int) -> Ints1:
        """Empty chunks for so many surfels of a page that it does not hold."""
        fresh, place = self._take(count), np.searchsorted(self.summaries["page"][self.order], page)
        self.summaries["page"][fresh] = page
        self.order = np.concatenate([self.order[:place], fresh, self.order[place:]])
        return fresh

    def release(self, page: int) -> None:
        """Forget a page's chunks."""
        slots = self.slots_of(page)
        self.chunks["confidence"][slots], self.summaries["count"][slots] = 0, 0
        self._drop(self.summaries["page"][self.order] == page)

    def pages(self, slots: Ints1 | None = None) -> list[int]:
        """In their order, the pages of some slots or of all."""
        pages = self.summaries["page"][self.order if slots is None else slots]
        return [*pages[:1].tolist(), *pages[1:][pages[1:] != pages[:-1]].tolist()]

    def slots_of(self, page: int) -> Ints1:
        """None, if it does not hold the page."""
        return np.asarray(self.order[self.summaries["page"][self.order] == page])

    def in_use(self, seen_from_s: float) -> Ints1:
        """The slots that have unstable surfels, or some that were seen since a time."""
        is_unstable = self.summaries["unstable_seen_s"] < np.float32(NEVER_S)
        is_recent = self.summaries["last_seen_s"] >= seen_from_s
        return np.asarray(self.order[(is_unstable | is_recent)[self.order]])

    def take_altered(self) -> set[int]:
        """The pages that have changed since the last call."""
        slots = self.order[self.summaries["altered"][self.order] != 0]
        self.summaries["altered"][slots] = 0
        pages, self._emptied = self._emptied.union(self.pages(slots)), set()
        return pages

    def visible(
        self,
        camera: Camera,
        camera_from_map: Transform,
        far_m: float,
        seen_from_s: float = -NEVER_S,
        seen_before_s: float = NEVER_S,
    ) -> Ints1:
        """In birth order, the slots that may hold surfels in view, last seen in a span of time."""
        view = camera, camera_from_map, far_m
        return culled(self.summaries, self.order, *view, seen_from_s, seen_before_s)

    def remove_unstable(self, seen_before_s: float) -> None:
        """Drop unstable surfels that were last seen before a time, and free emptied chunks."""
        arrays = self.chunks, self.summaries, self.order
        _expire(*arrays, seen_before_s, self.stable_confidence)
        _close_up(*arrays, self.stable_confidence)
        if (are_empty := self.summaries["count"][self.order] == 0).any():
            self._emptied.update(self.pages(self.order[are_empty]))
            self._drop(are_empty)

    def remove(self, slots: Ints1, gone: NDArray[np.bool_]) -> None:
        """Drop the surfels in a mask of these chunks."""
        self.chunks["confidence"][slots] *= ~gone
        self._summarise(slots)
        self.remove_unstable(-NEVER_S)

    def copy(self, slots: Ints1) -> Chunks:
        """Of some chunks. Their free places are zeros: what was removed leaves no trace."""
        as_bytes = self.chunks.view(np.uint8).reshape(-1, SURFELS.itemsize)
        chunks = np.empty(len(slots), SURFELS)
        rows = chunks.view(np.uint8).reshape(-1, SURFELS.itemsize)
        np.take(as_bytes, slots, axis=0, out=rows, mode="clip")  # this mode needs no buffer
        _clear_free_places(chunks)
        return chunks

    def adopt(self, chunks: Chunks, pages: Ints1, newest_page: int) -> bool:
        """Hold these in place of its own, without a copy. False if any number is not finite."""
        self.chunks = np.require(chunks, requirements=("C", "O", "W"))
        self.summaries = np.zeros(len(chunks), SUMMARY)
        self.order, self._free, self._emptied = np.arange(len(chunks), dtype=np.int32), [], set()
        self.summaries["page"], self.newest_page = pages, newest_page
        is_sound = self._summarise(self.order)
        self._drop(self.summaries["count"] == 0)
        return is_sound

    def _summarise(self, slots: Ints1) -> bool:
        words = self.chunks.view(np.int32).reshape(-1, SURFELS.itemsize // 4)
        return _summarise(self.chunks, words, self.summaries, slots, self.stable_confidence)

    def _take(self, surfels: int) -> Ints1:
        wanted = max(0, -(-surfels // CHUNK))
        if wanted > len(self._free):
            held = len(self.chunks)
            grown = held + max(wanted - len(self._free), held // 32)
            # realloc moves a large block by remapping its pages: the map is not copied.
            self.chunks.resize(grown, refcheck=False)
            self.summaries.resize(grown, refcheck=False)
            self._free[:0] = range(grown - 1, held - 1, -1)
        return np.array([self._free.pop() for _ in range(wanted)], np.int32)

    def _drop(self, gone: NDArray[np.bool_]) -> None:
        self._free += self.order[gone][::-1].tolist()
        self.order = self.order[~gone]


def culled(
    summaries: Summaries,
    among: Ints1,
    camera: Camera,
    camera_from_map: Transform,
    far_m: float,
    seen_from_s: float,
    seen_before_s: float,
) -> Ints1:
    """Those whose boxes reach into a view, and that were last seen in a span of time."""
    found, view = np.empty_like(among), (as_pinhole(camera), as_rigid(camera_from_map), far_m)
    return found[: _cull(summaries, among, *view, seen_from_s, seen_before_s, found)]


@kernel
def _cull(
    summaries: Summaries,
    order: Ints1,
    camera: Pinhole,
    camera_from_map: Rigid,
    far_m: float,
    seen_from_s: float,
    seen_before_s: float,
    slots: Ints1,
) -> int:
    count = 0
    for slot in order:
        summary = summaries[slot]
        timely = summary.last_seen_s >= seen_from_s and summary.first_seen_s < seen_before_s
        if timely and in_view(summary, camera, camera_from_map, far_m):
            slots[count] = slot
            count += 1
    return count


@kernel
def _summarise(
    chunks: Chunks, words: Ints2, summaries: Summaries, slots: Ints1, stable: float
) -> bool:
    """Floats are tested by their bits, since kernels are compiled to assume that all are finite."""
    unsound = 0
    for slot in slots:
        for i in range(_FLOATS_PER_CHUNK):
            unsound += words[slot, i] & _EXPONENT == _EXPONENT
        tidy(chunks[slot], summaries[slot], stable)
    return unsound == 0


@kernel
def _clear_free_places(chunks: Chunks) -> None:
    nothing = np.zeros(1, SURFELS)
    for chunk in chunks:
        for i in range(CHUNK):
            if chunk.confidence[i] <= f32(0):
                copy_surfel(nothing[0], 0, chunk, i)


@kernel
def _expire(
    chunks: Chunks, summaries: Summaries, order: Ints1, seen_before_s: float, stable: float
) -> None:
    for slot in order:
        if summaries[slot].unstable_seen_s < seen_before_s:
            chunk = chunks[slot]
            for i in range(CHUNK):
                if chunk.confidence[i] < stable and chunk.seen_s[i] < seen_before_s:
                    chunk.confidence[i] = f32(0)
            tidy(chunk, summaries[slot], stable)


@kernel
def _close_up(chunks: Chunks, summaries: Summaries, order: Ints1, stable: float) -> None:
    """Where a few chunks of a page would fit into one fewer, move their surfels up, in order."""
    first = spare = 0
    for last in range(len(order)):
        if summaries[order[last]].page != summaries[order[min(first, last)]].page:
            first, spare = last, 0
        spare += CHUNK - summaries[order[last]].count
        while (
            last - first >= _CLOSING_RUN or spare - (CHUNK - summaries[order[first]].count) >= CHUNK
        ):
            spare -= CHUNK - summaries[order[first]].count
            first += 1
        if spare < CHUNK:
            continue
        place = first * CHUNK + summaries[order[first]].count
        for index in range(first + 1, last + 1):
            source = chunks[order[index]]
            for i in range(summaries[order[index]].count):
                if place < index * CHUNK + i:
                    copy_surfel(source, i, chunks[order[place // CHUNK]], place % CHUNK)
                    source.confidence[i] = f32(0)
                place += 1
        for index in range(first, last + 1):
            tidy(chunks[order[index]], summaries[order[index]], stable)
        first, spare = last + 1, 0
