"""Whether a map that was never levelled has another axis up than z, as given poses may."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import AXES, angle_deg, image_up
from elasticfusion_ros.graph.floor import find_floor
from elasticfusion_ros.layers.grid.scans import Scan

_SAMPLED_SCANS = 16
_UPRIGHT_DEG, _FLOOR_DEG, _ON_FLOOR_M = 50.0, 12.0, 0.1


def axis_up(scans: list[Scan]) -> str:
    """The axis nearest to the normals of the floors in view, or else to the tops of the images."""
    scans = scans[:: len(scans) // _SAMPLED_SCANS + 1]
    tops, floors, on_z = np.zeros(3), np.zeros(3), 0
    for scan in scans:
        view = View.from_depth(scan.camera, scan.depth_m.astype(np.float32), None)
        pose, top = scan.map_from_camera, image_up(scan.camera)
        tops += pose[:3, :3] @ top
        if floor := find_floor(view, top[None], _UPRIGHT_DEG):
            floors += floor.area_m2 * pose[:3, :3] @ floor.up
        elif floor := find_floor(view, pose[2:3, :3], _FLOOR_DEG):
            on_z += abs(floor.height_m - pose[2, 3]) < _ON_FLOOR_M
    if floors.any():
        return _nearest_axis(floors)
    return "z" if 2 * on_z >= len(scans) else _nearest_axis(tops)  # it may look straight down


def _nearest_axis(direction: Array) -> str:
    return min(AXES, key=lambda name: angle_deg(AXES[name], direction))
