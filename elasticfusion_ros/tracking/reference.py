"""Views that the tracker keeps: to track against, and to check later frames by."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.tracking.alignment.aligner import Alignment
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser, Source
from elasticfusion_ros.tracking.alignment.normal_equations import MID_GREY
from elasticfusion_ros.tracking.alignment.selective import SparseSource


@dataclass(frozen=True, eq=False)
class Reference:
    """A prediction, or the still part of an earlier frame."""

    odom_from_camera: Transform
    view: View
    lineariser: Lineariser
    exposure: float = 1.0  # relative to the map's
    surfels: SparseSource | None = None  # of a sparse map, to track in place of the view
    ignored: tuple[NDArray[Any], ...] = ()  # masks of what was left out
    velocity: Array = field(default_factory=lambda: np.zeros(6))  # that its rows were moved by
    time_s: float = 0.0
    readings: RobotReadings = field(default_factory=RobotReadings)

    @cached_property
    def pyramid(self) -> Sequence[Source]:
        """The moving side of an alignment."""
        return self.lineariser.source_pyramid(self.view)

    def exposure_of(self, found: Alignment) -> float:
        """The aligned frame's exposure, taken at the mean grey, where gain and offset agree."""
        grey = max(self.view.mean_grey, 1.0)
        ratio = (MID_GREY + found.gain * (grey - MID_GREY) + found.offset) / grey
        return min(max(self.exposure * ratio, 0.1), 10.0)
