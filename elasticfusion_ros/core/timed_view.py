"""A predicted view that knows when each pixel's surface was born."""

from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Transform, transform_points
from elasticfusion_ros.core.geometry.view import View

ANCHORS = 8
_GRID_COLUMNS = 32
_SAME_DEPTH = 0.03  # as a share of it


@dataclass(frozen=True, eq=False)
class TimedView:
    """A view of the map that knows when the surface at each pixel was born."""

    view: View
    born_s: Floats2

    def grid(self, map_from_camera: Transform, among: np.ndarray | None = None) -> TimedPoints:
        """The surface at a regular grid of pixels, or of those in a mask, in the map frame."""
        step = max(self.view.camera.width // _GRID_COLUMNS, 1)
        for pixels in (np.s_[step // 2 :: step, step // 2 :: step], np.s_[:, :]):
            found = self.view.depth[pixels] > 0 if among is None else among[pixels]
            if found.any():
                break
        points = np.stack([plane[pixels][found] for plane in self.view.vertices], axis=1)
        in_map = transform_points(map_from_camera, points.astype(np.float64))
        return TimedPoints(in_map, self.born_s[pixels][found].astype(np.float64))

    def anchors(self, map_from_camera: Transform) -> TimedPoints:
        """A few points across the view, by which `Deformation.carry` moves its pose."""
        return spread(self.grid(map_from_camera), ANCHORS)

    def explains(self, measured: View) -> bool:
        """Whether the map, and not the filling of its holes, matches most of a measured view."""
        gaps_m = np.abs(self.view.depth - measured.depth)
        matching = (gaps_m > 0) & (gaps_m < _SAME_DEPTH * measured.depth)
        return bool(matching.mean() > measured.coverage / 2)


def spread(points: TimedPoints, count: int) -> TimedPoints:
    """`count` of a grid's points. Steps of the golden ratio keep them off any one line."""
    return points[((np.arange(1, count + 1) * 0.618034) % 1 * len(points)).astype(int)]
