"""What the back end keeps for each robot that it serves. Most back ends serve one."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import Prediction, TrackedFrame
from elasticfusion_ros.graph.levelling import Leveller
from elasticfusion_ros.graph.loop import Loop
from elasticfusion_ros.io.report.statistics import Statistics
from elasticfusion_ros.loops.scheduler import Scheduler
from elasticfusion_ros.maps.pace import Pace


@dataclass(frozen=True, eq=False)
class Drawn:
    """The map from a frame's pose."""

    frame: TrackedFrame
    view: TimedView
    surface: TimedPoints  # a grid of it, in the camera's frame
    prediction: Prediction

    @property
    def unmapped(self) -> float:
        """The share of the surface that the frame itself has filled in, which is the youngest."""
        born_s = self.surface.times_s
        return float(np.mean(born_s == born_s.max())) if len(born_s) else 1.0


@dataclass(eq=False)
class Member:
    """A robot of a fleet, or the only one."""

    scheduler: Scheduler
    leveller: Leveller
    statistics: Statistics
    name: str = ""
    latest: TrackedFrame | None = None
    drawings: dict[str, Drawn] = field(default_factory=dict)  # the latest for each camera
    # The revision and the time of each camera's latest prediction.
    served: dict[str, tuple[int, float]] = field(default_factory=dict)
    paces: defaultdict[str, Pace] = field(default_factory=lambda: defaultdict(Pace))  # by camera
    segment: int = 0  # of the latest frame, as the tracker numbers it
    searched_s: float = -np.inf
    is_refining: bool = False  # the old surface stays inactive for one local loop to be tried
    fused_in: tuple[int, int] | None = None  # the segment, and how maps were grouped
    loops: list[Loop] = field(default_factory=list)  # that came during another robot's turn

    @property
    def drawn(self) -> Drawn | None:
        """For the latest frame's camera."""
        return self.drawings.get(self.latest.pose.camera_name) if self.latest else None

    def findings(self) -> list[Finding]:
        """Of its sensors. In a fleet, each names the robot."""
        found = [*self.leveller.findings, *self.statistics.findings()]
        named = (replace(each, message=f"Robot '{self.name}': {each.message}") for each in found)
        return list(named) if self.name else found
