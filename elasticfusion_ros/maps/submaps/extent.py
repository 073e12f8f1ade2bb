"""How much of a view falls on a submap, or on its core (Kähler et al., section 2.3)."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.tsdf.blocks import SIDE, Keys, coordinates_of, key_of
from elasticfusion_ros.maps.tsdf.volume import Volume

_CELL_M = 0.32  # coarser than blocks, so that a submap is still found after some drift
_PROBE_COLUMNS = 24


def probes(view: View) -> Array:
    """A few hundred of the view's points, in the camera's frame."""
    step = max(view.camera.width // _PROBE_COLUMNS, 1)
    points = view.vertices[:, step // 2 :: step, step // 2 :: step].reshape(3, -1).T
    return np.asarray(points[points[:, 2] > 0], np.float64)


class Extent:
    """The coarse cells that hold a volume's first blocks."""

    def __init__(self, volume: Volume, blocks: int) -> None:
        self.blocks = blocks
        self._volume = volume
        self._blocks_per_cell = max(round(_CELL_M / (SIDE * volume.voxel_m)), 1)
        cells = np.array(coordinates_of(volume.keys[:blocks])) // self._blocks_per_cell
        self._cells: Keys = np.unique(key_of(*cells))

    def share(self, points: Array, map_from_camera: Transform) -> float:
        """The share of the camera's points that lie in it."""
        if not len(points) or not len(self._cells):
            return 0.0
        voxels_from_camera = self._volume.voxels_from_map @ map_from_camera
        cells = transform_points(voxels_from_camera, points) // (SIDE * self._blocks_per_cell)
        keys = key_of(*cells.astype(np.int64).T)
        places = np.minimum(np.searchsorted(self._cells, keys), len(self._cells) - 1)
        return float(np.mean(self._cells[places] == keys))
