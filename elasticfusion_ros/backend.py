"""The only wiring of graph, map and layers. `Slam` and the mapping node both call it."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.transforms import Transform, fit_transform, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.lights import Lights, Reflections
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.core.state import checked_poses, nested, part
from elasticfusion_ros.core.tracking import OdometryPose, Prediction, TrackedFrame, Tracking
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.closures import Closures
from elasticfusion_ros.graph.keyframe import paged
from elasticfusion_ros.graph.layout import Layout
from elasticfusion_ros.graph.levelling import Leveller
from elasticfusion_ros.graph.loop import ClosureKind, Loop, ModelViews, RelativePose, Snapshot
from elasticfusion_ros.graph.nearness import NEAR_M
from elasticfusion_ros.io.report.statistics import Statistics
from elasticfusion_ros.io.saved_maps import SavedMap, unusable
from elasticfusion_ros.io.saved_maps.blanks import draw_blanks
from elasticfusion_ros.io.saved_maps.sessions import Session, read_sessions
from elasticfusion_ros.io.sources.recipe import Recipe
from elasticfusion_ros.layers.distances.field import DistanceField
from elasticfusion_ros.layers.grid.occupancy import Occupancy
from elasticfusion_ros.layers.grid.scans import Scans
from elasticfusion_ros.layers.lights.lighting import Lighting
from elasticfusion_ros.loops.scheduler import Scheduler
from elasticfusion_ros.maps.registry import new_model
from elasticfusion_ros.maps.relighting import relit
from elasticfusion_ros.member import Drawn, Member
from elasticfusion_ros.wording import template_of

_log = logging.getLogger(__name__)
_PREDICTION_LIFE_S = 0.085
_SHEARED_M = 0.005
_FUSIONS_PER_KEYFRAME = 4  # so that its surfels become stable


@dataclass(frozen=True, eq=False)
class Step:
    """What a frame brings for the tracker and for the loop detector."""

    prediction: Prediction | None = None
    snapshot: Snapshot | None = None


@dataclass(frozen=True, eq=False)
class Fused:
    """A view for a new dense map."""

    view: View
    where: RelativePose
    clock_s: float
    is_alone: bool  # a keyframe, without the frames round it


class Backend:
    """One atlas, from its start or loading on. It takes over the arrays of `saved`.

    The robots of a fleet take turns, frame by frame. "The latest frame" is that of any of them.
    """

    def __init__(
        self,
        config: Config,
        workers: Workers,
        devices: Devices,
        saved: SavedMap | None = None,
        mode: Mode = Mode.MAPPING,
        ages: bool = True,
    ) -> None:
        """Unless a loaded map `ages`, what was active at its end still is, for looking at."""
        self.config, self.devices, self.threads = config, devices, workers.threads
        name = saved.model(config) if saved else config.mapping.model
        self.pager = Pager(1e6 * config.mapping.memory_mb, config.volume.swap_folder)
        if config.volume.swap_folder and name != "submaps":  # which cannot do without it
            self.pager.warn_of_folder()
        self._new_model = partial(
            new_model, name, workers=workers, splatter=devices.splatter_for(name), pager=self.pager
        )
        self.model = self._new_model(config)
        self.atlas = atlas = Atlas(mode, pause_s=config.mapping.active_window_s + 1)
        self.closures, self.layout = Closures(atlas, config.loops.max_drift), Layout(atlas)
        self.lighting, self.scans = Lighting(config.lights), Scans(self.pager)
        self.input_findings: list[Finding] = []  # those of the recording
        self.recipe: Recipe | None = None  # likewise
        self.sessions: list[Session] = []  # the earlier ones
        self.is_loaded = saved is not None
        self.is_changed = False  # whether it holds anything that no saved map does
        self.revision = 0  # counts the moves of the map
        self._closes_loops = config.loops.enabled and not self.model.is_rigid
        self._occupancies: dict[tuple[int, int], Occupancy] = {}
        self._field: tuple[tuple[object, ...], DistanceField] | None = None
        self._member = self._new_member()  # whose turn it is
        self._members: dict[str, Member] = {}  # that have been heard, in that order
        if saved:
            self._restore(saved, atlas.pause_s if ages else 1e-3)

    @property
    def members(self) -> list[Member]:
        """The robots, in the order of their frames in the path."""
        return list(self._members.values()) or [self._member]

    @property
    def scheduler(self) -> Scheduler:
        """That of the latest frame's robot."""
        return self._member.scheduler

    @property
    def statistics(self) -> Statistics:
        """Likewise."""
        return self._member.statistics

    @property
    def camera(self) -> Camera | None:
        """That of the latest frame, at working resolution."""
        return self._member.latest.view.camera if self._member.latest else None

    @property
    def working_camera(self) -> Camera | None:
        """Likewise, or before any frame, that of the last keyframe with a photo."""
        photos = (each.photo for each in reversed(self.atlas.keyframes) if each.photo)
        return self.camera or next((each.taken.depth_camera for each in photos), None)

    @property
    def last_frame(self) -> TrackedFrame | None:
        """The latest that it was given, on the atlas's clock."""
        return self._member.latest

    @property
    def last_prediction(self) -> tuple[TrackedFrame, Prediction] | None:
        """For the viewer, with the frame that it was drawn for."""
        drawn = next(iter(self._member.drawings.values()), None)
        return (drawn.frame, drawn.prediction) if drawn else None

    def reconfigure(self, config: Config) -> None:
        """Follow a change of the grid's settings, of `loops.enabled` or of `loops.interval_s`."""
        self.config, self._occupancies = config, {}
        self._closes_loops = config.loops.enabled and not self.model.is_rigid
        self.model.closes_loops = self._closes_loops
        for each in self.members:
            each.scheduler.config, each.leveller.adds_priors = config.loops, self._closes_loops

    @contextmanager
    def attending_to(self, robot_name: str) -> Iterator[None]:
        """Meanwhile, it and its atlas answer for this robot. The turn stays with the other."""
        other = self._member
        self._attend_to(robot_name)
        try:
            yield
        finally:
            self._attend_to(other.name)

    def _attend_to(self, name: str) -> None:
        if name not in self._members:
            self._members[name] = self._new_member() if self._members else self._member
            self._members[name].name = name
        self._member = self._members[name]
        self.atlas.attend_to(name)

    def _new_member(self) -> Member:
        leveller = Leveller(self.atlas, self.config.mapping, self._closes_loops)
        scheduler = Scheduler(self.config.loops, self.atlas)
        return Member(scheduler, leveller, Statistics(is_searching=self.is_loaded))

    def step(self, frame: TrackedFrame, search: bool = True) -> Step:
        """Fuse a frame and predict from its pose. `search` is false while the detector is busy."""
        self._attend_to(frame.pose.robot_name)
        stage = self.statistics.stage
        with stage("loops"):
            self._member.segment = frame.pose.segment
            self._member.latest = frame = replace(frame, pose=self.atlas.in_turn(frame.pose))
            is_keyframe = self._follow(frame)
        with stage("fusion"):
            if is_news := self._is_news(frame, is_keyframe):
                frame = self._fuse(frame)
            elif self.atlas.mode is Mode.MAPPING and (own := self.atlas.relative(frame.pose)):
                self.model.confirm(frame.view, self.layout.in_store(own), frame.pose.clock_s)
        if frame.is_given:
            self.statistics.are_poses_given = True
            if is_keyframe and self.atlas.guides(frame.pose):
                self._member.leveller.observe(frame, frame.view, is_keyframe)
                self.catch_up()
            return Step()
        with stage("prediction"):
            drawn = self._serve(frame) if is_news and self._is_prediction_due(frame) else None
        with stage("loops"):
            views = self._inspect(frame, drawn, is_keyframe, is_news, search)
            snapshot = self.scheduler.snapshot(views, self.closures.doubted()) if search else None
        loops, self._member.loops = self._member.loops, []
        corrected = self.add(loops) if loops else None
        return Step(corrected or (drawn.prediction if drawn else None), snapshot)

    def add(self, loops: Sequence[Loop], lazily: bool = False) -> Prediction | None:
        """Take in the loops of one search. If any is accepted, it gives a new prediction.

        `lazily`, local loops leave that to the next `step`.
        """
        # A correction must keep its robot's view whole, so it waits for that robot's next frame.
        if loops and (robot := self._members.get(loops[0].pose.robot_name)) is not self._member:
            if robot:
                robot.loops += loops
            return None
        with self.statistics.stage("loops"):
            frame = self._member.latest
            kinds = {loop.kind for loop in loops if frame and self._accept(loop, frame.pose)}
            if frame is None or not kinds:
                return None
            revision = self.revision
            if kinds != {ClosureKind.LOCAL} and self._closes_loops:
                self._member.searched_s, self._member.is_refining = -np.inf, True
            self.catch_up()
            if self.revision != revision:
                self.scheduler.note_correction()
            if lazily and kinds == {ClosureKind.LOCAL}:
                return None
            drawn = self._serve(self._member.latest or frame)
            return drawn.prediction if drawn else None

    def locate(self, pose: OdometryPose) -> Tracking:
        """Every frame ends here: its pose joins the trajectory and the report."""
        with self.attending_to(pose.robot_name):
            with self.statistics.stage("tracking"):
                tracking = self.atlas.locate(pose)
            self.statistics.end_frame(pose, tracking)
        return tracking

    def findings(self, members: Iterable[Member] | None = None) -> list[Finding]:
        """What was found wrong with the input so far: of some robots, or of all."""
        of_grids = (each for grid in self._occupancies.values() for each in grid.findings)
        of_robots = (each for member in members or self.members for each in member.findings())
        return list(dict.fromkeys([*self.input_findings, *of_robots, *of_grids]))

    def reflections(self) -> Reflections | None:
        """What the latest frame says about lights, if they are looked for."""
        frame, drawn = self._member.latest, self._member.drawn
        if not (frame and (highlights := self.lighting.filter_for(frame.pose))):
            return None
        if not ((drawn and drawn.frame is frame) or self._draw(frame)):
            return None
        return highlights.reflections(self.revision)

    def add_lights(self, lights: Lights) -> None:
        """Take the estimator's lights, unless the map has moved since it saw it."""
        if lights.revision == self.revision:
            self.lighting.found = lights.lights

    def occupancy(self, chosen: int) -> Occupancy:
        """A map's grid. It is kept, and only added to, until maps merge or split."""
        key, grids = (chosen, self.atlas.regroupings), self._occupancies
        if key not in grids:
            of_map = partial(self.layout.part, chosen), partial(self.atlas.level, chosen)
            self._occupancies = {old: grids[old] for old in grids if old[1] == key[1]}
            self._occupancies[key] = Occupancy(self.scans, self.config.grid, *of_map)
        return self._occupancies[key]

    def distance_field(self, chosen: int) -> DistanceField:
        """A map's. That of the latest one asked for is kept."""
        key = chosen, self.atlas.regroupings, self.config.distances
        if self._field is None or self._field[0] != key:
            part = partial(self.layout.part, chosen)
            self._field = key, DistanceField(self.scans, self.config.distances, part)
        return self._field[1]

    def fuse_afresh(self, keyframes: Iterable[int], fully: bool = False) -> None:
        """Fill in what the map and the grid lack of these keyframes, from their own images.

        `fully` takes their photos, which are finer and slower.
        """
        atlas = self.atlas
        for index in keyframes:
            keyframe, pose = atlas.keyframes[index], self.layout.standing[index]
            view = keyframe.full_view() if fully else keyframe.view()
            clock_s = atlas.revisit(index)
            self.model.resume(view, pose, clock_s)
            self._wake(view, pose, clock_s, index)
            for _ in range(_FUSIONS_PER_KEYFRAME):
                self.model.fuse(view, pose, clock_s)
            self.scans.offer(view, pose, clock_s)
        self._member.fused_in, self.is_changed = None, True

    def rebuild(self, views: Iterable[Fused]) -> None:
        """Move the layers to the graph's poses, and fuse a new dense map in the order of time."""
        self._page_keyframes()
        self.model = model = self._new_model(Config(**self.model.settings(self.config)))
        self.catch_up()
        model.closes_loops, last_s, ownership = False, -np.inf, self.atlas.path.ownership
        for each in views:
            at = each.view, self.layout.in_store(each.where), each.clock_s
            if each.is_alone or each.clock_s - last_s >= self.atlas.pause_s:
                model.resume(*at)
            maps, last_s = self.atlas.graph.maps, each.clock_s
            model.wake(*at, ownership.births(maps == maps[each.where.keyframe]))
            for _ in range(_FUSIONS_PER_KEYFRAME if each.is_alone else 1):
                model.fuse(*at)
        self._occupancies, self.is_changed = {}, True
        self.revision += 1

    def _follow(self, frame: TrackedFrame) -> bool:
        """Bring the graph up to a frame. Tells whether it became a keyframe."""
        atlas, drawn = self.atlas, self._member.drawn
        if not atlas.follow(frame.pose, frame.view, self.closures.doubted(), frame.photo):
            return False
        self._page_keyframes(len(atlas.keyframes) - 1)
        self.layout.add_keyframe()
        if drawn and drawn.frame.pose.segment == frame.pose.segment:
            atlas.tie_to_surface(frame.pose, self.layout.main_owner(drawn.surface))
        self.closures.review(len(atlas.keyframes) - 1)
        self.catch_up()
        return True

    def _page_keyframes(self, first: int = 0) -> None:
        keyframes = self.atlas.keyframes
        keyframes[first:] = [paged(each, self.pager) for each in keyframes[first:]]

    def _is_news(self, frame: TrackedFrame, is_keyframe: bool) -> bool:
        """Whether a frame is worth fusing in full, and predicting from."""
        name, config = frame.pose.camera_name, self.config
        is_thrifty = self.model.spares_views and config.mapping.fuse_interval_s > 0
        is_thrifty &= not (config.lights.enabled or frame.is_given)
        is_stale = self._member.served.get(name, (-1, 0.0))[0] != self.revision
        is_needed = is_keyframe or is_stale or frame.moving_m is not None or not is_thrifty
        unmapped = drawn.unmapped if (drawn := self._member.drawn) else 1.0
        return self._member.paces[name].takes(frame.pose, is_needed, unmapped)

    def _fuse(self, frame: TrackedFrame) -> TrackedFrame:
        """Also takes in the loops that submaps prove. Gives the frame without its highlights."""
        frame = self._member.latest or frame
        self.model.note_tracking(frame)
        own = self.atlas.relative(frame.pose)
        if self.atlas.mode is Mode.LOCALISATION or own is None:
            self._member.fused_in = None
            return frame
        pose, clock_s = self.layout.in_store(own), frame.pose.clock_s
        self._member.latest = fused = replace(frame, view=self.lighting.diffuse(frame))
        self._prepare(frame, own)
        corrected = self.model.fuse(fused.view, pose, clock_s)
        source = frame.pose.robot_name + "/" + frame.pose.camera_name
        self.scans.offer(frame.view, pose, clock_s, source)
        self.is_changed = True
        if corrected is not None:
            self.atlas.refer(frame.pose, self.layout.relative(own.keyframe, corrected))
            self.revision += 1
        if loops := self.model.proven_loops():
            for each in loops:
                self.closures.add(self.layout.as_loop(frame.pose, each))
            self.catch_up()
        return self._member.latest

    def _prepare(self, frame: TrackedFrame, own: RelativePose) -> None:
        """Make active what lies near the camera in the graph."""
        at = frame.view, self.layout.in_store(own), frame.pose.clock_s
        if self._member.fused_in != (now := (frame.pose.segment, self.atlas.regroupings)):
            self._member.fused_in = now
            self.model.resume(*at)
        if len(self._members) > 1:  # what another robot has just mapped is for a loop to tie in
            far = self.atlas.graph.slack_m(own.keyframe) >= NEAR_M
            self.model.rest(*at, self.atlas.path.ownership.births(far))
        if not self._member.is_refining:
            self._wake(*at, own.keyframe)

    def _wake(self, view: View, pose: Transform, clock_s: float, keyframe: int) -> None:
        self.model.wake(view, pose, clock_s, self.atlas.births_near(keyframe, NEAR_M))

    def _is_prediction_due(self, frame: TrackedFrame) -> bool:
        """However often frames are fused, a prediction serves for a few of them."""
        revision, served_s = self._member.served.get(frame.pose.camera_name, (-1, 0.0))
        return (
            revision != self.revision or not 0 < frame.pose.clock_s - served_s < _PREDICTION_LIFE_S
        )

    def _serve(self, frame: TrackedFrame) -> Drawn | None:
        """Draw for the tracker. What is drawn only for the lights does not reach it."""
        if drawn := self._draw(frame):
            self._member.served[frame.pose.camera_name] = self.revision, frame.pose.clock_s
        return drawn

    def _draw(self, frame: TrackedFrame) -> Drawn | None:
        if (own := self.atlas.relative(frame.pose)) is None:
            return None
        pose, is_localising = self.layout.in_store(own), self.atlas.mode is Mode.LOCALISATION
        view = self.model.predict(frame.view, pose, whole=is_localising)
        masked = self.lighting.masked(frame.pose, view, pose)
        masked = relit(masked, frame.view) if self.is_loaded else masked
        prediction = Prediction(
            replace(frame.pose, segment=self._member.segment), masked, self.model.ranked()
        )
        drawn = Drawn(frame, view, view.grid(), prediction)
        self._member.drawings[frame.pose.camera_name] = drawn
        return drawn

    def _inspect(
        self,
        frame: TrackedFrame,
        drawn: Drawn | None,
        is_keyframe: bool,
        is_news: bool,
        search: bool,
    ) -> ModelViews | None:
        """Offer the frame to the scheduler; now and then, level the map and draw its old part."""
        if self.atlas.mode is Mode.LOCALISATION:
            self.scheduler.offer(frame, False, not drawn or drawn.view.explains(frame.view))
            return None
        seeks_loops = self._closes_loops or bool(self.atlas.graph.maps.any())
        self.scheduler.offer(frame, is_keyframe and seeks_loops, True, is_spared=not is_news)
        is_due = self.scheduler.is_local_due(frame.pose.clock_s - self._member.searched_s)
        drawn = drawn if is_news else self._member.drawn  # which still shows the map as it is
        if drawn and (is_keyframe or is_due) and self.atlas.guides(frame.pose):
            self._member.leveller.observe(drawn.frame, drawn.view.view, is_keyframe)
            self.catch_up()
        if self._member.leveller.settle(self.scheduler.is_busy or is_due):
            self.catch_up()
        if not (drawn and is_due and search):
            return None
        self._member.searched_s, self._member.is_refining = frame.pose.clock_s, False
        return self._model_views(drawn) if self._closes_loops else None

    def _model_views(self, drawn: Drawn) -> ModelViews | None:
        own = self.atlas.relative(drawn.frame.pose)
        pose = self.layout.in_store(own) if own else None
        if pose is None or not (inactive := self.model.predict_inactive(drawn.view.view, pose)):
            return None
        new, old = (self.layout.main_owner(each) for each in (drawn.surface, inactive.grid()))
        if new == old:
            return None
        query = self.scheduler.query(drawn.frame.pose, self.layout.relative(new, pose))
        return ModelViews(query, drawn.view.view, inactive.view, self.layout.relative(old, pose))

    def _accept(self, loop: Loop, now: OdometryPose) -> bool:
        """A mapping camera's loop becomes an edge; a localising camera's only places it."""
        atlas = self.atlas
        if (loop.own is None) != (atlas.mode is Mode.LOCALISATION):
            return False
        if loop.own:
            merges = atlas.graph.maps[loop.own.keyframe] != atlas.graph.maps[loop.old.keyframe]
            return bool(merges or self._closes_loops) and self.closures.add(loop)
        if loop.pose.segment != now.segment:
            return False
        found = loop.old.in_map(atlas.graph.poses)
        before = atlas.relative(loop.pose)
        moved = separation(before.in_map(atlas.graph.poses), found) if before else (0.0, 0.0)
        self.closures.record(loop, -1, moved, deformed=False)
        atlas.refer(loop.pose, loop.old, start_s=now.clock_s)
        atlas.robot.hint = None
        return True

    def catch_up(self) -> None:
        """Move the map and the layers to the graph's poses, and mend them after a retraction."""
        frame, atlas = self._member.latest, self.atlas
        own = atlas.relative(frame.pose) if frame else None
        before = self.layout.in_store(own) if own else np.eye(4)
        is_mapping = frame and own and atlas.mode is Mode.MAPPING
        seated = None
        if correction := self.layout.catch_up():
            if is_mapping and frame and own and not self.closures.misled:
                seated = self._keep_view_whole(frame, own, before, correction)
            for follower in (self.model, self.lighting, self.scans):
                follower.follow(correction)
            self.revision += 1
        if not (is_mapping and frame and own):
            return
        if self.closures.misled:
            misled: Iterable[int] = sorted(self.closures.misled)
            if not self.model.is_deformable:  # a voxel cannot give back one keyframe's share
                self.model = self._new_model(Config(**self.model.settings(self.config)))
                misled = range(len(atlas.keyframes))
            self.fuse_afresh(misled)
            self.closures.misled.clear()
            self._member.latest = frame = replace(frame, pose=atlas.carry_on(frame.pose))
        elif seated is not None:
            atlas.refer(frame.pose, self.layout.relative(own.keyframe, seated))
        if own := atlas.relative(frame.pose):
            self._prepare(frame, own)

    def _keep_view_whole(
        self, frame: TrackedFrame, own: RelativePose, before: Transform, correction: Correction
    ) -> Transform | None:
        """A correction that sheared the surface in view would show up as a step of odometry.

        So that surface goes with the camera's keyframe. Where it cannot, the camera must go with
        the surface, and this gives its new pose.
        """
        drawn = self._member.drawn
        if not drawn or drawn.frame.pose.segment != frame.pose.segment or not len(drawn.surface):
            return None
        points = drawn.surface.placed(before)
        moved = correction.move(points).positions
        with_camera = points.placed(correction.new_from_old[own.keyframe]).positions
        if np.linalg.norm(moved - with_camera, axis=1).mean() < _SHEARED_M:
            return None
        if self.model.gather(frame.view, before):
            return None
        return fit_transform(moved, points.positions) @ before

    def capture(self) -> SavedMap:
        """A copy, which another thread may write while mapping goes on."""
        camera = self.working_camera and asdict(self.working_camera)
        settings = self.model.settings(self.config)
        layers = nested(scans=self.scans.state(), lights=self.lighting.state())
        arrays = {**self.atlas.state(), "graph/standing": self.layout.standing, **layers}
        sessions = [each.described() for each in self._all_sessions()]
        description = {
            "model": self.model.name,
            "camera": camera,
            "settings": settings,
            "sessions": sessions,
        }
        return SavedMap(description, {**arrays, **nested(model=self.model.state())})

    def _all_sessions(self) -> list[Session]:
        """Each robot of a fleet counts as one. The last has the closures of all."""
        if not any(each.latest for each in self.members):
            return self.sessions
        sessions, first = list(self.sessions), self.atlas.path.loaded
        for member in self.members:
            own = Session(
                first=first,
                robot=member.name,
                findings=self.findings([member]),
                closures=self.closures.lines if member is self.members[-1] else [],
                recording=self.recipe,
                **member.statistics.gaps(),
            )
            sessions, first = [*sessions, own], first + len(member.statistics.tracked_times_s)
        return sessions

    def _restore(self, saved: SavedMap, pause_s: float) -> None:
        state = saved.arrays
        try:
            self.atlas.restore(state)
            self.sessions = read_sessions(saved.description)
            count = len(self.atlas.keyframes)
            self.layout.standing = checked_poses(state, "graph/standing", count)
            self.model.restore(part(state, "model"), self.atlas.clock_s + pause_s)
            self.lighting.restore(part(state, "lights"))
            self.scans.restore(part(state, "scans"))
        except InputError as cause:
            raise unusable(saved.origin, template_of(cause)) from cause
        self.catch_up()
        if saved.unfused is not None:
            self.fuse_afresh(range(count - saved.unfused, count))
            self.is_changed = self.atlas.mode is Mode.MAPPING  # localising leaves a map as it is
        draw_blanks(self.atlas.keyframes, self.layout.standing, self.model, self.scans.kept)
        self._page_keyframes()
        if not self.scans.kept:  # the earliest maps have none
            for keyframe, pose in zip(self.atlas.keyframes, self.layout.standing, strict=True):
                self.scans.offer(keyframe.view(), pose, keyframe.clock_s)
        if (own := self.model.settings(self.config)) != self.config.model_dump():
            has_voxels = self.model.report()["volume"] is not None
            voxels = f" and its voxels of {own['volume']['voxel_m']:g} m" if has_voxels else ""
            _log.info("The loaded map keeps its own model '%s'%s.", self.model.name, voxels)
