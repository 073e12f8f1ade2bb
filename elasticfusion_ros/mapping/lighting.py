"""The mapper's side of light estimation."""

from collections.abc import Sequence
from typing import Any, Protocol

from elasticfusion_ros.exchange.lights import (
    Light,
    Reflections,
    each_once,
    lights_from_state,
    lights_state,
)
from elasticfusion_ros.exchange.loops import TimedView
from elasticfusion_ros.exchange.state import State
from elasticfusion_ros.exchange.tracking import OdometryPose, TrackedFrame
from elasticfusion_ros.geometry.deformation import Deformation
from elasticfusion_ros.geometry.transforms import Transform
from elasticfusion_ros.geometry.view import View


class Highlights(Protocol):
    """Stands between the frames and any kind of map, and parts highlights from diffuse colour."""

    rays: int  # how many it has found

    def remove(self, frame: TrackedFrame) -> View:
        """The frame's view as it is to be fused: at the map's exposure, without highlights."""

    def mask(
        self,
        pose: OdometryPose,
        drawn: TimedView,
        map_from_camera: Transform,
        lights: Sequence[Light],
    ) -> View:
        """Take the prediction for a frame, and mask it where the lights would be reflected."""

    def reflections(self, revision: int) -> Reflections | None:
        """What the latest frame says about lights, once it is fused and predicted; given once."""

    def forget(self) -> None:
        """Forget the surface's brightest views."""

    def deform(self, deformation: Deformation) -> None:
        """Follow the map."""


class Lighting:
    """The lights in the map. Those of a loaded map are kept even while none are looked for."""

    def __init__(self) -> None:
        self.highlights: Highlights | None = None  # set to look for lights
        self.found: tuple[Light, ...] = ()  # by the estimator
        self.earlier: tuple[Light, ...] = ()  # before it started

    @property
    def lights(self) -> list[Light]:
        """Each light once."""
        return each_once(self.earlier, self.found)

    def start_afresh(self) -> None:
        """For an estimator that has lost its votes: keep its lights, and send all rays anew."""
        self.earlier, self.found = tuple(self.lights), ()
        if self.highlights:
            self.highlights.forget()

    def diffuse(self, frame: TrackedFrame) -> View:
        """What to fuse of a frame."""
        return self.highlights.remove(frame) if self.highlights else frame.view

    def masked(self, pose: OdometryPose, drawn: TimedView, map_from_camera: Transform) -> View:
        """What to track against."""
        if not self.highlights:
            return drawn.view
        return self.highlights.mask(pose, drawn, map_from_camera, self.lights)

    def deform(self, deformation: Deformation) -> None:
        """Follow the map."""
        self.found = tuple(light.moved(deformation) for light in self.found)
        self.earlier = tuple(light.moved(deformation) for light in self.earlier)
        if self.highlights:
            self.highlights.deform(deformation)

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
