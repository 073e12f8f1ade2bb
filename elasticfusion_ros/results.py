"""What a back end has made, as users get it: poses, clouds, the report and the files."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.cloud import Cloud, joined
from elasticfusion_ros.core.directions import Direction
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.graph.atlas import Mode
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.renewal import sessions_of
from elasticfusion_ros.graph.seams import close_seams
from elasticfusion_ros.io.exports.direction_files import direction_writers
from elasticfusion_ros.io.exports.export import (
    SAVED_MAP_FILE,
    TRAJECTORY_FILE,
    Writers,
    check_unused,
)
from elasticfusion_ros.io.exports.folder import robot_writers, write_outcome
from elasticfusion_ros.io.exports.mesh_file import mesh_writers
from elasticfusion_ros.io.exports.one_map import cloud_of, lights_of
from elasticfusion_ros.io.exports.outcome import MapGraph, Outcome
from elasticfusion_ros.io.exports.ply import PlySpool
from elasticfusion_ros.io.exports.thinning import spread, thinned
from elasticfusion_ros.io.report.checks.evidence import SURFACE_POINTS, Evidence
from elasticfusion_ros.io.report.checks.inspection import Inspection, inspect
from elasticfusion_ros.io.report.evaluation import evaluate_if_possible
from elasticfusion_ros.io.report.page.orbit import MAX_POINTS
from elasticfusion_ros.io.report.statistics import Statistics, loop_summary
from elasticfusion_ros.io.report.verdict import History, judge
from elasticfusion_ros.wording import FrontEnd

# The latest checks of each back end, and the state that they are of: a run asks several times.
_inspected: WeakKeyDictionary[Backend, tuple[tuple[int, ...], Inspection]] = WeakKeyDictionary()


class Results:
    """Of one map: by default, the one that holds most of this session's frames.

    Make a new one after each frame or loop. It changes nothing in the back end.
    """

    def __init__(
        self, backend: Backend, chosen: int | None = None, earlier_sessions: bool = False
    ) -> None:
        self._backend, self._atlas = backend, backend.atlas
        self._earlier_sessions = earlier_sessions
        self._frames = self._atlas.path.placed(self._atlas.graph.poses, earlier_sessions)
        self._maps = np.append(self._atlas.graph.maps, -1)[self._frames.keyframes]  # of each frame
        self.map = self._by_size()[0] if chosen is None else chosen
        self._part = backend.layout.part(self.map)

    @cached_property
    def _statistics(self) -> Statistics:
        return Statistics.joined([each.statistics for each in self._backend.members])

    def trajectory(self, robot_name: str | None = None) -> Trajectory:
        """The poses of this session's frames, or of those of one robot of a fleet."""
        own = self._maps == self.map
        if robot_name is not None:
            own &= self._robots().get(robot_name, False)
        return Trajectory(self._frames.stamps[own], self._frames.poses[own])

    def _turns(self) -> list[tuple[str, int, int]]:
        """In the path's order: each robot's name, its frames, and those of them in the path."""
        own = ((each.name, each.statistics) for each in self._backend.members)
        return self._statistics.replayed or [(n, len(s), len(s.tracked_times_s)) for n, s in own]

    def _robots(self) -> dict[str, NDArray[np.bool_]]:
        """The frames of each robot of a fleet."""
        names, _, counts = zip(*self._turns(), strict=True)
        return {name: np.repeat(np.array(names) == name, counts) for name in names if name}

    def _fleet(self) -> dict[str, Any]:
        """For the report: how many of each robot's frames have a pose in this map."""
        robots = {
            name: {
                "frames": sum(frames for other, frames, _ in self._turns() if other == name),
                "tracked": int(self._has_pose()[own].sum()),
            }
            for name, own in self._robots().items()
        }
        return {"robots": robots} if robots else {}

    def cloud(self) -> Cloud:
        """The surface, with its seams closed."""
        return joined(self._pieces())

    def preview(self, max_points: int) -> Cloud:
        """The surface as it stands, for a display of about so many points."""
        return cloud_of(self._part, self._backend.model.preview(max_points))

    def mesh(self) -> Mesh:
        """The surface as triangles."""
        return self._backend.model.mesh(self._backend.config, self._part, self.cloud)

    def directions(self) -> list[Direction] | None:
        """The segments of a `directional` map."""
        return self._backend.model.directions(self._part)

    def other_maps(self) -> list[tuple[Trajectory, Cloud]]:
        """The maps that never merged with this one."""
        others = (Results(self._backend, each, self._earlier_sessions) for each in self._others())
        return [(each.trajectory(), each.cloud()) for each in others]

    def lights(self) -> list[Light]:
        """The light sources."""
        return lights_of(self._part, self._backend.lighting.lights)

    def report(
        self, loop_counts: dict[str, dict[str, Any]], extra: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The content of `report.json`. The counts are the loop detector's."""
        return self._judged({**self._figures(loop_counts, self.surfel_count()), **(extra or {})})

    def judging(self, front_end: FrontEnd) -> Callable[[], dict[str, Any]]:
        """Copies what the verdict needs, but for the surface, which is slow to read.

        The function gives the verdict, on any thread.
        """
        report = {**self._figures({}, len(self._backend.model)), "front_end": front_end.value}
        history, evidence = self.history(), self.evidence(with_surface=False)
        return lambda: judge(report, history, inspect(evidence))

    def _figures(self, loop_counts: dict[str, dict[str, Any]], surfels: int) -> dict[str, Any]:
        backend, atlas, camera = self._backend, self._atlas, self._backend.working_camera
        is_joined = bool(np.isin(self._maps, atlas.graph.maps[: atlas.loaded_keyframes]).any())
        refusals = {kind.value: counts for kind, counts in backend.closures.refusals.items()}
        return {
            **self._statistics.summary(self._has_pose()),
            **self._fleet(),
            **loop_summary(loop_counts, refusals, map(asdict, backend.closures.lines)),
            **backend.model.report(),
            "surfels": surfels,
            "maps": len(np.unique(atlas.graph.maps)),
            "other_maps": [{"frames": int((self._maps == each).sum())} for each in self._others()],
            "keyframes": len(atlas.keyframes),
            "joined": is_joined if backend.is_loaded else None,
            "search_frames": self._statistics.lost_at_start if backend.is_loaded else 0,
            "level": atlas.level(self.map).summary(),
            **backend.devices.report(),
            "lights": backend.lighting.summary(),
            "paging": backend.pager.report(),
            "threads": backend.threads,
            "working_size": camera and [camera.width, camera.height],
            "settings": backend.model.settings(backend.config),
        }

    def evidence(self, with_surface: bool = True) -> Evidence:
        """What the checks of this map need."""
        graph, statistics = self._atlas.graph, self._statistics
        positions = self.preview(SURFACE_POINTS).positions if with_surface else np.zeros((0, 3))
        steps = graph.edges[graph.edges["kind"] <= EdgeKind.GYRO]
        parents = np.full(len(graph.poses), -1, np.intp)
        parents[steps["second"]] = steps["first"]
        frames = self._atlas.path.frames()
        firsts = [*(each.first for each in self._backend.sessions), self._atlas.path.loaded]
        sessions = sessions_of(self._atlas.keyframes, frames, sorted(firsts))
        frames = frames[len(frames) - len(self._maps) :][self._has_pose()]
        evidence = Evidence(
            keyframes=tuple(self._atlas.keyframes),
            poses=graph.poses.copy(),
            maps=graph.maps.copy(),
            chosen=self.map,
            surface=positions[spread(len(positions), SURFACE_POINTS)].astype(np.float64),
            parents=parents,
            sessions=sessions,
            loaded=self._atlas.loaded_keyframes if self._backend.is_loaded else 0,
            odometry=Trajectory(frames["stamp"], frames["odom_from_camera"]),
            segments=frames["segment"],
            times_s=np.array(statistics.tracked_times_s)[self._has_pose()],
            are_poses_given=statistics.are_poses_given,
        )
        last = self._backend.last_frame
        where = last and self._atlas.relative(last.pose)
        return evidence.with_frame(last, where) if last and where else evidence

    def surfel_count(self) -> int:
        """How many points `cloud` would give."""
        model = self._backend.model
        if self._part.keyframes.all():
            return len(model)
        return sum(len(cloud_of(self._part, piece)) for piece in model.pieces())

    def export(
        self,
        folder: Path,
        report: Mapping[str, Any],
        grid: bool,
        mesh: bool,
        ground_truth: Trajectory | None,
        besides: Writers | None = None,
    ) -> Callable[[], list[str]]:
        """Copies the results now. The function writes them, on any thread, and names the files."""
        backend, trajectory, (points, cloud) = self._backend, self.trajectory(), self._spooled()
        if not len(points) or not (len(trajectory) or backend.is_changed):
            check_unused(folder / TRAJECTORY_FILE, folder / SAVED_MAP_FILE)
        errors = evaluate_if_possible(trajectory, ground_truth)
        occupancy = backend.occupancy(self.map)
        cells = occupancy.grid() if grid else None
        report = {"evaluation": errors and errors.figures(), **report}
        report = self._judged({**report, "grid_has_floor": occupancy.has_floor if grid else None})
        timeline = self._statistics.timeline(self._has_pose())
        outcome = replace(
            Outcome(report, trajectory, cloud, timeline, self.lights(), cells, errors),
            camera=backend.working_camera,
            other_maps=self.other_maps(),
            trouble=self._inspection().trouble,
            graph=MapGraph.of(self._atlas.graph, self.map),
            whole_graph=copy.copy(self._atlas.graph),
            keyframes=tuple(self._atlas.keyframes),
        )
        more = {**direction_writers(self.directions()), **(besides or {})}
        more |= robot_writers({name: self.trajectory(name) for name in self._robots()})
        more |= mesh_writers(self.mesh()) if mesh else {}
        if backend.is_changed or self._atlas.mode is Mode.MAPPING:
            more[SAVED_MAP_FILE] = backend.capture().write
        return lambda: write_outcome(folder, outcome, points, more)

    def _spooled(self) -> tuple[PlySpool, Cloud]:
        """All points for the file, and those that the page shows. The whole is never in memory."""
        points, shown = PlySpool(self._backend.pager), []
        share = min(MAX_POINTS / max(self.surfel_count(), 1), 1)
        for piece in self._pieces():
            before = round(share * len(points))
            points.add(piece)
            shown.append(thinned(piece, round(share * len(points)) - before))
        return points, joined(shown)

    def _judged(self, report: Mapping[str, Any]) -> dict[str, Any]:
        """The report with its verdict, which the other keys bear on."""
        return {**report, "verdict": judge(report, self.history(), self._inspection())}

    def _inspection(self) -> Inspection:
        backend, graph = self._backend, self._atlas.graph
        state = self.map, backend.revision, len(self._maps), len(graph.poses), len(graph.edges)
        if backend not in _inspected or _inspected[backend][0] != state:
            _inspected[backend] = state, inspect(self.evidence())
        return _inspected[backend][1]

    def history(self) -> History:
        """What was found along the way, each frame's state, and the stamps in other maps."""
        apart = self._frames.stamps[(self._maps >= 0) & ~self._has_pose()]
        timeline = self._statistics.timeline(self._has_pose())
        return History(self._backend.findings(), timeline, apart)

    def _by_size(self) -> list[int]:
        """The maps by their number of this session's frames; the home map wins a tie."""
        maps = np.unique([self._atlas.home, *self._atlas.graph.maps]).tolist()
        return sorted(
            maps, key=lambda m: (-np.count_nonzero(self._maps == m), m != self._atlas.home)
        )

    def _others(self) -> list[int]:
        """The maps that never merged with this one, in the order of their files' numbers."""
        return [each for each in self._by_size() if each != self.map]

    def _has_pose(self) -> NDArray[np.bool_]:
        return np.asarray(self._maps == self.map)

    def _pieces(self) -> Iterator[Cloud]:
        """This map's share of each piece of the dense map, with the seams closed."""
        backend, deformation = self._backend, None
        if backend.model.is_deformable:
            nodes, limit = backend.model.sample_nodes(), backend.config.loops.max_strain
            deformation = close_seams(self._atlas, backend.layout.standing, nodes, limit)
        for piece in backend.model.pieces():
            if deformation and piece.born_s is not None:
                born_s = self._atlas.path.unfolded_s(piece.born_s).astype(np.float32, copy=False)
                deformation.warp(piece.positions, piece.normals, born_s)
            yield cloud_of(self._part, piece)
