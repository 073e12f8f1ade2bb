"""One straight face of a wall."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]
Where = TypeVar("Where", complex, Points)


@dataclass(frozen=True)
class Wall:
    """The room that it faces is on the left, from `start` to `end`."""

    start: complex
    end: complex
    seen: tuple[tuple[complex, complex], ...]  # the stretches that the map holds, in order
    top_m: float = 0.0  # how high it was seen
    starts_at_corner: bool = False
    ends_at_corner: bool = False

    @cached_property
    def length_m(self) -> float:
        """The least that it can be, unless `is_whole`."""
        return abs(self.end - self.start)

    @property
    def is_whole(self) -> bool:
        """Whether it runs from corner to corner."""
        return self.starts_at_corner and self.ends_at_corner

    @cached_property
    def direction(self) -> complex:
        """Of length 1."""
        return (self.end - self.start) / self.length_m

    @cached_property
    def middle(self) -> complex:
        """Halfway along."""
        return (self.start + self.end) / 2

    def local(self, points: Where) -> Where:
        """The real part is along the wall from its start, and the imaginary part in front of it."""
        return (points - self.start) / self.direction

    def distances_m(self, points: Points) -> NDArray[np.float64]:
        """From its nearest point."""
        local = self.local(points)
        return np.asarray(np.abs(local - local.real.clip(0, self.length_m)))

    def at(self, along_m: float) -> complex:
        """A point of its line."""
        return self.start + along_m * self.direction

    def between(self, start: complex, end: complex) -> "Wall":
        """With other ends. What was seen is projected on the new line, and cut to it."""
        moved = replace(self, start=start, end=end)
        spans_m = moved.local(np.array(self.seen).reshape(-1, 2)).real.clip(0, moved.length_m)
        seen = tuple(
            (moved.at(low), moved.at(high)) for low, high in spans_m.tolist() if low < high
        )
        return replace(moved, seen=seen)

    def unseen(self) -> list[tuple[complex, complex]]:
        """The stretches that are inferred."""
        stops = [self.start, *(each for stretch in self.seen for each in stretch), self.end]
        return [(a, b) for a, b in zip(stops[::2], stops[1::2], strict=True) if abs(b - a) > 1e-6]
