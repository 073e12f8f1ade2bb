"""How sparse surfels lie in memory: one record each, in birth order."""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.state import require

NEIGHBOURS = 12
LIKELIEST = 3  # labels whose votes are counted (section 6.1)
GREY_LEVELS = 4
MAX_CLUSTERS = 64
NONE = -1  # in place of a neighbour or a label
_MAX_REMOVED = 0.1  # as a share of the records
_FARTHEST_M = 1e6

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
    """The records, and which of them are active. A removed surfel stays until `pack`."""

    def __init__(self) -> None:
        self._records: Surfels = np.zeros(0, SURFEL)
        self._count = 0
        self.removed = 0
        self.active: Ints1 = np.zeros(0, np.int32)  # ascending

    @property
    def surfels(self) -> Surfels:
        """A view, which `extend` and `pack` put out of date."""
        return self._records[: self._count]

    @property
    def nbytes(self) -> int:
        """The memory held, free places included."""
        return self._records.nbytes + self.active.nbytes

    def extend(self, count: int) -> Ints1:
        """The indices of so many new, active records of zeros."""
        first, total = self._count, self._count + count
        if total > len(self._records):
            grown = np.zeros(total + total // 16, SURFEL)
            _rows(grown)[:first] = _rows(self.surfels)
            self._records = grown
        self._count, fresh = total, np.arange(first, total, dtype=np.int32)
        self.active = np.concatenate([self.active, fresh])
        return fresh

    def pack(self) -> None:
        """Compact the records, once many have been removed."""
        if self.removed > _MAX_REMOVED * self._count:
            self._records, new_from_old = self._packed()
            self._count, self.removed = len(self._records), 0
            active = new_from_old[self.active]
            self.active = active[active != NONE]

    def copy(self) -> Surfels:
        """The surfels without gaps."""
        return self._packed()[0]

    def adopt(self, surfels: Surfels) -> None:
        """Replace the surfels with these, all inactive. Raises `InputError` if malformed."""
        floats = [name for name in SURFEL.names or () if SURFEL[name].base.kind == "f"]
        places = "position", "drawn_position", "observed", "first_position"
        sound = all(np.isfinite(surfels[name]).all() for name in floats)
        sound &= all((np.abs(surfels[name]) < _FARTHEST_M).all() for name in places)
        sound &= all((surfels[name] > 0).all() for name in ("confidence", "radius_m"))
        sound &= bool((surfels["information"][:, (0, 3, 5)] > 0).all())
        for indices, lowest, limit in (
            (surfels["neighbours"], NONE, len(surfels)),
            (surfels["likeliest"], NONE, MAX_CLUSTERS),
            (surfels["likeliest"][:, 0], 0, MAX_CLUSTERS),
            (surfels["label"], 0, MAX_CLUSTERS),
        ):
            sound &= bool(((indices >= lowest) & (indices < limit)).all())
        require(sound, "surfels")
        self._records = np.require(surfels, requirements=("C", "W"))
        self._count, self.removed, self.active = len(surfels), 0, np.zeros(0, np.int32)

    def _packed(self) -> tuple[Surfels, Ints1]:
        alive = self.surfels["confidence"] > 0
        # The last entry is the one that NONE indexes.
        new_from_old = np.append(np.where(alive, np.cumsum(alive) - 1, NONE), NONE).astype(np.int32)
        packed = _rows(self.surfels)[alive].reshape(-1).view(SURFEL)
        packed["neighbours"] = new_from_old[packed["neighbours"]]
        return packed, new_from_old


def _rows(surfels: Surfels) -> NDArray[np.uint8]:
    """The records as rows of bytes, which NumPy copies many times faster."""
    return surfels.view(np.uint8).reshape(-1, SURFEL.itemsize)
