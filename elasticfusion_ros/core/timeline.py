"""Each frame's stamp, tracking state and processing time in a session."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Timeline:
    """One row per frame. The frames that are not lost are the rows of the trajectory."""

    stamps: NDArray[np.float64]
    frame_ms: NDArray[np.float32]
    lost: NDArray[np.bool_]
    degenerate: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.stamps)

    def frames_at(self, stamps: NDArray[np.float64]) -> NDArray[np.intp]:
        """The frame with each stamp, or -1. A live camera's stamps need not be in order."""
        frame_of = {stamp: frame for frame, stamp in enumerate(self.stamps.tolist())}
        return np.array([frame_of.get(stamp, -1) for stamp in stamps.tolist()], np.intp)


def stretches(marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(n, 2): where each run of marked frames starts, and the frame after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
