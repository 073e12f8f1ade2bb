"""The surfels of a map: chunks in birth order, with no fixed capacity."""

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import Pinhole, Rigid, as_pinhole, as_rigid
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    COLOUR_STEPS,
    NEVER_S,
    SUMMARY,
    SURFELS,
    Chunks,
    Summaries,
    copy_surfel,
    in_view,
    tidy,
)

_PACKING_RUN = 8  # no run of this many chunks keeps a whole chunk's worth of free places
_FLOATS_PER_CHUNK = CHUNK * sum(SURFELS[name].base.kind == "f" for name in SURFELS.names or ())
_EXPONENT = 0x7F800000


class SurfelStore:
    """`order` lists the slots of `chunks` that are in use, oldest surfels first.

    The arrays grow in place, so keep no view of them across a call of `reserve`.
    """

    def __init__(self, stable_confidence: float) -> None:
        self.stable_confidence = stable_confidence
        self.chunks: Chunks = np.zeros(0, SURFELS)
        self.summaries: Summaries = np.zeros(0, SUMMARY)
        self.order: Ints1 = np.zeros(0, np.int32)
        self._free: list[int] = []

    def __len__(self) -> int:
        return int(self.summaries["count"].sum())

    @property
    def nbytes(self) -> int:
        """The memory held, free places included."""
        return self.chunks.nbytes + self.summaries.nbytes + self.order.nbytes

    def reserve(self, count: int) -> Ints1:
        """The slots, from the newest chunk on, whose free places take `count` new surfels."""
        tail = self.order[-1:]
        room = CHUNK * len(tail) - int(self.summaries["count"][tail].sum())
        wanted = max(0, -(-(count - room) // CHUNK))
        if wanted > len(self._free):
            held = len(self.chunks)
            grown = held + max(wanted - len(self._free), held // 32)
            # realloc moves a large block by remapping its pages: the map is not copied.
            self.chunks.resize(grown, refcheck=False)
            self.summaries.resize(grown, refcheck=False)
            self._free[:0] = range(grown - 1, held - 1, -1)
        fresh = np.array([self._free.pop() for _ in range(wanted)], np.int32)
        self.order = np.concatenate([self.order, fresh])
        return np.concatenate([tail, fresh])

    def visible(
        self,
        camera: Camera,
        camera_from_map: Transform,
        far_m: float,
        seen_from_s: float = -NEVER_S,
        seen_before_s: float = NEVER_S,
    ) -> Ints1:
        """In birth order, the slots that may hold surfels in view, last seen in a span of time."""
        slots = np.empty_like(self.order)
        view = as_pinhole(camera), as_rigid(camera_from_map), far_m
        return slots[: _cull(self.summaries, self.order, *view, seen_from_s, seen_before_s, slots)]

    def remove_unstable(self, seen_before_s: float) -> None:
        """Drop unstable surfels that were last seen before a time, and free emptied chunks."""
        arrays = self.chunks, self.summaries, self.order
        _expire(*arrays, seen_before_s, self.stable_confidence)
        _pack(*arrays, self.stable_confidence)
        used = self.summaries["count"][self.order] > 0
        self._free += self.order[~used].tolist()
        self.order = self.order[used]

    def in_order(self) -> Chunks:
        """A copy of the chunks in use, oldest first."""
        as_bytes = self.chunks.view(np.uint8).reshape(-1, SURFELS.itemsize)
        chunks = np.empty(len(self.order), SURFELS)
        rows = chunks.view(np.uint8).reshape(-1, SURFELS.itemsize)
        np.take(as_bytes, self.order, axis=0, out=rows, mode="clip")  # this mode needs no buffer
        return chunks

    def adopt(self, chunks: Chunks) -> bool:
        """Hold these in place of its own, without a copy. False if any number is not finite."""
        self.chunks = np.require(chunks, requirements=("C", "O", "W"))
        self.summaries = np.zeros(len(chunks), SUMMARY)
        self.order, self._free = np.arange(len(chunks), dtype=np.int32), []
        words = self.chunks.view(np.int32).reshape(-1, SURFELS.itemsize // 4)
        return _summarise(self.chunks, words, self.summaries, self.stable_confidence)

    def count(self, min_confidence: float) -> int:
        """How many surfels `cloud` would give."""
        return int(np.count_nonzero(self.chunks["confidence"] >= min_confidence))

    def cloud(self, min_confidence: float, active_from_s: float = -NEVER_S) -> Cloud:
        """A copy of the surfels that are confident enough, oldest first."""
        chosen = self.chunks["confidence"][self.order] >= min_confidence

        def columns(*names: str, dtype: type = np.float32, step: float = 1.0) -> np.ndarray:
            table: np.ndarray = np.empty((np.count_nonzero(chosen), len(names)), dtype)
            for column, name in enumerate(names):
                values = self.chunks[name][self.order][chosen]
                table[:, column] = values if step == 1 else np.rint(values / np.float32(step))
            return table

        return Cloud(
            positions=columns("x", "y", "z"),
            normals=columns("nx", "ny", "nz"),
            colours=columns("red", "green", "blue", dtype=np.uint8, step=COLOUR_STEPS),
            radii=columns("radius_m")[:, 0],
            confidences=columns("confidence")[:, 0],
            born_s=columns("born_s")[:, 0],
            active=columns("seen_s")[:, 0] >= active_from_s,
        )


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
def _summarise(chunks: Chunks, words: Ints2, summaries: Summaries, stable: float) -> bool:
    """Floats are tested by their bits, since kernels are compiled to assume that all are finite."""
    unsound = 0
    for slot in range(len(chunks)):
        for i in range(_FLOATS_PER_CHUNK):
            unsound += words[slot, i] & _EXPONENT == _EXPONENT
        tidy(chunks[slot], summaries[slot], stable)
    return unsound == 0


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
def _pack(chunks: Chunks, summaries: Summaries, order: Ints1, stable: float) -> None:
    """Where a short run of chunks would fit into one fewer, move its surfels up, in order."""
    first = spare = 0
    for last in range(len(order)):
        spare += CHUNK - summaries[order[last]].count
        while (
            last - first >= _PACKING_RUN or spare - (CHUNK - summaries[order[first]].count) >= CHUNK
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
