"""The surfels' greys, for the photometric term (equation 7).

Each has one for each level of the pyramid, so that coarse levels too are drawn to the map and not
to the last frame. All are kept at one exposure, whenever they were seen.
"""

from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.geometry.view import MASKED_GREY, View
from elasticfusion_ros.maps.directional.observation import Observations
from elasticfusion_ros.maps.directional.store import GREY_LEVELS, Surfels

_STEPS = 32.0  # per grey level; 0 stands for no grey
_UNCLIPPED = 8.0, 250.0
_FEWEST = 30
_LIMITS = 0.05, 20.0
_ROW = 1024  # OpenCV's maps have a limited width


class Shading:
    """Follows the camera's exposure."""

    def __init__(self) -> None:
        self.exposure = 1.0  # how many times brighter than the map the latest view is

    def follow(self, surfels: Surfels, view: View, matches: Observations, learn: bool) -> None:
        """Measure a view's exposure, and if it is to `learn`, add its greys to the surfels'."""
        if view.colour is None or not len(matches):
            return
        seen, indices = _greys_at(view, matches), matches["surfel"]
        known = surfels["greys"][indices].astype(np.float32)
        usable = (known[:, 0] > 0) & (seen[:, 0] > _UNCLIPPED[0]) & (seen[:, 0] < _UNCLIPPED[1])
        if np.count_nonzero(usable) >= _FEWEST:
            ratio = _STEPS * float(seen[:, 0] @ usable) / float(known[:, 0] @ usable)
            self.exposure = min(max(ratio, _LIMITS[0]), _LIMITS[1])
        if learn:
            views = np.where(known[:, 0] > 0, np.maximum(surfels["confidence"][indices], 1), 1)
            known += (seen * (_STEPS / self.exposure) - known) / views[:, None]
            surfels["greys"][indices] = (known + 0.5).clip(1, 65535)

    def greys(self, surfels: Surfels, indices: Ints1) -> Floats2:
        """(levels, n), as the latest view would show them."""
        known = surfels["greys"][indices].T.astype(np.float32, order="C")
        return np.where(known > 0, np.minimum(known * (self.exposure / _STEPS), 255), MASKED_GREY)


def _greys_at(view: View, seen: Observations) -> Floats2:
    pixels: Any = np.zeros((-(-len(seen) // _ROW), _ROW, 2), np.float32)
    pixels.reshape(-1, 2)[: len(seen), 0] = seen["u"]
    pixels.reshape(-1, 2)[: len(seen), 1] = seen["v"]
    greys = np.empty((len(seen), GREY_LEVELS), np.float32)
    for level in range(GREY_LEVELS):
        if level and min(view.depth.shape) >= 2:
            view, pixels = view.halved, pixels / 2 - 0.25
        found = cv2.remap(view.grey, pixels, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        greys[:, level] = found.ravel()[: len(seen)]
    return greys
