"""Keeping people from carrying the camera along.

Someone who walks ahead of the camera is near and faces it, and so outweighs a whole corridor. No
residual betrays them, since the camera then seems to stand still. So whatever has the size of a
person is left out now and then, to see if it moves against the rest of the view.
"""

from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array, inverse, separation, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.aligner import Alignment

_PIXELS = 5000
_CELL_M, _FARTHEST_M = 0.1, 4.5
_LYING = 0.7  # the cosine between the vertical and the normal of a floor
_FACING = 0.6
_MIN_HEIGHT_M, _MAX_WIDTH_M, _MIN_SHARE = 0.8, 1.2, 0.01
_CHECK_EVERY_S, _MOVING_S = 0.15, 1.0
_MIN_WEIGHT = 0.5  # as a share of all that faces the camera
_MIN_SHIFT_M, _SIGMAS, _SLOWEST = 0.008, 3.0, 0.25  # the last in metres per second
_STEADY_DEG_PER_S = 60.0
Mask = NDArray[np.bool_]


class Figures:
    """Finds the figures in view, and remembers whether they move."""

    def __init__(self) -> None:
        self._looked_s = self._moved_s = -np.inf

    def are_moving(self, clock_s: float) -> bool:
        """Whether they have lately been seen to move."""
        return clock_s - self._moved_s < _MOVING_S

    def find(self, view: View, up: Array, clock_s: float) -> Mask | None:
        """Their pixels at a small size: in every frame while they move, and else now and then."""
        if clock_s - self._looked_s >= _CHECK_EVERY_S:
            self._looked_s = clock_s
        elif not self.are_moving(clock_s):
            return None
        return find_figures(view, up)

    def is_check_due(self, clock_s: float) -> bool:
        """Whether `check` should follow the latest `find`."""
        return self._looked_s == clock_s

    def check(
        self,
        view: View,
        figure: Mask,
        last: View,
        room: Alignment,
        elapsed_s: float,
        clock_s: float,
    ) -> None:
        """See if they have come nearer or gone away, by the room's alignment with a last view."""
        if separation(np.eye(4), room.target_from_source)[1] > _STEADY_DEG_PER_S * elapsed_s:
            return  # blur and a rolling shutter would look like motion
        small, last = view.at_most(_PIXELS), last.at_most(_PIXELS)
        points = transform_points(
            inverse(room.target_from_source), small.vertices[:, figure].T.astype(float)
        )
        u, v = np.rint(points @ last.camera.matrix[:2].T / points[:, 2:].clip(0.1)).astype(int).T
        then_m = last.depth[v.clip(0, last.camera.height - 1), u.clip(0, last.camera.width - 1)]
        gaps_m = (points[:, 2] - then_m)[then_m > 0]
        sure_m = max(_MIN_SHIFT_M, _SIGMAS * room.covariance[2, 2] ** 0.5, _SLOWEST * elapsed_s)
        if len(gaps_m) and abs(np.median(gaps_m)) > sure_m and not room.free_directions:
            self._moved_s = clock_s


def without(view: View, figure: Mask) -> View:
    """The view with no surface in and just round a mask of any size."""
    mask = cv2.dilate(figure.view(np.uint8), np.ones((5, 5), np.uint8))
    kept = cv2.resize(mask, view.depth.shape[::-1], interpolation=cv2.INTER_NEAREST) == 0
    return replace(view, vertices=view.vertices * kept, normals=view.normals * kept)


def find_figures(view: View, up: Array) -> Mask | None:
    """What stands free and is about as large as a person, unless other things outweigh it."""
    small = view.at_most(_PIXELS)
    upright = (small.depth > 0) & (small.depth < _FARTHEST_M)
    upright &= np.abs(np.tensordot(up, small.normals, 1)) < _LYING
    # A wall that someone walks beside is seen at a slant, and would join their island.
    ranges_m = np.linalg.norm(small.vertices, axis=0)
    upright &= (small.normals * small.vertices).sum(axis=0) < -_FACING * ranges_m
    if not upright.any():
        return None
    # Seen from above, a person is a small island, and a wall is a long one.
    across = np.cross(up, np.eye(3)[np.abs(up).argmin()])
    across /= np.linalg.norm(across)
    x, y, heights_m = np.array([across, np.cross(up, across), up]) @ small.vertices[:, upright]
    u, v = (((each - each.min()) / _CELL_M).astype(int) for each in (x, y))
    plan = np.zeros((v.max() + 1, u.max() + 1), np.uint8)
    plan[v, u] = 1
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(plan)
    islands, lowest_m, highest_m = labels[v, u], np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest_m, islands, heights_m)
    np.maximum.at(highest_m, islands, heights_m)
    is_figure = (highest_m - lowest_m > _MIN_HEIGHT_M) & (
        boxes[:, 2:4].max(1) * _CELL_M < _MAX_WIDTH_M
    )
    is_figure &= np.bincount(islands, minlength=count) > _MIN_SHARE * upright.size
    if is_figure[islands].mean() < _MIN_WEIGHT:
        return None
    upright[upright] = is_figure[islands]
    return np.asarray(upright)
