"""The only wiring of map, atlas and layers. `Slam` and the mapping node both call it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.lights import Lights, Reflections
from elasticfusion_ros.core.state import nested, part
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import OdometryPose, Prediction, TrackedFrame, Tracking
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.closure import (
    Closure,
    ClosureKind,
    Findings,
    Levelling,
    LoopCandidate,
    SubmapClosure,
)
from elasticfusion_ros.graph.snapshot import LostView, MapView, Snapshot
from elasticfusion_ros.io.exports.direction_files import direction_writers
from elasticfusion_ros.io.exports.export import SAVED_MAP_FILE, TRAJECTORY_FILE, check_unused
from elasticfusion_ros.io.exports.folder import write_outcome
from elasticfusion_ros.io.exports.mesh_file import mesh_writers
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.report.evaluation import evaluate_if_possible
from elasticfusion_ros.io.report.statistics import Statistics, loop_summary
from elasticfusion_ros.io.saved_maps import SavedMap, unusable
from elasticfusion_ros.layers.grid.depth_keyframes import DepthKeyframes
from elasticfusion_ros.layers.grid.occupancy import Occupancy
from elasticfusion_ros.layers.lights.lighting import Lighting
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.maps.registry import new_model

_log = logging.getLogger(__name__)
_PREDICTION_LIFE_S = 0.085


@dataclass(frozen=True, eq=False)
class Step:
    """What a frame brings for the tracker and for the loop detector."""

    prediction: Prediction | None = None
    snapshot: Snapshot | None = None


@dataclass(frozen=True, eq=False)
class _Drawn:
    """The map from a frame's pose."""

    frame: TrackedFrame
    revision: int
    map_from_camera: Transform
    view: TimedView
    anchors: TimedPoints
    prediction: Prediction


class Backend:
    """One map, from its start or loading to its results. It takes over the arrays of `saved`."""

    def __init__(
        self,
        config: Config,
        workers: Workers,
        devices: Devices,
        saved: SavedMap | None = None,
        mode: Mode = Mode.MAPPING,
        pause_s: float | None = None,
    ) -> None:
        name = saved.model(config) if saved else config.mapping.model
        self.model = new_model(name, config, workers, devices.splatter_for(name))
        self.atlas, self.memory = Atlas(mode, self.model.bounds), LoopMemory()
        self.lighting, self.depth_keyframes = Lighting(config.lights), DepthKeyframes()
        self.occupancy = Occupancy(self.depth_keyframes, config.grid)
        self.statistics = Statistics(is_searching=saved is not None)
        self.is_changed = False  # whether it holds anything that no saved map does
        self._config, self._devices, self._threads = config, devices, workers.threads
        self._latest: TrackedFrame | None = None
        self._drawn: _Drawn | None = None  # last
        self._serving: _Drawn | None = None  # drawn for the next few frames to be tracked against
        self._anchors: TimedPoints | None = None  # of the surface that the next frame is tracked on
        self._snapshot_clock_s = -np.inf
        self._has_aged = False  # the clock ran on while nothing was fused
        if saved:
            self._restore(saved, pause_s or config.mapping.active_window_s + 1)

    @property
    def camera(self) -> Camera | None:
        """That of the latest frame, at working resolution."""
        return self._latest.view.camera if self._latest else None

    @property
    def last_prediction(self) -> tuple[TrackedFrame, Prediction] | None:
        """For the viewer, with the frame that it was drawn for."""
        return (self._drawn.frame, self._drawn.prediction) if self._drawn else None

    def step(self, frame: TrackedFrame, search: bool = True) -> Step:
        """Fuse a frame and predict from its pose. `search` is false while the detector is busy."""
        with self.statistics.stage("fusion"):
            frame = self._fuse(frame)
        if frame.is_given:
            return Step()
        with self.statistics.stage("prediction"):
            drawn = self._draw_if_due(frame)
        with self.statistics.stage("loops"):
            snapshot = self._snapshot(frame, drawn) if search else None
        return Step(drawn.prediction if drawn else None, snapshot)

    def add(self, findings: Findings) -> Prediction | None:
        """Take in the detector's findings. If they correct a pose, it gives a new prediction."""
        with self.statistics.stage("loops"):
            if findings.keyframe:
                self.memory.add(findings.keyframe)
            proposal, frame = findings.proposal, self._latest
            if isinstance(proposal, LoopCandidate):
                if proposal.revision == self.atlas.revision and self.atlas.mode is Mode.MAPPING:
                    self.model.try_loop(proposal.born_s, proposal.corrected_from_map)
            elif proposal and frame and self.atlas.accepts(proposal):
                self._correct(proposal, frame)
                drawn = self._draw(frame)
                return drawn.prediction if drawn else None
            return None

    def locate(self, pose: OdometryPose) -> Tracking:
        """Every frame ends here: its pose in the map joins the trajectory and the report."""
        with self.statistics.stage("tracking"):
            tracking = self.atlas.locate(pose)
        self.statistics.end_frame(tracking, pose.loss_cause)
        return tracking

    def reflections(self) -> Reflections | None:
        """What the latest frame says about lights, if they are looked for."""
        if not self.lighting.highlights or not self._latest:
            return None
        is_drawn = self._drawn and self._drawn.frame is self._latest
        if not (is_drawn or self._draw(self._latest)):
            return None
        return self.lighting.highlights.reflections(self.atlas.revision)

    def add_lights(self, lights: Lights) -> None:
        """Take the estimator's lights, unless the map has moved since it saw it."""
        if lights.revision == self.atlas.revision:
            self.lighting.found = lights.lights

    def _fuse(self, frame: TrackedFrame) -> TrackedFrame:
        """Gives the frame as it was fused: on the atlas's clock, and without highlights."""
        pose, map_from_camera = self.atlas.enter(frame.pose)
        self._latest = replace(frame, pose=pose)
        self.atlas.measure_path(pose)
        self.model.note_tracking(frame)
        if self.atlas.mode is Mode.LOCALISATION:
            self._has_aged = True
        elif map_from_camera is not None:
            self._latest = replace(self._latest, view=self.lighting.diffuse(self._latest))
            if self._has_aged:
                self.model.reactivate(frame.view, map_from_camera, pose.clock_s)
            corrected = self.model.fuse(self._latest.view, map_from_camera, pose.clock_s)
            if corrected is not None:
                self.atlas.move_camera(pose, corrected)
                map_from_camera, self._anchors = corrected, None
            self.depth_keyframes.offer(frame.view, map_from_camera, pose.clock_s, self._anchors)
            self._has_aged, self._anchors, self.is_changed = False, None, True
        return self._latest

    def _draw_if_due(self, frame: TrackedFrame) -> _Drawn | None:
        """However often frames are fused, a prediction serves for a few of them."""
        if (serving := self._serving) and serving.revision == self.atlas.revision:
            age_s = frame.pose.clock_s - serving.frame.pose.clock_s
            if 0 < age_s < _PREDICTION_LIFE_S:
                self._anchors = serving.anchors
                return None
        drawn = self._draw(frame)
        self._serving = drawn or serving
        return drawn

    def _draw(self, frame: TrackedFrame) -> _Drawn | None:
        if (map_from_camera := self.atlas.placement.in_map(frame.pose)) is None:
            return None
        view = self.model.predict(frame.view, map_from_camera, self.atlas.mode is Mode.LOCALISATION)
        self._anchors = anchors = view.anchors(map_from_camera)
        self.atlas.path.anchor(anchors)
        masked = self.lighting.masked(frame.pose, view, map_from_camera)
        prediction = Prediction(frame.pose, masked, self.model.ranked())
        self._drawn = _Drawn(frame, self.atlas.revision, map_from_camera, view, anchors, prediction)
        return self._drawn

    def _snapshot(self, frame: TrackedFrame, drawn: _Drawn | None) -> Snapshot | None:
        """Every frame while the camera is lost; otherwise a prediction now and then."""
        atlas, pose, loops = self.atlas, frame.pose, self._config.loops
        hint = atlas.placement.hinted(pose)
        if atlas.placement.in_map(pose) is None:
            return LostView(atlas.revision, pose, frame.view, hint)
        if drawn is None or 0 <= pose.clock_s - self._snapshot_clock_s < loops.interval_s:
            return None
        self._snapshot_clock_s, where = pose.clock_s, drawn.map_from_camera
        if atlas.mode is Mode.LOCALISATION:  # the camera may have drifted while off the map
            agrees = drawn.view.explains(frame.view)
            return None if agrees else LostView(atlas.revision, pose, frame.view, where)
        structure = self.model.structure(drawn.view.view, where) if loops.enabled else None
        context = atlas.travelled_m, atlas.sessions, atlas.level, hint
        return MapView(atlas.revision, pose, where, drawn.view, structure, *context)

    def _correct(self, correction: Levelling | Closure, frame: TrackedFrame) -> None:
        if correction.deformation:
            for follower in (self.model, self.lighting, self.depth_keyframes):
                follower.deform(correction.deformation)
        self.atlas.apply(correction)
        self.memory.follow(correction)
        if isinstance(correction, Levelling) or self.atlas.mode is Mode.LOCALISATION:
            return
        if isinstance(correction, SubmapClosure):
            self.model.confirm_loop()
        elif correction.kind in (ClosureKind.GLOBAL, ClosureKind.MERGE):
            self._snapshot_clock_s = -np.inf  # a local closure is to follow at once
        elif (map_from_camera := self.atlas.placement.in_map(frame.pose)) is not None:
            self.model.reactivate(frame.view, map_from_camera, frame.pose.clock_s)

    def report(self, loop_counts: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """The content of `report.json`. The counts are the loop detector's."""
        atlas, camera = self.atlas, self.camera
        return {
            **self.statistics.summary(),
            **loop_summary(loop_counts, map(asdict, atlas.closures)),
            **self.model.report(),
            "surfels": len(self.model),
            "joined": atlas.joined,
            "search_frames": 0 if atlas.joined is None else self.statistics.lost_at_start,
            "level": atlas.level.summary(),
            **self._devices.report(),
            "lights": self.lighting.summary(),
            "threads": self._threads,
            "working_size": camera and [camera.width, camera.height],
            "settings": self.model.settings(self._config),
        }

    def export(
        self,
        folder: Path,
        report: Mapping[str, Any],
        grid: bool,
        mesh: bool,
        ground_truth: Trajectory | None,
    ) -> Callable[[], list[str]]:
        """Copies the results now. The function writes them, on any thread, and names the files."""
        trajectory, cloud = self.atlas.path.trajectory(), self.model.cloud()
        if not len(cloud) or not (len(trajectory) or self.is_changed):
            check_unused(folder / TRAJECTORY_FILE, folder / SAVED_MAP_FILE)
        errors = evaluate_if_possible(trajectory, ground_truth)
        cells = self.occupancy.grid() if grid else None
        report = {"evaluation": errors and errors.figures(), **report}
        report["grid_has_floor"] = self.occupancy.has_floor if grid else None
        timeline, lights = self.statistics.timeline(), self.lighting.lights
        outcome = Outcome(report, trajectory, cloud, timeline, lights, cells, errors, self.camera)
        more = {**direction_writers(self.model.directions())}
        more |= mesh_writers(self.model.mesh(self._config)) if mesh else {}
        if self.is_changed or self.atlas.mode is Mode.MAPPING:
            more[SAVED_MAP_FILE] = self.capture().write
        return lambda: write_outcome(folder, outcome, more)

    def capture(self) -> SavedMap:
        """A copy, which another thread may write while mapping goes on."""
        camera, settings = self.camera and asdict(self.camera), self.model.settings(self._config)
        layers = nested(glimpses=self.depth_keyframes.state(), lights=self.lighting.state())
        own = {**nested(model=self.model.state()), **self.atlas.state(), **layers}
        description = {"model": self.model.name, "camera": camera, "settings": settings}
        return SavedMap(description, nested(mapper=own, loops=self.memory.state()))

    def _restore(self, saved: SavedMap, pause_s: float) -> None:
        """After the usual pause the whole of the old map is inactive, so loops close against it."""
        state = part(saved.arrays, "mapper")
        try:
            self.atlas.restore(state, pause_s)
            self.model.restore(part(state, "model"), self.atlas.placement.clock_s)
            self.lighting.restore(part(state, "lights"))
            self.depth_keyframes.restore(part(state, "glimpses"))
            self.memory.restore(part(saved.arrays, "loops"))
        except InputError as cause:
            raise unusable(saved.origin, cause) from cause
        if (own := self.model.settings(self._config)) != self._config.model_dump():
            has_voxels = self.model.report()["volume"] is not None
            voxels = f" and its voxels of {own['volume']['voxel_m']:g} m" if has_voxels else ""
            _log.info("The loaded map keeps its own model '%s'%s.", self.model.name, voxels)
