"""Signs that a map stands on its head or lies on its side, for when nothing has confirmed it.

A ceiling or a wall can pass for the floor. But furniture stands and does not hang, cameras look
down more than up, and they turn far only about the vertical.
"""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import angle_deg
from elasticfusion_ros.graph.floor import surface_of

_FLAT, _NEARLY_FLAT = 0.95, 0.75  # cosines; a map with no floor is as tilted as its first camera
_CLEAR_M = 0.25  # of the lowest and the highest thing in view
_UNDER_TABLES_M = 0.9  # a lower camera sees the undersides of furniture
_MOSTLY = 4.0  # times as much area
_MIN_HANGING_M2, _MIN_OVERHEAD_M2 = 0.05, 1.0  # in the mean view
_TURNED_FAR, _STEADY = 0.7, 0.9  # lengths of the mean of a camera's axis; 0.7 is a sweep of 160°
_WEAVED, _TRAVELLED_M, _FLATNESS = 0.985, 1.0, 0.05  # a sweep of 35°, on a path in one plane
_ASLANT_DEG, _MIN_KEYFRAMES = 50.0, 4


class Posture:
    """Sums over the keyframes of one map, since it was last levelled."""

    def __init__(self) -> None:
        self._positions: list[Array] = []
        self._areas_m2 = np.zeros(4)
        self._rotations = np.zeros((3, 3))

    def add(self, view: View, map_from_camera: Array) -> None:
        """Take in a view from a pose in the map."""
        points, normals, areas_m2 = surface_of(view)
        if not len(points):
            return
        heights_m, facing = points @ map_from_camera[2, :3], normals @ map_from_camera[2, :3]
        lowest_m, highest_m = np.sort(heights_m)[[len(points) // 100, -1 - len(points) // 100]]
        tops, undersides = facing > _NEARLY_FLAT, facing < -_NEARLY_FLAT
        standing = (facing > _FLAT) & (heights_m > lowest_m + _CLEAR_M)
        hanging = (facing < -_FLAT) & (heights_m < highest_m - _CLEAR_M)
        hanging &= lowest_m < -_UNDER_TABLES_M
        self._areas_m2 += np.array([tops, undersides, standing, hanging]) @ areas_m2
        self._rotations += map_from_camera[:3, :3]
        self._positions.append(map_from_camera[:3, 3])

    @property
    def is_upside_down(self) -> bool:
        """Whether its level surfaces face down where a room's face up."""
        tops, undersides, standing, hanging = self._areas_m2 / max(len(self._positions), 1)
        return bool(
            hanging > max(_MOSTLY * standing, _MIN_HANGING_M2)
            or undersides > max(_MOSTLY * tops, _MIN_OVERHEAD_M2)
        )

    @property
    def is_on_its_side(self) -> bool:
        """Whether the camera has turned far, or driven, about one axis that is not the vertical."""
        if len(self._positions) < _MIN_KEYFRAMES:
            return False
        axes, (along, across, _), _ = np.linalg.svd(self._rotations / len(self._positions))
        extents_m = np.ptp(self._positions @ axes, axis=0)
        is_flat = extents_m[0] < _FLATNESS * extents_m.max() and extents_m.max() > _TRAVELLED_M
        has_driven = is_flat and across < _WEAVED and 1 - along < _FLATNESS * (1 - across)
        has_turned = along > _STEADY and across < _TURNED_FAR
        is_aslant = _ASLANT_DEG < angle_deg(axes[:, 0], np.eye(3)[2]) < 180 - _ASLANT_DEG
        return bool(is_aslant and (has_turned or has_driven))
