"""Which keyframe owns what, and how everything moves when the keyframes do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.core.compute.arrays import Floats1, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import inlined
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array


class Births(NamedTuple):
    """Some of the stretches of an `Ownership`, in the form that kernels use."""

    starts_s: Floats1
    owners: Ints1
    chosen_before: Ints1  # for each stretch and for the end, how many earlier ones are chosen


@dataclass(frozen=True, eq=False)
class Ownership:
    """Time in stretches. What is born in a stretch belongs to that stretch's keyframe."""

    starts_s: Floats1
    owners: Ints1

    def stretch_at(self, born_s: ArrayLike) -> NDArray[np.intp]:
        """Times are compared in float32, as surfels store them."""
        return np.searchsorted(self.starts_s[1:], np.asarray(born_s, np.float32), side="right")

    def at(self, born_s: ArrayLike) -> NDArray[np.int32]:
        """The keyframe that owns what was born at each time."""
        return np.asarray(self.owners[self.stretch_at(born_s)])

    def births(self, keyframes: NDArray[np.bool_]) -> Births:
        """The stretches of the keyframes in a mask."""
        counts = np.cumsum(np.append(False, keyframes[self.owners]), dtype=np.int32)
        return Births(self.starts_s, self.owners, counts)


@dataclass(frozen=True, eq=False)
class Correction:
    """A rigid move for each keyframe, which all that it owns must make too."""

    ownership: Ownership
    new_from_old: Array  # (keyframes, 4, 4)

    def at(self, born_s: ArrayLike) -> Array:
        """The move of what was born at each time."""
        return np.asarray(self.new_from_old[self.ownership.at(born_s)])

    def move(self, points: TimedPoints) -> TimedPoints:
        """Each point as its owner moves."""
        moves = self.at(points.times_s)
        turned = np.einsum("...ij,...j->...i", moves[..., :3, :3], points.positions)
        return TimedPoints(turned + moves[..., :3, 3], points.times_s)

    def for_kernels(self) -> tuple[Births, Floats3]:
        """The stretches that move at all, and each keyframe's move."""
        moving = (self.new_from_old != np.eye(4)).any(axis=(1, 2))
        return self.ownership.births(moving), self.new_from_old.astype(np.float32)


@inlined
def stretch_at(births: Births, born_s: float) -> int:
    """`Ownership.stretch_at` in a kernel."""
    low, high = 1, len(births.starts_s)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if births.starts_s[middle] <= born_s else (low, middle)
    return low - 1


@inlined
def any_chosen(births: Births, first: int, last: int) -> bool:
    """Whether any stretch from `first` to `last`, both included, is chosen."""
    return bool(births.chosen_before[last + 1] > births.chosen_before[first])
