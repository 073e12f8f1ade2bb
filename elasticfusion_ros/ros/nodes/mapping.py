"""The `mapping` node: owns the map, predicts for odometry and publishes map -> odom."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from std_msgs.msg import Header
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.tracking import Prediction, TrackedFrame, TrackingState
from elasticfusion_ros.errors import ConfigError, InputError, OutputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.graph.atlas import Mode
from elasticfusion_ros.graph.loop import ClosureKind
from elasticfusion_ros.io.decoding.fields import frame_id
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.io.exports.export import check_apart
from elasticfusion_ros.io.exports.thinning import thinned
from elasticfusion_ros.io.saved_maps import read_map, write_map
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.msg import Packet, TrackedPose
from elasticfusion_ros.results import Results
from elasticfusion_ros.ros import displays, topics
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions import poses, wire
from elasticfusion_ros.ros.displays import Display
from elasticfusion_ros.ros.light_link import LightLink
from elasticfusion_ros.ros.loop_link import LoopClient, LoopResponse
from elasticfusion_ros.ros.nodes.base import StageNode
from elasticfusion_ros.ros.storage import FILE_FAULTS, Storage, explain
from elasticfusion_ros.srv import LoadMap, SaveMap
from elasticfusion_ros.wording import FrontEnd

_POSE = topics.Topic("pose", PoseWithCovarianceStamped, 50)
_INITIAL_POSE = topics.Topic("initialpose", PoseWithCovarianceStamped, 1, reliable=False)
_TF_LEAD_S = 0.1  # map -> odom is stamped ahead, so that it covers the newest odometry
_LONG_UNPLACED_FRAMES = 60
_NOT_RECOGNISED = (
    "No frame was recognised in the loaded map, so nothing was written: start where the map was "
    "made, or give an initialpose."
)
_NOT_MAPPED = (
    "No frame was tracked, so nothing was written: check the depth images, depth_scale, and "
    "input.min_depth_m and input.max_depth_m."
)


class MappingNode(StageNode):
    """Fuses what odometry sends, and applies what loop_closure finds."""

    niceness = 1

    def __init__(self) -> None:
        super().__init__("mapping")
        file = self.parameter("map", "", "A saved map to start from, or the folder that holds it.")
        localising = self.parameter("localize", False, "Start in localization mode.")
        truth = self.parameter("ground_truth", "", "A TUM trajectory, for the ATE in the report.")
        self._mode = Mode.LOCALISATION if localising else Mode.MAPPING
        self._truth = read_trajectory(Path(truth).expanduser()) if truth else None
        self._publish_tf = self.parameter("publish_map_tf", True, "Publish map -> odom on /tf.")
        self._mesh = self.parameter("mesh", False, "Add mesh.ply to the results in `output`.")
        max_points = self.parameter("cloud_max_points", 300_000, "The size limit of cloud_map.")
        if max_points < 1:
            raise ConfigError(f"cloud_max_points is {max_points}: give a number above zero.")
        self._workers = Workers(self.config.compute.threads)
        self._devices = Devices(self.config, self._workers)
        self._storage, self._lights = Storage(self), LightLink(self)
        if self._mesh and not self._storage.output:
            raise ConfigError("The mesh has nowhere to go: give output:=FOLDER beside mesh:=true.")
        if localising and not file:
            raise ConfigError("There is no map to localise in: give map:=PATH too.")
        if localising and self._storage.output:
            check_apart(file, self._storage.output)
        if not self._storage.output and not localising:
            self.get_logger().info("With no output:=FOLDER, only ~/save_map keeps the map.")
        self._paused = self._unsaved = False
        self._unplaced_frames = 0
        self._header = Header(frame_id=self.map_frame_id)  # of the latest frame
        self._base_from_camera: Transform = np.eye(4)
        self._hint: Transform | None = None  # map_from_base, until a frame brings the mount
        self._map_from_root: Transform | None = None
        self._displays = self._make_displays(max_points)
        if not self._storage.recover(self._recover):
            self._use(self._open(file))

        self._pose, self._tf = _POSE.publisher(self), topics.TF.publisher(self)
        self._predictions = topics.PREDICTION.publisher(self)
        self._requests = topics.LOOP_REQUEST.publisher(self)
        self._poses = topics.TRACKED_POSE.subscribe(self, self._on_poses)
        topics.TRACKED_FRAME.subscribe(self, self._on_frame)
        topics.LOOP_RESPONSE.subscribe(self, self._on_response)
        _INITIAL_POSE.subscribe(self, self._on_initial_pose)
        self._offer_services()
        self.every(0.2, self._on_idle)

    def _on_frame(self, packet: Packet) -> None:
        if self._paused:
            return
        step = self._backend.step(wire.decode(TrackedFrame, packet), not self._loops.waiting)
        self._send_prediction(step.prediction)
        if step.snapshot:
            self._requests.publish(wire.encode(self._loops.request(step.snapshot), self.compress))
        self.count_work()

    def _send_prediction(self, prediction: Prediction | None) -> None:
        if prediction:
            self._predictions.publish(wire.encode(prediction, self.compress))
        self._lights.after_prediction()
        if self._mode is Mode.MAPPING:
            self._unsaved = True
            for display in self._displays.values():
                display.out_of_date = True

    def _on_response(self, packet: Packet) -> None:
        lines, known = self._backend.closures.lines, len(self._backend.closures.lines)
        loops = self._loops.receive(wire.decode(LoopResponse, packet))
        if prediction := self._backend.add(loops):
            self._send_prediction(prediction)
        for done in lines[known:]:
            if done.kind != ClosureKind.LOCAL:
                self.get_logger().info(
                    f"Recognised a place ({done.kind}): the pose moves by "
                    f"{done.correction_m:.2f} m and {done.correction_deg:.1f} degrees."
                )
        if self._loops.is_behind and not self._loops.waiting:
            self._requests.publish(wire.encode(self._loops.request(None), self.compress))

    def _on_poses(self, first: TrackedPose) -> None:
        for message in (first, *topics.take_waiting(self._poses)):
            self._locate(message)

    def _locate(self, message: TrackedPose) -> None:
        self._header = Header(stamp=message.header.stamp, frame_id=self.map_frame_id)
        self._base_from_camera = message.base_from_camera.reshape(4, 4)
        if self._hint is not None:
            self._backend.scheduler.hint(self._hint @ self._base_from_camera)
            self._hint = None
        tracking = self._backend.locate(poses.odometry_pose(message))
        lost = tracking.state is TrackingState.LOST
        self._unplaced_frames = self._unplaced_frames + 1 if lost else 0
        if tracking.pose is not None and tracking.covariance is not None:
            pose = poses.base_pose(tracking.pose, tracking.covariance, self._base_from_camera)
            self._pose.publish(PoseWithCovarianceStamped(header=self._header, pose=pose))
            self._map_from_root = tracking.pose @ inverse(message.root_from_camera.reshape(4, 4))
            self._displays[displays.PATH].out_of_date = True
        elif self._unplaced_frames >= _LONG_UNPLACED_FRAMES:
            self.warn_throttled(
                "The camera's place in the map is unknown: show it a mapped place, give an "
                "initialpose, or call ~/reset to start a new map."
            )
        if self._publish_tf and self._map_from_root is not None:
            stamp = poses.time_message(tracking.stamp + _TF_LEAD_S)
            header = Header(stamp=stamp, frame_id=self.map_frame_id)
            link = poses.transform_message(header, message.root_frame_id, self._map_from_root)
            self._tf.publish(TFMessage(transforms=[link]))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        try:
            if frame_id(message) not in ("", self.map_frame_id):
                raise InputError(
                    f"It is in '{frame_id(message)}': give it in '{self.map_frame_id}'."
                )
            pose = message.pose.pose
            self._hint = to_matrix(pose.position, pose.orientation)
        except InputError as error:
            self.get_logger().error(f"The initialpose is ignored. {error}")
        else:
            self.get_logger().info("Searching near the initialpose.")

    def _on_idle(self) -> None:
        for display in self._displays.values():
            display.refresh()
        if self._unsaved and self._storage.autosave(self._backend.capture):
            self._unsaved = False

    def _make_displays(self, max_points: int) -> dict[topics.Topic, Display]:
        def cloud(colouring: str) -> object:
            points = thinned(self._home().preview(max_points), max_points)
            return displays.cloud_message(self._header, points, colouring)

        def path() -> object:
            trajectory = self._home().trajectory()
            return displays.path_message(self._header, trajectory, self._base_from_camera)

        def graph() -> object:
            return displays.graph_message(self._header, self._backend.model.sample_nodes())

        def grid() -> object:
            return grid_messages.drawn_message(
                self._header, self._backend.occupancy(self._backend.atlas.home)
            )

        builders: dict[topics.Topic, Callable[[], object]] = {
            displays.CLOUD: partial(cloud, "colour"),
            displays.SEGMENTS: partial(cloud, "segment"),
            displays.PATH: path,
            displays.GRAPH: graph,
            grid_messages.GRID: grid,
        }
        return {topic: Display(self, topic, 1.0, build) for topic, build in builders.items()}

    def _home(self) -> Results:
        return Results(self._backend, self._backend.atlas.home)

    def _open(self, file: str | Path | None = None) -> Backend:
        saved = read_map(file) if file else None
        return Backend(self.config, self._workers, self._devices, saved, self._mode)

    def _use(self, backend: Backend) -> None:
        """A reset or a load brings a new back end, so nothing of the old map can linger."""
        self.get_logger().info(self._devices.describe())
        self._backend, self._loops = backend, LoopClient(backend.atlas.keyframes)
        self._lights.serve(backend)
        self._set_mode(self._mode)
        self._unsaved, self._map_from_root = False, None
        for display in self._displays.values():
            display.out_of_date = True

    def _recover(self, file: Path) -> None:
        self._use(self._open(file))
        self._backend.is_changed = True

    def _exporter(self, folder: Path) -> Callable[[], str]:
        results = Results(self._backend)
        report = {**results.report(self._loops.counts), "front_end": FrontEnd.ROS.value}
        write = results.export(folder, report, True, self._mesh, self._truth)
        return lambda: f"Wrote {', '.join(write())} to {folder}"

    def _offer_services(self) -> None:
        def offer(name: str, action: Callable[[], None]) -> None:
            def serve(_: Empty.Request, response: Empty.Response) -> Empty.Response:
                action()
                self.get_logger().info(f"Done: {name}.")
                return response

            self.create_service(Empty, f"~/{name}", serve)

        offer("reset", self._reset)
        offer("pause", partial(self._set_paused, True))
        offer("resume", partial(self._set_paused, False))
        offer("set_mode_localization", partial(self._set_mode, Mode.LOCALISATION))
        offer("set_mode_mapping", partial(self._set_mode, Mode.MAPPING))
        files = MutuallyExclusiveCallbackGroup()  # so that frames do not wait for the disk
        self.create_service(SaveMap, "~/save_map", self._on_save, callback_group=files)
        self.create_service(LoadMap, "~/load_map", self._on_load, callback_group=files)

    def _reset(self) -> None:
        self._use(self._open())
        self._storage.discard_autosave()

    def _set_paused(self, paused: bool) -> None:
        self._paused = paused

    def _set_mode(self, mode: Mode) -> None:
        self._mode = self._backend.atlas.mode = mode

    async def _on_save(self, request: SaveMap.Request, reply: SaveMap.Response) -> SaveMap.Response:
        try:
            if not len(self._backend.model):
                raise OutputError("The map is empty, so nothing was written: map something first.")
            if request.path:
                await self._storage.run(partial(write_map, request.path, self._backend.capture()))
                reply.message = f"Saved the map to {Path(request.path).expanduser().absolute()}"
            elif self._storage.output:
                write = self._exporter(self._storage.output)
                reply.message = await self._storage.run(write)
            else:
                raise OutputError("There is nowhere to save: give a path, or start with output:=.")
            reply.success = True
        except FILE_FAULTS as error:
            reply.message = explain(error, request.path)
        self.get_logger().info(reply.message)
        return reply

    async def _on_load(self, request: LoadMap.Request, reply: LoadMap.Response) -> LoadMap.Response:
        try:
            if not request.path:
                raise InputError(
                    "The path is empty: give a saved map, or the folder that holds it."
                )
            self._use(await self._storage.run(partial(self._open, request.path)))
            self._storage.discard_autosave()
            reply.success, reply.message = True, f"Loaded {len(self._backend.model)} surfels."
        except FILE_FAULTS as error:
            reply.message = explain(error, request.path)
        self.get_logger().info(reply.message)
        return reply

    def status(self) -> tuple[str, dict[str, object]]:
        backend = self._backend
        if self._loops.waiting and not self._requests.get_subscription_count():
            self.warn_throttled(
                "loop_closure is not running: no loop closes, and a lost camera stays so."
            )
        mode = "paused" if self._paused else self._mode.value
        return mode, {
            "located": backend.camera is not None and not self._unplaced_frames,
            "joined": backend.atlas.is_home if backend.is_loaded else None,
            "surfels": len(backend.model),
            "keyframes": len(backend.atlas.keyframes),
            "closures": len(backend.closures.lines),
            "backend": self._devices.name,
        }

    def close(self) -> None:
        """An empty map or trajectory never takes the place of earlier results."""
        self._on_last_poses()
        output, model = self._storage.output, self._backend.model
        is_unplaced = not self._backend.is_changed and not len(self._home().trajectory())
        if output is None or not len(model) or is_unplaced:
            self._storage.close(None)
            if output and self._unplaced_frames:
                raise InputError(_NOT_RECOGNISED if len(model) else _NOT_MAPPED)
            if output:
                self.get_logger().warning(
                    f"Nothing was mapped, so nothing was written to {output}."
                )
            return
        write = self._exporter(output)
        self._storage.close(lambda: self.get_logger().info(write()))

    def _on_last_poses(self) -> None:
        for message in topics.take_waiting(self._poses):
            self._locate(message)
