"""The back end's side of light estimation."""

from dataclasses import replace
from typing import Any

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.exposure import exposed, gain_for
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.lights import (
    Light,
    each_once,
    lights_from_state,
    lights_state,
)
from elasticfusion_ros.core.state import State
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import OdometryPose, TrackedFrame
from elasticfusion_ros.layers.lights.highlights import HighlightFilter


class Lighting:
    """The lights in the map. Those of a loaded map are kept even while none are looked for."""

    def __init__(self, config: LightsConfig) -> None:
        self.highlights = HighlightFilter(config) if config.enabled else None
        self.found: tuple[Light, ...] = ()  # by the estimator
        self.earlier: tuple[Light, ...] = ()  # before it started

    @property
    def lights(self) -> list[Light]:
        """The lights found now and earlier, without duplicates."""
        return each_once(self.earlier, self.found)

    def start_afresh(self) -> None:
        """For an estimator that has lost its votes: keep its lights, and send all rays anew."""
        self.earlier, self.found = tuple(self.lights), ()
        if self.highlights:
            self.highlights.forget()

    def filter_for(self, pose: OdometryPose) -> HighlightFilter | None:
        """Of a rig, only the first camera looks for lights."""
        return self.highlights if pose.lead_from_camera is None else None

    def diffuse(self, frame: TrackedFrame) -> View:
        """The frame's view for fusion: at the map's exposure, and with lights on, matt."""
        if highlights := self.filter_for(frame.pose):
            return highlights.remove(frame)
        if frame.exposure is None or frame.view.colour is None:
            return frame.view
        return replace(frame.view, colour=exposed(frame.view.colour, gain_for(frame.exposure)))

    def masked(self, pose: OdometryPose, drawn: TimedView, map_from_camera: Transform) -> View:
        """The prediction for tracking: masked where lights are reflected, if lights are on."""
        if not (highlights := self.filter_for(pose)):
            return drawn.view
        return highlights.mask(pose, drawn, map_from_camera, self.lights)

    def follow(self, correction: Correction) -> None:
        """Move the lights with a correction of the map."""
        self.found = tuple(light.moved(correction) for light in self.found)
        self.earlier = tuple(light.moved(correction) for light in self.earlier)
        if self.highlights:
            self.highlights.follow(correction)

    def summary(self) -> dict[str, Any] | None:
        """For the report; None unless lights are looked for."""
        if not self.highlights:
            return None
        return {"found": len(self.lights), "rays": self.highlights.rays}

    def state(self) -> State:
        """A copy of the lights."""
        return lights_state(self.lights)

    def restore(self, state: State) -> None:
        """Take over a saved map's lights."""
        self.earlier = lights_from_state(state)
