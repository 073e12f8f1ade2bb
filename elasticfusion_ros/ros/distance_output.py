"""The home map's distance field: the service `get_distances` and the topic `distance_slice`."""

import array
import math

import numpy as np
from geometry_msgs.msg import Point, Vector3
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.qos import HistoryPolicy, QoSProfile
from rclpy.task import Future

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.layers.distances.field import DistanceField, checked_points
from elasticfusion_ros.msg import DistanceSlice
from elasticfusion_ros.ros.display import Display
from elasticfusion_ros.ros.nodes.managed import ACTIVE
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.topics import Topic
from elasticfusion_ros.srv import GetDistances

SLICE = Topic("distance_slice", DistanceSlice, 1, latched=True)
_PERIOD_S = 0.2
_SCANS_AT_ONCE = 30  # about a tenth of a second, after which frames have their turn


class DistanceOutput:
    """It leaves the field alone until someone calls or listens."""

    _backend: Backend
    _height_m: float | None  # of the camera, when it last had a pose

    def __init__(self, node: StageNode) -> None:
        self._node, self._turn = node, Future()
        self._shown: tuple[DistanceField, int, int] | None = None
        self._display = Display(node, SLICE, 0.0, self._slice)
        node.create_service(
            GetDistances,
            "~/get_distances",
            self._answer,
            callback_group=MutuallyExclusiveCallbackGroup(),  # so that frames pass one that waits
            qos_profile=QoSProfile(history=HistoryPolicy.KEEP_ALL),
        )
        node.every(_PERIOD_S, self._on_timer, node.default_callback_group)  # calls wait for it

    def serve(self, backend: Backend) -> None:
        """Measure in this atlas from now on."""
        self._backend, self._height_m, self._shown = backend, None, None

    def _field(self) -> DistanceField:
        return self._backend.distance_field(self._backend.atlas.home)

    def _on_timer(self) -> None:
        if not self._turn.done():
            self._turn.set_result(None)
        self._display.out_of_date = self._node.state == ACTIVE  # `_slice` looks closer
        self._display.refresh()

    async def _answer(
        self, request: GetDistances.Request, reply: GetDistances.Response
    ) -> GetDistances.Response:
        try:
            points = checked_points([(each.x, each.y, each.z) for each in request.points])
        except InputError as error:
            reply.message = str(error)
            return reply
        while not self._field().update(_SCANS_AT_ONCE):
            self._turn = Future(executor=self._node.executor)
            await self._turn
        found = self._field().at(points, update=False)
        reply.distances_m = array.array("f", found.distances_m.tobytes())
        reply.gradients = [Vector3(x=x, y=y, z=z) for x, y, z in found.gradients.tolist()]
        reply.success = True
        return reply

    def _slice(self) -> DistanceSlice | None:
        """None while the field is being drawn, and if the last message still holds."""
        field = self._field()
        if not field.update(_SCANS_AT_ONCE):
            return None
        layer = math.floor(self._camera_height_m() / field.voxel_m)
        if self._shown == (shown := (field, field.revision, layer)):
            return None
        self._shown, low_m, high_m = shown, layer * field.voxel_m, (layer + 1) * field.voxel_m
        box = Box.between([-np.inf, -np.inf, low_m, np.inf, np.inf, high_m])
        grid = field.grid(box, update=False)
        (width, height, _), (x, y, _) = grid.distances_m.shape, grid.origin_m.tolist()
        return DistanceSlice(
            header=self._node.map_header(),
            resolution_m=grid.voxel_m,
            width=width,
            height=height,
            origin=Point(x=x, y=y, z=(low_m + high_m) / 2),
            distances_m=array.array("f", grid.distances_m.T.tobytes()),
        )

    def _camera_height_m(self) -> float:
        """The base's own is the floor's. Until there is a pose, the keyframes' usual one."""
        atlas, frame = self._backend.atlas, self._backend.last_frame
        if frame and atlas.is_home and (own := atlas.relative(frame.pose)):
            self._height_m = float(own.in_map(atlas.graph.poses)[2, 3])
        if self._height_m is not None:
            return self._height_m
        heights_m = atlas.graph.poses[atlas.graph.maps == atlas.home, 2, 3]
        return float(np.median(heights_m)) if len(heights_m) else 0.0
