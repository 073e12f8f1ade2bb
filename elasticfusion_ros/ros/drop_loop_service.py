"""The mapping node's service `drop_loop`."""

from collections.abc import Callable

from rclpy.node import Node

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.atlas import Mode
from elasticfusion_ros.repair.mending import drop_loop, mend
from elasticfusion_ros.srv import DropLoop


class DropLoopService:
    """It is served between two frames, since it changes the map."""

    def __init__(
        self, node: Node, backend: Callable[[], Backend], changed: Callable[[], None]
    ) -> None:
        """`backend` gives the one in use, and `changed` is called when a loop has gone."""
        self._node, self._backend, self._changed = node, backend, changed
        node.create_service(DropLoop, "~/drop_loop", self._serve)

    def _serve(self, request: DropLoop.Request, reply: DropLoop.Response) -> DropLoop.Response:
        try:
            reply.message, reply.success = self._drop(request.id), True
        except InputError as error:
            reply.message = str(error)
        self._node.get_logger().info(reply.message)
        return reply

    def _drop(self, edge: int) -> str:
        backend = self._backend()
        if backend.atlas.mode is Mode.LOCALISATION:
            raise InputError(
                "Localising leaves the map as it is: call set_mode_mapping first, or use "
                "`elasticfusion edit`."
            )
        backend.closures.check_loop(edge)
        told = drop_loop(backend, edge)
        backend.catch_up()
        if backend.closures.misled:  # with no camera in the map, that has left the mending undone
            mend(backend, backend.atlas.graph.maps)
        backend.is_changed = True
        self._changed()
        return told
