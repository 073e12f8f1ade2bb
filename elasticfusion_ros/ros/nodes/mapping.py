"""The `mapping` node: owns the map, predicts for odometry and offers the services."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.qos import HistoryPolicy, QoSProfile
from std_srvs.srv import Empty

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.tracking import Prediction, TrackedFrame
from elasticfusion_ros.errors import ConfigError, InputError, OutputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.graph.atlas import Mode
from elasticfusion_ros.graph.loop import Loop
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.exports.export import check_apart
from elasticfusion_ros.io.exports.folder import add_results
from elasticfusion_ros.io.exports.mesh_file import mesh_writers
from elasticfusion_ros.io.saved_maps import culled, read_map, write_map
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.results import Results
from elasticfusion_ros.ros import displays, fragments
from elasticfusion_ros.ros.announcer import Announcer
from elasticfusion_ros.ros.distance_output import DistanceOutput
from elasticfusion_ros.ros.drop_loop_service import DropLoopService
from elasticfusion_ros.ros.export_service import export_job
from elasticfusion_ros.ros.fleet_link import FleetLink
from elasticfusion_ros.ros.launch.suite import robot_names
from elasticfusion_ros.ros.light_link import LightLink
from elasticfusion_ros.ros.loop_link import LoopLink
from elasticfusion_ros.ros.nodes.managed import UNCONFIGURED
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.robot_link import RobotLink
from elasticfusion_ros.ros.storage import (
    FILE_FAULTS,
    Storage,
    check_name_of_map,
    explain,
    write_cloud,
)
from elasticfusion_ros.ros.verdict_watch import VerdictWatch
from elasticfusion_ros.srv import ExportMap, LoadMap, SaveMap
from elasticfusion_ros.wording import FrontEnd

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
        self._forget: Callable[[], None] = lambda: None

    def configure(self) -> None:
        super().configure()
        file = self.parameter("map", "", "A saved map to start from, or the folder that holds it.")
        localising = self.parameter("localize", False, "Start in localization mode.")
        truth = self.parameter("ground_truth", "", "A TUM trajectory, for the ATE in the report.")
        self._truth = read_trajectory(Path(truth).expanduser()) if truth else None
        self._mesh = self.parameter("mesh", False, "Add mesh.ply to the results in `output`.")
        self._workers = Workers(self.config.compute.threads)
        self._devices = Devices(self.config, self._workers)
        self._storage, self._lights = Storage(self, [file, localising]), LightLink(self)
        if self._mesh and not self._storage.output:
            raise ConfigError("The mesh has nowhere to go: give output:=FOLDER beside mesh:=true.")
        if localising and not file:
            raise ConfigError("There is no map to localise in: give map:=PATH too.")
        if localising and self._storage.output:
            check_apart(file, self._storage.output)
        if not self._storage.output and not localising:
            self.get_logger().info("With no output:=FOLDER, only ~/save_map keeps the map.")
        before = self._storage.notes.values
        self._mode = Mode.LOCALISATION if before.get("localising", localising) else Mode.MAPPING
        self._paused, self._unsaved = bool(before.get("paused")), False
        self._forget, self._loops = self._storage.forget, LoopLink(self, self._on_loops)
        self._links, self._fragments = self._link_robots(), fragments.FragmentWatch()
        self._displays = displays.MapDisplays(self, first := self._links[0])
        first.on_pose = partial(self._displays.outdate, displays.PATH)
        self._distances = DistanceOutput(self)
        if self._storage.recover(lambda autosave: self._use(self._open(autosave))):
            self._backend.is_changed = True  # the results take the place of this journal
        else:
            self._use(self._reopen(before["map"]) if "map" in before else self._open(file))
            self._backend.is_changed |= bool(before.get("owed"))  # saved, but not yet to `output`
        self._offer_services()
        self.every(0.2, self._on_idle)

    def _link_robots(self) -> Sequence[RobotLink]:
        text = self.parameter("robots", "", "A fleet, as NAME,NAME: the robots' namespaces.")
        publishes_tf = self.live("publish_map_tf", True, "Publish map -> odom on /tf.")
        common = self, self.cameras(), publishes_tf, self._on_frame
        if not (names := robot_names(text)):
            return [RobotLink(*common)]
        if self._truth or self.config.lights.enabled:
            raise ConfigError("ground_truth:= and lights:= are for one robot: leave them out.")
        fleet = [FleetLink(*common, name) for name in names]
        for each in fleet:
            each.fleet = fleet
        return fleet

    def _on_frame(self, link: RobotLink, frame: TrackedFrame) -> None:
        if self._paused:
            link.answer(None)
            return
        step = self._backend.step(frame, not self._loops.client.waiting)
        self._pass_on(link, step.prediction)
        self._loops.send(step.snapshot)
        self.count_work()

    def _on_loops(self, loops: tuple[Loop, ...]) -> None:
        if prediction := self._backend.add(loops):
            name = prediction.pose.robot_name
            self._pass_on(next(each for each in self._links if each.name == name), prediction)

    def _pass_on(self, link: RobotLink, prediction: Prediction | None) -> None:
        """After a frame or a loop."""
        link.answer(prediction)
        self._lights.after_prediction()
        self._after_change()

    def _after_change(self) -> None:
        for line in self._announcer.news():
            self.get_logger().info(line)
        if self._mode is Mode.MAPPING:
            self._unsaved = True
            self._displays.outdate()

    def _on_idle(self) -> None:
        for each in self._links:
            each.refresh()
        self._displays.refresh()
        if self._storage.keep(self._unsaved):
            self._unsaved = False

    def _open(self, file: str | Path | None = None) -> Backend:
        saved = read_map(file) if file else None
        saved = culled(saved) if saved and self._mode is Mode.MAPPING else saved
        backend = Backend(self.config, self._workers, self._devices, saved, self._mode)
        if self._links[0].name and (model := backend.model.name) != "surfels":
            raise InputError(
                f"A map of the model '{model}' follows one camera at a time: for a fleet, use "
                "the model 'surfels'."
            )
        return backend

    def _reopen(self, file: str) -> Backend:
        """The map that was last loaded or saved before a crash; none after a reset."""
        self.get_logger().info(f"Going on as before the restart, with {file or 'an empty map'}.")
        try:
            return self._open(file)
        except InputError:
            self._storage.notes.clear()  # this start fails, so that it replaces nothing
            raise

    def _use(self, backend: Backend) -> None:
        """A reset or a load brings a new back end, so nothing of the old map can linger."""
        self.get_logger().info(self._devices.describe())
        self._backend, self._announcer, self._unsaved = backend, Announcer(backend), False
        backend.atlas.mode = self._mode
        self._loops.serve(backend.atlas.keyframes)
        for follower in (self._lights, self._displays, self._distances):
            follower.serve(backend)
        for each in self._links:
            each.serve(backend)
        self._storage.follow(backend)
        self._verdict = VerdictWatch(backend)

    def _exporter(self, folder: Path, mesh: bool) -> Callable[[], str]:
        results = Results(self._backend)
        report = {**results.report(self._loops.client.counts), "front_end": FrontEnd.ROS.value}
        write = results.export(folder, report, True, mesh, self._truth)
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
        DropLoopService(self, lambda: self._backend, self._after_change)
        files = MutuallyExclusiveCallbackGroup()  # so that frames do not wait for the disk
        every = QoSProfile(history=HistoryPolicy.KEEP_ALL)  # requests wait there for their turn
        options = {"callback_group": files, "qos_profile": every}
        for kind, name, work in (
            (SaveMap, "save_map", self._save),
            (LoadMap, "load_map", self._load),
            (ExportMap, "export", self._export),
        ):
            self.create_service(kind, f"~/{name}", self._answering(work), **options)

    def _answering(self, work: Callable[[Message], Awaitable[str]]) -> Callable[..., Message]:
        """The callback of a service that has a `path`, and replies with `success` and `message`."""

        async def answer(request: Message, reply: Message) -> Message:
            try:
                reply.message, reply.success = await work(request), True
            except FILE_FAULTS as error:
                reply.message = explain(error, request.path)
            self.get_logger().info(reply.message)
            return reply

        return answer

    def _reset(self) -> None:
        self._storage.notes.update(map="", owed=False)
        self._use(self._open())

    def _set_paused(self, paused: bool) -> None:
        self._paused = paused
        self._storage.notes.update(paused=paused)

    def _set_mode(self, mode: Mode) -> None:
        self._mode = self._backend.atlas.mode = mode
        self._storage.notes.update(localising=mode is Mode.LOCALISATION)

    async def _export(self, request: ExportMap.Request) -> str:
        return await self._storage.run(export_job(self._backend, request))

    async def _save(self, request: SaveMap.Request) -> str:
        backend, output, path = self._backend, self._storage.output, request.path
        if not len(backend.model):
            raise OutputError("The map is empty, so nothing was written: map something first.")
        if not (path or output):
            raise OutputError("There is nowhere to save: give a path, or start with output:=.")
        target = Path(path or output or "").expanduser().absolute()
        if path and target.suffix.lower() == ".ply":
            await self._storage.run(partial(write_cloud, target, Results(backend).cloud()))
            return f"Saved the cloud to {target}, which cannot be loaded as a map"
        holds_map = bool(path) or backend.is_changed
        if path:
            check_name_of_map(target)
            await self._storage.run(partial(write_map, target, backend.capture()))
            message = f"Saved the map to {target}"
        else:
            message = await self._storage.run(self._exporter(target, self._mesh))
        if holds_map and backend is self._backend:
            self._storage.notes.update(map=str(target), owed=bool(path) and backend.is_changed)
            self._storage.follow(backend)
        return message

    async def _load(self, request: LoadMap.Request) -> str:
        if not request.path:
            raise InputError("The path is empty: give a saved map, or the folder that holds it.")
        backend = await self._storage.run(partial(self._open, request.path))
        loaded = Path(request.path).expanduser().absolute()
        self._storage.notes.update(map=str(loaded), owed=False)
        self._use(backend)
        return f"Loaded {len(self._backend.model)} surfels."

    @property
    def is_busy(self) -> bool:
        return self.state != UNCONFIGURED and self._storage.waiting > 0

    def follow_settings(self) -> None:
        self._backend.reconfigure(self.config)
        self._displays.outdate()

    def forget(self) -> None:
        self._forget()

    def status(self) -> tuple[str, dict[str, object]]:
        backend = self._backend
        for each in self._links:
            each.watch()
        if self._fragments.has_overflowed():
            self.warn_throttled(fragments.REMEDY)
        mode = "paused" if self._paused else self._mode.value
        return mode, {
            "located": all(each.is_located for each in self._links),
            **{f"located.{each.name}": each.is_located for each in self._links if each.name},
            "joined": backend.atlas.is_home if backend.is_loaded else None,
            "surfels": len(backend.model),
            "maps": len(set(backend.atlas.graph.maps.tolist())),
            "keyframes": len(backend.atlas.keyframes),
            "closures": len(backend.closures.lines),
            "backend": self._devices.name,
            **self._verdict.figures(),
        }

    def close(self) -> None:
        """An empty map or trajectory never takes the place of earlier results."""
        for each in self._links:
            each.locate_waiting()
        output, model = self._storage.output, self._backend.model
        is_unplaced = not self._backend.is_changed and not len(Results(self._backend).trajectory())
        if output is None or not len(model) or is_unplaced:
            self._storage.close(None)
            if output and any(each.unplaced_frames for each in self._links):
                raise InputError(_NOT_RECOGNISED if len(model) else _NOT_MAPPED)
            if output:
                self.get_logger().warning(
                    f"Nothing was mapped, so nothing was written to {output}."
                )
            return
        write = self._exporter(output, mesh=False)

        def save() -> None:
            self.get_logger().info(write())
            if self._backend.is_changed:
                self._storage.notes.update(map=str(output), owed=False)

        self._storage.close(save)
        if self._mesh:  # last, since it may take longer than the launch waits
            written = add_results(output, mesh_writers(Results(self._backend).mesh()))
            self.get_logger().info(f"Wrote {', '.join(written)} to {output}")
