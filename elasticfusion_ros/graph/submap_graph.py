"""What a map of rigid parts tells the loop closer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array


@dataclass(frozen=True, eq=False)
class PoseGraph:
    """Submaps, and what is known of their relative poses."""

    born_s: Array  # (n,) rising; all surface of a submap counts as born then
    poses: Array  # (n, 4, 4) `map_from_submap`
    pairs: NDArray[np.int64]  # (m, 2) submaps that are linked
    sites: Array  # (m, 2, 4, 4): one pose of the camera, in the frame of each of the pair
    primary: int  # the submap that the camera's pose hangs on
    partner: int | None = None  # the far end of a link that the poses do not yet heed
    recognised: bool = False  # whether ferns found that link, and not its nearness
