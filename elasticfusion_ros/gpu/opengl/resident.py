"""The chunks of surfels that the GPU holds."""

import weakref

import numpy as np

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.opengl.library import gl
from elasticfusion_ros.maps.surfels.chunks import SURFELS
from elasticfusion_ros.maps.surfels.store import SurfelStore

_MIN_PLACES = 4096  # a million surfels
_PLACES_PER_CHUNK_IN_VIEW = 2
_NOWHERE = -1


class ResidentChunks:
    """A buffer with the chunks that were drawn last, byte for byte as they lie in the store.

    A chunk is sent when it is to be drawn and the buffer lacks it or has an older version. So
    neither the traffic nor the buffer grows with the map, and the CPU always has the whole of it.
    """

    def __init__(self) -> None:
        self.uploaded_bytes = 0
        self._buffer, self._texture = gl.glGenBuffers(1), gl.glGenTextures(1)
        max_words = int(gl.glGetIntegerv(gl.GL_MAX_TEXTURE_BUFFER_SIZE))
        self._max_places = min(max_words, 1 << 28) // (SURFELS.itemsize // 4)
        self._store: weakref.ref[SurfelStore] | None = None
        self._turn = 0
        self._place_of: Ints1 = np.zeros(0, np.int32)  # by the store's slot
        self._slot_at: Ints1 = np.zeros(0, np.int32)  # by place in the buffer
        self._drawn_in_turn = np.zeros(0, np.int64)  # likewise

    def place(self, store: SurfelStore, slots: Ints1) -> Ints1:
        """Bring these chunks up to date, and say where each is in the bound buffer texture."""
        gl.glBindBuffer(gl.GL_TEXTURE_BUFFER, self._buffer)
        gl.glBindTexture(gl.GL_TEXTURE_BUFFER, self._texture)
        self._make_room(len(slots))
        if self._store is None or self._store() is not store:
            self._store = weakref.ref(store)
            self._forget(len(self._slot_at))
        if (new_slots := len(store.chunks) - len(self._place_of)) > 0:
            self._place_of = np.pad(self._place_of, (0, new_slots), constant_values=_NOWHERE)

        self._turn += 1
        absent = self._place_of[slots] == _NOWHERE
        self._drawn_in_turn[self._place_of[slots[~absent]]] = self._turn
        self._admit(np.sort(slots[absent]))
        self._upload(store, np.sort(slots[absent | (store.summaries["changed"][slots] != 0)]))
        return self._place_of[slots]

    def _forget(self, places: int) -> None:
        self._place_of[:] = _NOWHERE
        self._slot_at = np.full(places, _NOWHERE, np.int32)
        self._drawn_in_turn = np.zeros(places, np.int64)

    def _make_room(self, in_view: int) -> None:
        if in_view > self._max_places:
            raise BackendError(f"the driver's buffers hold {self._max_places} chunks of {in_view}")
        needed = max(_PLACES_PER_CHUNK_IN_VIEW * in_view, 1)
        if len(self._slot_at) < min(needed, self._max_places):
            places = min(max(2 * needed, _MIN_PLACES), self._max_places)
            size = places * SURFELS.itemsize
            gl.glBufferData(gl.GL_TEXTURE_BUFFER, size, None, gl.GL_DYNAMIC_DRAW)
            gl.glTexBuffer(gl.GL_TEXTURE_BUFFER, gl.GL_R32UI, self._buffer)
            self._forget(places)

    def _admit(self, slots: Ints1) -> None:
        """Make room for chunks, by evicting those that were drawn longest ago."""
        places = np.argsort(self._drawn_in_turn, kind="stable")[: len(slots)]
        evicted = self._slot_at[places]
        self._place_of[evicted[evicted != _NOWHERE]] = _NOWHERE
        self._place_of[slots], self._slot_at[places] = places, slots
        self._drawn_in_turn[places] = self._turn

    def _upload(self, store: SurfelStore, slots: Ints1) -> None:
        """One call for each run of chunks that are neighbours both here and in the store."""
        if not len(slots):
            return
        places, size = self._place_of[slots], SURFELS.itemsize
        breaks = (np.flatnonzero((np.diff(slots) != 1) | (np.diff(places) != 1)) + 1).tolist()
        as_bytes = store.chunks.view(np.uint8).reshape(-1, size)
        for first, end in zip([0, *breaks], [*breaks, len(slots)], strict=True):
            run = as_bytes[slots[first] : slots[end - 1] + 1]
            gl.glBufferSubData(gl.GL_TEXTURE_BUFFER, int(places[first]) * size, run.nbytes, run)
            self.uploaded_bytes += run.nbytes
        store.summaries["changed"][slots] = 0
