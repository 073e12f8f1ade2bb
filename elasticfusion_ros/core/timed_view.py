"""A predicted view that knows when each pixel's surface was born."""

from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.view import View

_MIN_POINTS = 8
_GRID_COLUMNS = 32
_SAME_DEPTH = 0.03  # as a share of it


@dataclass(frozen=True, eq=False)
class TimedView:
    """A view of the map that knows when the surface at each pixel was born."""

    view: View
    born_s: Floats2

    def grid(self) -> TimedPoints:
        """The surface at a regular grid of pixels, in the camera's frame."""
        step = max(self.view.camera.width // _GRID_COLUMNS, 1)
        for pixels in (np.s_[step // 2 :: step, step // 2 :: step], np.s_[:, :]):
            if (found := self.view.depth[pixels] > 0).sum() >= _MIN_POINTS:
                break
        points = np.stack([plane[pixels][found] for plane in self.view.vertices], axis=1)
        return TimedPoints(points.astype(np.float64), self.born_s[pixels][found].astype(np.float64))

    def explains(self, measured: View) -> bool:
        """Whether the map, and not the filling of its holes, matches most of a measured view."""
        gaps_m = np.abs(self.view.depth - measured.depth)
        matching = (gaps_m > 0) & (gaps_m < _SAME_DEPTH * measured.depth)
        return bool(matching.mean() > measured.coverage / 2)
