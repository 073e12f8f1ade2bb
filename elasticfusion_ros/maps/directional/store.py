"""How sparse surfels lie in memory: one record each, in birth order."""

import itertools
import mmap
from collections.abc import Iterator
from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Transform, inverse, transform_points
from elasticfusion_ros.core.paging import Page, PageFile, Pager
from elasticfusion_ros.core.state import require

NEIGHBOURS = 12
LIKELIEST = 3  # labels whose votes are counted (section 6.1)
GREY_LEVELS = 4
MAX_CLUSTERS = 64
NONE = -1  # in place of a neighbour or a label
_MAX_REMOVED = 0.1  # as a share of the records
_FARTHEST_M = 1e6
_SHARE_OF_PAGER = 0.5  # the rest is for keyframes
_RUN = 1024  # records that share a bounding sphere, and leave memory together
_PIECE = 8 * _RUN  # records that a scan of the whole map holds at a time
_STRAY_M = 0.3  # sampling moves a surfel less far than this out of its sphere

SURFEL = np.dtype(
    [
        # The sampler's state, which neighbours read, shares a cache line.
        ("drawn_position", "f4", 3),
        ("drawn_normal", "f4", 3),
        ("confidence", "f4"),  # views that saw it, less those that saw through it; 0 if removed
        ("label", "i1"),
        ("likeliest", "i1", LIKELIEST),  # most votes first
        # Running estimates from the samples (section 6.1).
        ("position", "f4", 3),
        ("normal", "f4", 3),
        ("variance_m2", "f4"),  # of the position, along the normal
        ("weight", "f4"),  # how many samples those stand for
        ("votes", "u1", LIKELIEST),
        ("draws", "u1"),  # how often it was sampled, up to 255
        # The observations' sufficient statistics (equations 15 to 17).
        ("observed", "f4", 3),  # their mean, weighted by their information
        ("information", "f4", 6),
        ("normal_sum", "f4", 3),
        ("first_position", "f4", 3),
        ("neighbours", "i4", NEIGHBOURS),
        ("greys", "u2", GREY_LEVELS),
        ("radius_m", "f4"),
        ("born_s", "f4"),
        ("seen_s", "f4"),
        ("colour", "u1", 3),
        ("linked", "u1"),  # whether its neighbours were ever sought
    ]
)
Surfels = Annotated[NDArray[Any], numba.from_dtype(SURFEL)[::1]]


class Store:
    """The records, and which of them are active. A removed surfel stays until `pack`.

    Beyond their share of the pager's budget they lie in a mapped file. Kernels still read any of
    them by index, and `release` gives back the memory of those that are neither active nor in view.
    """

    def __init__(self, pager: Pager | None = None) -> None:
        self._pager = pager or Pager()
        self._records: Surfels = np.zeros(0, SURFEL)
        self._disk: tuple[PageFile, mmap.mmap] | None = None
        self._spheres = np.zeros((0, 4))  # centre and radius, of the first full runs
        self._in_view = np.zeros(0, np.intp)  # runs
        self._count = 0
        self.removed = 0
        self.active: Ints1 = np.zeros(0, np.int32)  # ascending

    @property
    def surfels(self) -> Surfels:
        """A view, which `extend` and `pack` put out of date. To read them all, use `pieces`."""
        return self._records[: self._count]

    @property
    def nbytes(self) -> int:
        """The memory held, free places included."""
        held = _RUN * int(self._held().sum()) if self._disk else len(self._records)
        return held * SURFEL.itemsize + self.active.nbytes

    def pieces(self) -> Iterator[Surfels]:
        """Views of all the records, at least one, each of which leaves memory after its turn."""
        for first in range(0, max(self._count, 1), _PIECE):
            yield self.surfels[first : first + _PIECE]
            self.release()

    def gather(self, name: str, least_confidence: float) -> NDArray[Any]:
        """One field of the surfels that are so sure."""
        return np.concatenate([p[name][p["confidence"] >= least_confidence] for p in self.pieces()])

    def in_view(
        self, camera: Camera, map_from_camera: Transform, margin: float, far_m: float
    ) -> list[slice]:
        """The stretches of records that reach into a view, or a margin of its size round it."""
        self._bound()
        x, y, z = transform_points(inverse(map_from_camera), self._spheres[:, :3]).T
        radii_m = self._spheres[:, 3]
        chosen = z < far_m + radii_m
        for aside_m, size, centre, focal in (
            (x, camera.width, camera.cx, camera.fx),
            (y, camera.height, camera.cy, camera.fy),
        ):
            slope = (max(centre, size - centre) + margin * size) / abs(focal)
            chosen &= np.abs(aside_m) - slope * z < radii_m * np.hypot(1, slope)
        chosen = np.append(chosen, True)  # the run that is not full yet
        self._in_view = np.flatnonzero(chosen)
        self.release()
        return [slice(first * _RUN, last * _RUN) for first, last in _spans(chosen)]

    def note_move(self) -> None:
        """Surfels have moved farther than sampling takes them."""
        self._spheres = self._spheres[:0]

    def release(self) -> None:
        """Keep to the budget. It changes no record: the file has them all."""
        if self._disk:
            mapping, pages = self._disk[1], _RUN * SURFEL.itemsize / mmap.PAGESIZE
            for span in _spans(~self._held()):
                start, end = (int(run * pages) * mmap.PAGESIZE for run in span)
                if start < len(mapping):
                    mapping.madvise(mmap.MADV_DONTNEED, start, end - start)
        self._pager.reserved_bytes = self.nbytes

    def extend(self, count: int) -> Ints1:
        """The indices of so many new, active records of zeros."""
        first, total = self._count, self._count + count
        if total > len(self._records):
            self._grow(total + total // 16)
        _rows(self._records)[first:total] = 0
        self._count, fresh = total, np.arange(first, total, dtype=np.int32)
        self.active = np.concatenate([self.active, fresh])
        return fresh

    def pack(self) -> None:
        """Compact the records, once many have been removed."""
        if self.removed > _MAX_REMOVED * self._count:
            new_from_old, count = self._renumbering(), 0
            for piece in self._packed(new_from_old):
                _rows(self._records)[count : count + len(piece)] = _rows(piece)
                count += len(piece)
            active = new_from_old[self.active]
            self._count, self.removed, self.active = count, 0, active[active != NONE]
            self.note_move()

    def pages(self) -> list[Page]:
        """A copy of the surfels without gaps, under the budget."""
        pieces = self._packed(self._renumbering())
        return [self._pager.keep(piece) for piece in pieces if len(piece)]

    def adopt(self, pages: list[Page]) -> None:
        """Replace the surfels with these, all inactive. Raises `InputError` if malformed."""
        require(all(len(page) % SURFEL.itemsize == 0 for page in pages), "surfels")
        total = sum(map(len, pages)) // SURFEL.itemsize
        self._count, self.removed, self.active = 0, 0, np.zeros(0, np.int32)
        self.note_move()
        self._grow(total)
        for page in pages:
            piece = page.read(once=True).view(SURFEL)
            require(_is_sound(piece, total), "surfels")
            _rows(self._records)[self._count : self._count + len(piece)] = _rows(piece)
            self._count += len(piece)
            self.release()

    def _grow(self, capacity: int) -> None:
        size, old, file = capacity * SURFEL.itemsize, self.surfels, self._disk and self._disk[0]
        is_large = size > _SHARE_OF_PAGER * self._pager.budget_bytes
        self._disk = self._pager.mapped(size, file) if is_large else None
        disk = self._disk
        self._records = np.frombuffer(disk[1], SURFEL) if disk else np.zeros(capacity, SURFEL)
        if not (file and disk):
            for first, piece in zip(itertools.count(0, _PIECE), self.pieces()):
                _rows(piece)[:] = _rows(old[first : first + _PIECE])

    def _held(self) -> NDArray[np.bool_]:
        """For each run, whether it stays in memory."""
        firsts = np.arange(0, len(self._records) + _RUN, _RUN, dtype=np.int32)
        held = np.diff(np.searchsorted(self.active, firsts)) > 0
        held[self._in_view[self._in_view < len(held)]] = True
        return held

    def _bound(self) -> None:
        """Give each full run its sphere."""
        end = self._count // _RUN * _RUN
        for first in range(len(self._spheres) * _RUN, end, _PIECE):
            axes = self._records[first : min(first + _PIECE, end)]["position"].T
            axes = np.ascontiguousarray(axes).reshape(3, -1, _RUN)
            centres = (axes.min(axis=2) + axes.max(axis=2)) / 2
            radii_m = np.linalg.norm(axes - centres[..., None], axis=0).max(axis=1) + _STRAY_M
            self._spheres = np.vstack([self._spheres, np.column_stack([*centres, radii_m])])
            self.release()

    def _renumbering(self) -> Ints1:
        """Each record's index among the living. The last entry is the one that NONE indexes."""
        alive = np.append(self.gather("confidence", 0) > 0, False)
        return np.where(alive, np.cumsum(alive, dtype=np.int32) - 1, np.int32(NONE))

    def _packed(self, new_from_old: Ints1) -> Iterator[Surfels]:
        for piece in self.pieces():
            packed = _rows(piece)[piece["confidence"] > 0].reshape(-1).view(SURFEL)
            packed["neighbours"] = new_from_old[packed["neighbours"]]
            yield packed


def _is_sound(surfels: Surfels, total: int) -> bool:
    """Whether kernels can read these, which are some of so many."""
    floats = [name for name in SURFEL.names or () if SURFEL[name].base.kind == "f"]
    places = "position", "drawn_position", "observed", "first_position"
    sound = all(np.isfinite(surfels[name]).all() for name in floats)
    sound &= all((np.abs(surfels[name]) < _FARTHEST_M).all() for name in places)
    sound &= all((surfels[name] > 0).all() for name in ("confidence", "radius_m"))
    sound &= bool((surfels["information"][:, (0, 3, 5)] > 0).all())
    for indices, lowest, limit in (
        (surfels["neighbours"], NONE, total),
        (surfels["likeliest"], NONE, MAX_CLUSTERS),
        (surfels["likeliest"][:, 0], 0, MAX_CLUSTERS),
        (surfels["label"], 0, MAX_CLUSTERS),
    ):
        sound &= bool(((indices >= lowest) & (indices < limit)).all())
    return sound


def _spans(mask: NDArray[np.bool_]) -> list[list[int]]:
    """Where each stretch of True begins and ends."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(edges.reshape(-1, 2).tolist())


def _rows(surfels: Surfels) -> NDArray[np.uint8]:
    """The records as rows of bytes, which NumPy copies many times faster."""
    return surfels.view(np.uint8).reshape(-1, SURFEL.itemsize)
