"""A map as plain arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import INSTALL_OPEN3D, ViewerError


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
    # Only from the models that record them:
    born_s: NDArray[np.float32] | None = None  # (n,) when it was first seen, on the map's clock
    active: NDArray[np.bool_] | None = None  # (n,) whether it is still fused and tracked against

    def __len__(self) -> int:
        return len(self.positions)

    def to_open3d(self) -> Any:
        """A copy as an `open3d.geometry.PointCloud`, with normals and colours."""
        try:
            import open3d
        except ImportError as error:
            raise ViewerError(f"Open3D does not load ({error}): {INSTALL_OPEN3D}.") from error
        cloud = open3d.geometry.PointCloud()
        cloud.points, cloud.normals, cloud.colors = (
            open3d.utility.Vector3dVector(rows.astype(np.float64))
            for rows in (self.positions, self.normals, self.colours / 255)
        )
        return cloud


def joined(pieces: Iterable[Cloud]) -> Cloud:
    """One after another. There must be at least one, and all must have the same arrays."""
    first, *rest = pieces
    if not rest:
        return first
    names = [name for name, each in vars(first).items() if each is not None]
    arrays = {
        name: np.concatenate([getattr(each, name) for each in (first, *rest)]) for name in names
    }
    return Cloud(**arrays)
