"""The job of drawing surfels, which the CPU or a GPU may do."""

from typing import NamedTuple, Protocol

import numpy as np

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.maps.surfels.splatting import SUMS, Selection, splat
from elasticfusion_ros.maps.surfels.store import SurfelStore


class Drawing(NamedTuple):
    """What to draw, from where, and over what."""

    store: SurfelStore
    slots: Ints1  # in birth order
    selection: Selection
    camera_from_map: Transform
    background: View
    background_born_s: float


class Splatter(Protocol):
    """Draws surfels, and leaves them as they are."""

    def splat(self, drawing: Drawing) -> TimedView:
        """The surfels over a copy of the background, with its camera."""


class CpuSplatter:
    """The `Splatter` that the others are checked against. One thread at a time may use it."""

    def __init__(self, workers: Workers) -> None:
        self._workers, self._sums = workers, np.zeros((0, SUMS), np.float32)

    def splat(self, drawing: Drawing) -> TimedView:
        if len(self._sums) < (pixels := drawing.background.depth.size):
            self._sums = np.zeros((pixels, SUMS), np.float32)
        return splat(*drawing, self._workers, self._sums)
