"""The sessions that an atlas is made of, and the map that each belongs to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Sessions:
    """A session starts wherever the camera enters a loaded map.

    Sessions whose relative pose is known share a map. Maps stand side by side until a place is
    recognised across two of them.
    """

    starts_s: tuple[float, ...] = (0.0,)  # on the atlas's clock, in a pause between two sessions
    maps: tuple[int, ...] = (0,)  # each map has the number of its first session

    def session_at(self, clock_s: ArrayLike) -> NDArray[np.intp]:
        """The session that was under way at each time."""
        return np.searchsorted(self.starts_s[1:], np.asarray(clock_s), side="right")

    def map_at(self, clock_s: ArrayLike) -> NDArray[np.intp]:
        """The map that was growing at each time."""
        return np.asarray(np.take(self.maps, self.session_at(clock_s)))

    def extended(self, start_s: float, in_map: int | None = None) -> "Sessions":
        """With one more session, by default in a map of its own."""
        in_map = len(self.maps) if in_map is None else in_map
        return Sessions((*self.starts_s, start_s), (*self.maps, in_map))

    def merged(self, clock_s: float) -> "Sessions":
        """With the latest session's map merged with the map that was growing at a time."""
        kept, gone = sorted((self.maps[-1], int(self.map_at(clock_s))))
        return Sessions(self.starts_s, tuple(kept if each == gone else each for each in self.maps))
