"""What a robot of a fleet needs from `mapping` besides: its own grid, path and map -> odom."""

import time
from collections.abc import Callable

from nav_msgs.msg import Path
from std_msgs.msg import Header

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.tracking import Prediction, TrackedFrame
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.msg import Claims, Receipt
from elasticfusion_ros.results import Results
from elasticfusion_ros.ros import displays
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.display import Display
from elasticfusion_ros.ros.nodes.base import Live
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.robot_link import RobotLink

PREDICTION_INTERVAL_S = 0.3
_HOME = -1
_CLAIM_LIFE_S = 30.0  # a robot that is out of reach goes on to its goal


class FleetLink(RobotLink):
    """Until its map merges with the home map, a robot has the grid and the frame of its own."""

    def __init__(
        self,
        node: StageNode,
        cameras: list[str],
        publishes_tf: Live[bool],
        on_frame: Callable[[RobotLink, TrackedFrame], None],
        name: str,
    ) -> None:
        super().__init__(node, cameras, publishes_tf, on_frame, name)
        self.fleet: list[FleetLink] = []
        self._shown: int | None = None  # the map of the grid that the robot has
        self._claim, self._claimed_s = Claims(), 0.0
        self._predicted: dict[str, tuple[int, float]] = {}  # by camera: a revision and a time
        self._grid = Display(node, grid_messages.PACKED_GRID.of(name), 1.0, self._packed)
        self._path = Display(node, displays.PATH.of(name), 1.0, self._own_path)
        self._rivals = grid_messages.RIVALS.of(name).publisher(node)
        grid_messages.CLAIM.of(name).subscribe(node, self._on_claim)

    def serve(self, backend: Backend) -> None:
        super().serve(backend)
        self._shown = None

    def answer(self, prediction: Prediction | None) -> None:
        self._grid.out_of_date = self._path.out_of_date = True
        super().answer(prediction)

    def refresh(self) -> None:
        """Publish what is due."""
        self._grid.refresh(at_once=self._map() not in (None, self._shown))
        self._path.refresh()

    def _map(self) -> int | None:
        """The robot's, by a number that lasts as long as that map's frame."""
        with self._backend.attending_to(self.name):
            atlas = self._backend.atlas
            return _HOME if atlas.is_home else atlas.known_map

    def _in_atlas(self, chosen: int | None) -> int:
        """The atlas's number for a `_map`. The home map stands in for none."""
        return self._backend.atlas.home if chosen is None or chosen == _HOME else chosen

    def _wants_prediction(self, prediction: Prediction) -> bool:
        pose, revision = prediction.pose, self._backend.revision
        sent_revision, sent_s = self._predicted.get(pose.camera_name, (-1, 0.0))
        is_due = revision != sent_revision or not 0 < pose.time_s - sent_s < PREDICTION_INTERVAL_S
        if is_due := is_due and super()._wants_prediction(prediction):
            self._predicted[pose.camera_name] = revision, pose.time_s
        return is_due

    def _receipt(self, receipt: Receipt) -> Receipt:
        """The pose waits for the grid of its map, so that a planner never mixes two frames."""
        receipt.in_fleet, receipt.publish_tf = True, self._publishes_tf.value
        if self._shown is not None and self._shown == self._map():
            with self._backend.attending_to(self.name):
                map_from_odom = self._backend.atlas.map_from_odom(receipt.segment)
            receipt.map_from_odom = [] if map_from_odom is None else map_from_odom.ravel().tolist()
        return receipt

    def _packed(self) -> Message:
        """The grid. Before it go the goals of the others in that map."""
        backend, own = self._backend, self._map()
        chosen = self._shown if own is None else own
        if chosen is None and not backend.is_loaded:
            return None
        if (grid := grid_messages.drawn(backend.occupancy(self._in_atlas(chosen)))) is None:
            return None
        self._shown = _HOME if chosen is None else chosen
        others = (each for each in self.fleet if each is not self and each._holds(self._shown))
        claims = (claim for each in others for claim in grid_messages.to_claims(each._claim))
        self._rivals.publish(grid_messages.claims_message(self._shown, claims))
        stamp = (self._frame or self).header.stamp
        header = Header(stamp=stamp, frame_id=self._node.map_frame_id)
        return grid_messages.packed_message(header, grid)

    def _holds(self, chosen: int) -> bool:
        """Whether it has a claim in this map."""
        return self._claim.map == chosen and time.monotonic() - self._claimed_s < _CLAIM_LIFE_S

    def _on_claim(self, claim: Claims) -> None:
        self._claim, self._claimed_s = claim, time.monotonic()

    def _own_path(self) -> Path:
        trajectory = Results(self._backend, self._in_atlas(self._shown)).trajectory(self.name)
        return displays.path_message(self.header, trajectory, self.base_from_camera)
