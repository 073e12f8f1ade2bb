"""A map as triangles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Mesh:
    """In the map frame. Seen from free space, a triangle's vertices run anticlockwise."""

    vertices: NDArray[np.float32]  # (n, 3) metres
    colours: NDArray[np.uint8]  # (n, 3) RGB
    triangles: NDArray[np.int32]  # (m, 3) rows of `vertices`
