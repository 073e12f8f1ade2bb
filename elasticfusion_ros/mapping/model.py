"""What the mapper needs from a kind of map."""

from typing import Protocol, runtime_checkable

from elasticfusion_ros.exchange.cloud import Cloud
from elasticfusion_ros.exchange.directions import RankedSurfels
from elasticfusion_ros.exchange.loops import TimedView
from elasticfusion_ros.exchange.state import State
from elasticfusion_ros.exchange.submaps import PoseGraph
from elasticfusion_ros.exchange.tracking import TrackedFrame
from elasticfusion_ros.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.geometry.transforms import Array, Transform
from elasticfusion_ros.geometry.view import View


class MapModel(Protocol):
    """A dense map. Times are seconds on the mapper's clock, which never runs backwards."""

    def fuse(self, view: View, map_from_camera: Transform, time_s: float) -> Transform | None:
        """Take in a measured view. If the map has a better pose for it, it gives that."""

    def predict(
        self, background: View, map_from_camera: Transform, whole: bool = False
    ) -> TimedView:
        """What the camera of `background` sees of the active or whole map; it fills the holes."""

    def predict_inactive(self, active: View, map_from_camera: Transform) -> TimedView | None:
        """The inactive map from the same camera; None when hardly any of it is in view."""

    def sample_nodes(self) -> TimedPoints:
        """Points for a deformation graph, evenly over the order of mapping; none if it is rigid."""

    def deform(self, deformation: Deformation) -> None:
        """Move the whole map."""

    def reactivate(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """Make active again what lies on or before the view's surface."""

    def bounds(self) -> Array:
        """(2, 3): the least and the greatest corner of a box round the map."""

    def state(self) -> State:
        """A copy of everything."""

    def restore(self, state: State, time_s: float) -> None:
        """Go on from a state, whose arrays it may keep. `InputError` if that is malformed."""

    def cloud(self) -> Cloud:
        """A copy of the surface."""

    def __len__(self) -> int:
        """The number of points that `cloud` gives."""


@runtime_checkable
class SparseModel(Protocol):
    """What a map has besides whose surfels are tracked one by one, and know their uncertainty."""

    def hear(self, frame: TrackedFrame) -> None:
        """Take note of how the next view was tracked."""

    def ranked(self) -> RankedSurfels | None:
        """What the latest prediction saw, in the order to track it; None if that is too little."""


@runtime_checkable
class JointedModel(Protocol):
    """What a map of rigid parts has besides. It proves its loops itself, by tracking."""

    def pose_graph(self) -> PoseGraph:
        """The parts and their links."""

    def attempt(self, born_s: float, corrected_from_map: Transform) -> None:
        """Try a loop with the part of that birth, in which the camera's pose is thus corrected."""

    def settle(self) -> None:
        """The poses now heed the link that `pose_graph` told of."""
