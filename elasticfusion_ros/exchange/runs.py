"""The runs that a map is made of, and which of them are known to fit together."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Runs:
    """A run starts wherever the camera enters a loaded map.

    Runs whose relative pose is known share an island. Islands stand side by side in the map
    until a place is recognised across two of them.
    """

    starts_s: tuple[float, ...] = (0.0,)  # on the map's clock, in a pause between two runs
    islands: tuple[int, ...] = (0,)  # each is named by its first run

    def run_at(self, clock_s: ArrayLike) -> NDArray[np.intp]:
        """The run that was under way at each time."""
        return np.searchsorted(self.starts_s[1:], np.asarray(clock_s), side="right")

    def island_at(self, clock_s: ArrayLike) -> NDArray[np.intp]:
        """The island that was being mapped at each time."""
        return np.asarray(np.take(self.islands, self.run_at(clock_s)))

    def extended(self, start_s: float, island: int | None = None) -> "Runs":
        """With one more run, by default on an island of its own."""
        island = len(self.islands) if island is None else island
        return Runs((*self.starts_s, start_s), (*self.islands, island))

    def joined(self, clock_s: float) -> "Runs":
        """With the latest run on one island with the run at a given time."""
        kept, gone = sorted((self.islands[-1], int(self.island_at(clock_s))))
        return Runs(self.starts_s, tuple(kept if each == gone else each for each in self.islands))
