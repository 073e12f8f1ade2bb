"""What the back end needs from a kind of map."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.directions import Direction, RankedSurfels
from elasticfusion_ros.core.geometry.correction import Births, Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.core.state import State, state_bytes
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.graph.loop import ProvenLoop

# Points in the store, when they were born, and a further margin: whether each is to go.
Doomed = Callable[[Array, Any, float], NDArray[np.bool_]]


class DenseMap(ABC):
    """Times are seconds on the atlas's clock, which never runs backwards."""

    name: ClassVar[str]  # as `mapping.model` has it
    is_rigid: ClassVar[bool] = False  # it cannot follow a loop
    is_deformable: ClassVar[bool] = True  # its points can move one by one
    is_sparse: ClassVar[bool] = False  # its points leave plain surfaces bare
    spares_views: ClassVar[bool] = False  # for some of them, it is enough to `confirm`
    closes_loops = True  # whether it is to look for `proven_loops`

    @abstractmethod
    def fuse(self, view: View, map_from_camera: Transform, time_s: float) -> Transform | None:
        """Take in a measured view. If the map has a better pose for it, it gives that."""

    @abstractmethod
    def predict(
        self, background: View, map_from_camera: Transform, whole: bool = False
    ) -> TimedView:
        """The active or the whole map, as seen by the camera of `background`, which fills holes."""

    @abstractmethod
    def sample_nodes(self) -> TimedPoints:
        """Points for a deformation graph, evenly over the order of mapping; none if it is rigid."""

    @abstractmethod
    def follow(self, correction: Correction) -> None:
        """Move everything as the keyframe that owns it moves."""

    @abstractmethod
    def state(self) -> State:
        """A copy of everything."""

    @abstractmethod
    def state_without(self, doomed: Doomed) -> State:
        """The `state`, with no trace of a part of the surface. The map may be of no use after."""

    @abstractmethod
    def restore(self, state: State, time_s: float) -> None:
        """Go on from a state, whose arrays it may keep. `InputError` if that is malformed."""

    @abstractmethod
    def cloud(self) -> Cloud:
        """A copy of the surface."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of points that `cloud` gives."""

    def saved_bytes(self) -> int:
        """About the size of `state`. It is asked after every frame, so spare the copy."""
        return state_bytes(self.state())

    def pieces(self) -> Iterator[Cloud]:
        """The `cloud` in at least one piece, for an export that cannot hold it all at once."""
        yield self.cloud()

    def note_tracking(self, frame: TrackedFrame) -> None:
        """Learn how the next view was tracked, and what moves in it."""

    def confirm(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """A cheap `fuse` for a view that shows little new: it serves only what is not yet sure."""

    def ranked(self) -> RankedSurfels | None:
        """Surfels to track in place of the latest prediction's view, for a sparse map."""
        return None

    def gather(self, view: View, map_from_camera: Transform) -> bool:
        """Hand the surface of the view that was fused last to its keyframe, if that can be done."""
        return False

    def wake(self, view: View, map_from_camera: Transform, time_s: float, near: Births) -> None:
        """Make active what is in view and was born in the chosen stretches, if anything ages."""

    def rest(self, view: View, map_from_camera: Transform, time_s: float, far: Births) -> None:
        """The opposite of `wake`, for a map that several robots can share."""

    def resume(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """The camera has jumped, or maps have merged: choose the volume to go on in, if any."""

    def predict_inactive(self, active: View, map_from_camera: Transform) -> TimedView | None:
        """The inactive map from the same camera; None when hardly any of it is in view."""
        return None

    def proven_loops(self) -> list[ProvenLoop]:
        """The loops that a submap-based map has found by itself since the last call."""
        return []

    def preview(self, max_points: int) -> Cloud:
        """The cloud, for a display that shows no more than so many points: it may be thinned."""
        return self.cloud()

    def parts(self) -> dict[int, tuple[int, Hashable]]:
        """The cloud in pieces, by key: each one's number of points, and its version.

        A piece that has changed or moved has another version, so only those need be read again.
        """
        return {0: (len(self), object())}

    def part_cloud(self, key: int, max_points: int) -> Cloud:
        """The `preview` of one of the `parts`."""
        return self.preview(max_points)

    def mesh(self, config: Config, part: MapPart, cloud: Callable[[], Cloud]) -> Mesh:
        """One map's surface by marching cubes. A map of points makes its `cloud` into a volume."""
        from elasticfusion_ros.maps.tsdf.from_cloud import MIN_WEIGHT, volume_of_cloud
        from elasticfusion_ros.maps.tsdf.meshing import mesh_of_volumes

        return mesh_of_volumes([volume_of_cloud(cloud(), config.volume)], MIN_WEIGHT)

    def directions(self, part: MapPart | None = None) -> list[Direction] | None:
        """The map's segments, largest first; None for a kind that has none."""
        return None

    def report(self) -> dict[str, Any]:
        """Its keys of `report.json`."""
        return {"model": self.name, "volume": None}

    def settings(self, config: Config) -> dict[str, Any]:
        """The settings in force, since a loaded map keeps some of its own."""
        settings = config.model_dump()
        settings["mapping"]["model"] = self.name
        return settings
