"""All surfels of a map, as pages in birth order.

A page is open, with its surfels in the store's chunks, or packed, or both while nothing has changed
it. When a page is packed depends on the calls alone, never on the memory at hand: only the `Pager`
knows that, and it changes no byte.
"""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.correction import Births, Correction, Ownership
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.core.state import (
    State,
    checked,
    checked_pages,
    checked_records,
    page_array,
    require,
)
from elasticfusion_ros.maps.surfels.chunks import CHUNK, NEVER_S, SUMMARY, SURFELS, Chunks
from elasticfusion_ros.maps.surfels.packing import (
    PACKED_BYTES,
    RUN,
    Runs,
    confidences,
    pack,
    summaries_of,
    unpack,
)
from elasticfusion_ros.maps.surfels.store import PAGE_CHUNKS, SurfelStore, culled

_IDLE_LOOKS = 100  # a page stays open until so many have missed it: two or three seconds
_WITHOUT_SPACING = np.dtype([each for each in SURFELS.descr if each[0] != "spacing"])


class Pages:
    """Owns the store, and opens in it whatever is looked at."""

    def __init__(self, stable_confidence: float, pager: Pager) -> None:
        self.store, self._pager = SurfelStore(stable_confidence), pager
        self._packed: dict[int, Page] = {}
        # A page that has changed keeps its runs, for the lattices to pack it on again.
        self._runs: Runs = np.zeros(0, RUN)
        self._run_summaries = summaries_of(self._runs)
        self._versions: dict[int, Hashable] = {}
        self._looks = 0
        self._seen_in_look: dict[int, int] = {}

    @property
    def saved_bytes(self) -> int:
        """No less than the size of `state`."""
        chunks = len(self.store.order) * SURFELS.itemsize
        return chunks + sum(map(len, self._packed.values())) + self._runs.nbytes

    def visible(
        self,
        camera: Camera,
        camera_from_map: Transform,
        far_m: float,
        seen_s: tuple[float, float],
        born: Births | None = None,
        max_opened: int | None = None,
    ) -> Ints1:
        """`SurfelStore.visible`, after opening pages: all in view, or those of some births."""
        view, self._looks = (camera, camera_from_map, far_m, *seen_s), self._looks + 1
        rows = np.arange(len(self._runs), dtype=np.int32)
        if len(rows := culled(self._run_summaries, rows, *view)):
            if born is not None:
                at = Ownership(born.starts_s, born.owners).stretch_at(self._runs["born_s"][rows])
                rows = rows[born.chosen_before[at + 1] > born.chosen_before[at]]
            wanted = set(self._run_pages[rows].tolist()) & self._packed.keys()
            self._seen_in_look |= dict.fromkeys(wanted, self._looks)
            if closed := wanted.difference(self.store.pages()):
                self.put_away(-NEVER_S)
                for page in sorted(closed)[:max_opened]:
                    self._open(page)
        slots = self.store.visible(*view)
        self._seen_in_look |= dict.fromkeys(self.store.pages(slots), self._looks)
        return slots

    def put_away(self, seen_before_s: float) -> None:
        """Close the idle pages that are packed, and pack one that was last seen before a time."""
        self._note_changes()
        store, since = self.store, self._looks - _IDLE_LOOKS
        idle = [page for page in store.pages() if self._seen_in_look.get(page, 0) <= since]
        if not idle:
            return
        busy = {store.newest_page, *store.pages(store.in_use(seen_before_s))}
        done = [page for page in idle if page not in self._packed and page not in busy]
        for page in filter(self._packed.__contains__, idle):
            store.release(page)
        if done:
            self._pack(done[0])

    def follow(self, correction: Correction) -> None:
        """Move the packed pages, and close them. The caller moves what stays in the store."""
        self._note_changes()
        owners = correction.ownership.at(self._runs["born_s"])
        rows = np.flatnonzero((correction.new_from_old != np.eye(4)).any(axis=(1, 2))[owners])
        self._runs["pose"][rows] = correction.new_from_old[owners[rows]] @ self._runs["pose"][rows]
        self._run_summaries = summaries_of(self._runs)
        moved = set(self._run_pages[rows].tolist()) & self._packed.keys()
        self._versions |= dict.fromkeys(moved, object())
        for page in sorted(moved.intersection(self.store.pages())):
            self.store.release(page)

    def erase(self, doomed: Callable[[Array, NDArray[np.float32]], NDArray[np.bool_]]) -> None:
        """Remove the surfels whose positions and times of birth say so."""
        for page in self.versions():
            chunks, was_packed = self.chunks_of(page), page in self._packed
            points = np.stack([chunks[axis].ravel() for axis in "xyz"], axis=1).astype(np.float64)
            gone = doomed(points, chunks["born_s"].ravel()).reshape(-1, CHUNK)
            if (gone & (chunks["confidence"] > 0)).any():
                if page not in self.store.pages():
                    self._open(page)
                self.store.remove(self.store.slots_of(page), gone)
                self._note_changes()
                if was_packed and page in self.store.pages():
                    self._pack(page)

    def versions(self) -> dict[int, Hashable]:
        """For each page, oldest first, a token that another replaces when it changes or moves."""
        self._note_changes()
        pages = sorted({*self._packed, *self.store.pages()})
        return {page: self._versions.setdefault(page, object()) for page in pages}

    def counts(self, min_confidence: float, only: int | None = None) -> dict[int, int]:
        """How many surfels of each page, or of one, are confident enough. The oldest come first."""
        store, slots, rows = self.store, self._unpacked_slots(), self._packed_rows()
        if only is not None:
            slots = slots[store.summaries["page"][slots] == only]
            rows = rows[self._run_pages[rows] == only]
        confident = np.count_nonzero(store.chunks["confidence"][slots] >= min_confidence, axis=1)
        pages = np.concatenate([store.summaries["page"][slots], self._run_pages[rows]])
        totals = np.bincount(pages, np.concatenate([confident, self._runs["count"][rows]]))
        # A map may be loaded with a higher `stable_confidence` than it was made with.
        doubtful = rows[self._runs["min_confidence"][rows] < min_confidence]
        for page in set(self._run_pages[doubtful].tolist()):
            data = self._packed[page].read(once=True)
            totals[page] = np.count_nonzero(confidences(data) >= min_confidence)
        return {page: int(totals[page]) for page in np.flatnonzero(totals).tolist()}

    def chunks_of(self, page: int) -> Chunks:
        """A copy of a page's surfels. It opens nothing."""
        if len(slots := self.store.slots_of(page)) or page not in self._packed:
            return self.store.copy(slots)
        data = self._packed[page].read(once=True)
        slots = np.arange(-(-len(data) // (PACKED_BYTES * CHUNK)), dtype=np.int32)
        chunks, summaries = np.zeros(len(slots), SURFELS), np.zeros(len(slots), SUMMARY)
        unpack(data, self._runs[self._rows_of(page)], chunks, summaries, slots, 0)
        return chunks

    def samples(self) -> tuple[TimedPoints, NDArray[np.int32]]:
        """A surfel of each chunk or run, in birth order, and how many it stands for."""
        slots, runs = self._unpacked_slots(), self._runs[self._packed_rows()]
        *points, born_s = (self.store.chunks[name][slots, 0] for name in ("x", "y", "z", "born_s"))
        positions = np.concatenate([np.column_stack(points), runs["pose"][:, :3, 3]])
        born_s = np.concatenate([born_s, runs["born_s"]], dtype=np.float64)
        counts = np.concatenate([self.store.summaries["count"][slots], runs["count"]])
        order = np.argsort(born_s, kind="stable")
        return TimedPoints(positions[order], born_s[order]), counts[order]

    def state(self) -> State:
        """It shares the packed pages, and copies the chunks of the others."""
        slots, runs = self._unpacked_slots(), self._runs[self._packed_rows()]
        chunk_pages, runs["page"] = _renumbered(self.store.summaries["page"][slots], runs["page"])
        return {
            "surfels": self.store.copy(slots),
            "chunk_pages": chunk_pages,
            "pages": page_array(self._packed[page] for page in sorted(self._packed)),
            "runs": runs,
        }

    def restore(self, state: State) -> None:
        """Take over a state."""
        state = state if state.keys() & {"chunk_pages", "pages", "runs"} else _with_pages(state)
        chunks, (pages, runs) = checked(state, "surfels", SURFELS, None), _checked_pages(state)
        chunk_pages = checked(state, "chunk_pages", np.int32, len(chunks))
        chunk_pages, runs["page"] = _renumbered(chunk_pages, runs["page"])
        is_apart = not np.isin(chunk_pages, runs["page"]).any()
        require(is_apart and (np.diff(chunk_pages) >= 0).all(), "chunk_pages")
        newest = max(chunk_pages.max(initial=0), runs["page"].max(initial=-1) + 1)
        require(self.store.adopt(chunks, chunk_pages, int(newest)), "surfels")
        numbers, self._runs = np.unique(runs["page"]).tolist(), runs
        self._packed = dict(zip(numbers, map(self._pager.keep, pages), strict=True))
        self._run_summaries = summaries_of(self._runs)
        self._versions, self._seen_in_look, self._looks = {}, {}, 0

    @property
    def _run_pages(self) -> Ints1:
        return np.asarray(self._runs["page"])

    def _note_changes(self) -> None:
        for page in self.store.take_altered():
            self._packed.pop(page, None)
            self._versions.pop(page, None)

    def _unpacked_slots(self) -> Ints1:
        self._note_changes()
        order = self.store.order
        return order[~np.isin(self.store.summaries["page"][order], list(self._packed))]

    def _packed_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isin(self._run_pages, list(self._packed)))

    def _rows_of(self, page: int) -> slice:
        return slice(*np.searchsorted(self._run_pages, np.array([page, page + 1], np.int32)))

    def _open(self, page: int) -> None:
        data, store = self._packed[page].read(), self.store
        slots = store.insert(page, len(data) // PACKED_BYTES)
        arrays = store.chunks, store.summaries, slots
        unpack(data, self._runs[self._rows_of(page)], *arrays, store.stable_confidence)

    def _pack(self, page: int) -> None:
        rows = self._rows_of(page)
        data, runs = pack(self.store.copy(self.store.slots_of(page)), self._runs[rows])
        self._packed[page], runs["page"] = self._pager.keep(data), page
        self._runs = _spliced(self._runs, rows, runs)
        self._run_summaries = _spliced(self._run_summaries, rows, summaries_of(runs))
        self._versions.pop(page, None)
        self.store.release(page)


def _spliced(array: np.ndarray, rows: slice, new: np.ndarray) -> np.ndarray:
    """As bytes, since NumPy would copy records field by field."""
    parts = array[: rows.start], new, array[rows.stop :]
    return np.concatenate([each.view(np.uint8) for each in parts]).view(array.dtype)


def _renumbered(chunk_pages: Ints1, run_pages: Ints1) -> list[Ints1]:
    """From 0, with no gaps."""
    numbers = np.unique(np.concatenate([chunk_pages, run_pages]), return_inverse=True)[1]
    return np.split(numbers.astype(np.int32), [len(chunk_pages)])


def _with_pages(state: State) -> State:
    """Earlier maps have chunks alone, in which every surfel is fine."""
    earlier = checked(state, "surfels", _WITHOUT_SPACING, None)
    chunks = np.empty(len(earlier), SURFELS)
    chunks[list(_WITHOUT_SPACING.names or ())], chunks["spacing"] = earlier, 1
    return {
        "surfels": chunks,
        "chunk_pages": np.arange(len(chunks), dtype=np.int32) // PAGE_CHUNKS,
        "pages": page_array([]),
        "runs": np.zeros(0, RUN),
    }


def _checked_pages(state: State) -> tuple[list[Page], Runs]:
    pages, runs = checked_pages(state, "pages"), np.array(checked_records(state, "runs", RUN))
    require((runs["page"][1:] >= runs["page"][:-1]).all(), "runs")
    turns = runs["pose"][:, :3, :3]
    require((np.abs(turns) < 2).all() and (np.abs(runs["pose"]) < 1e9).all(), "runs")
    require(np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-3), "runs")
    require(((runs["count"] > 0) & (runs["step_m"] > 0) & (runs["step_m"] < 1e3)).all(), "runs")
    counts = np.add.reduceat(
        runs["count"], np.unique(runs["page"], return_index=True)[1], dtype=np.int64
    )
    require([len(page) for page in pages] == (PACKED_BYTES * counts).tolist(), "pages")
    return pages, runs
