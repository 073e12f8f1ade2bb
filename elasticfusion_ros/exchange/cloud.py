"""A map as plain arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Cloud:
    """One row per surfel, in the map frame. Normals face the cameras that saw them."""

    positions: NDArray[np.float32]  # (n, 3) metres
    normals: NDArray[np.float32]  # (n, 3)
    colours: NDArray[np.uint8]  # (n, 3) RGB
    radii: NDArray[np.float32]  # (n,) metres
    confidences: NDArray[np.float32]  # (n,)
    # Of the model `directional` alone:
    segments: NDArray[np.int32] | None = None  # (n,) from 0, the largest segment first
    sigmas: NDArray[np.float32] | None = None  # (n,) metres: standard deviation along the normal

    def __len__(self) -> int:
        return len(self.positions)
