"""The steps of the offline pass, on one back end."""

import copy
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.progress import Progress
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.pose_graph import PoseGraph
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.refine.bundle import FINEST_BLUR_PX, LEAST_TRUST, Bundle, Stage, trust_in
from elasticfusion_ros.refine.footage import Footage, Material
from elasticfusion_ros.refine.fusing import fuse_afresh
from elasticfusion_ros.refine.gathering import bundle_of, extra_rows
from elasticfusion_ros.refine.mounts import Mounts
from elasticfusion_ros.refine.rework import work_through
from elasticfusion_ros.refine.route import Route
from elasticfusion_ros.refine.search import search_loops
from elasticfusion_ros.refine.survey import Disagreement, Survey
from elasticfusion_ros.tracking.mending import view_of

_ROUGHLY = [Stage(2.5, 0.1, 3, is_local=True)]
_FINELY = [Stage(1.5, 0.15, 3), Stage(FINEST_BLUR_PX, 0.03, 4)]
_JUDGING_GATE_M = 0.1
_CLEARLY_BETTER, _MISSHAPEN = 0.98, 0.85  # shares of the old disagreement


@dataclass(frozen=True)
class Comparison:
    """How well the keyframes agree with one another."""

    online: Disagreement
    refined: Disagreement

    @property
    def _ratios(self) -> dict[str, float]:
        pairs = zip(Disagreement._fields, self.online, self.refined, strict=True)
        return {name: new / old for name, old, new in pairs if old and new}

    @property
    def is_better(self) -> bool:
        """A gain in one kind may outweigh a smaller loss in the other."""
        return bool(np.prod([*self._ratios.values()]) < _CLEARLY_BETTER)

    @property
    def was_misshapen(self) -> bool:
        """Whether keyframes alone make a truer surface than the old one, with its many frames."""
        return self._ratios.get("depth", 1) < _MISSHAPEN

    def describe(self, used: str) -> str:
        """`used` names what was refined."""
        if not self._ratios:
            return f"Kept the map as it was: of {used}, too few views overlap to improve it."
        changes = " and ".join(f"{r - 1:+.0%} in {name}" for name, r in self._ratios.items())
        if self.is_better:
            return f"Refined from {used}. The keyframes' disagreement changed by {changes}."
        return (
            f"Kept the map as it was: refined from {used}, the keyframes' disagreement would "
            f"change by {changes}, which is no clear gain."
        )


class Refiner:
    """It changes the back end's graph and keyframes, and if the result is better, all else."""

    def __init__(
        self, backend: Backend, route: Route, footage: list[Footage], progress: Progress
    ) -> None:
        self._backend, self._atlas, self._progress = backend, backend.atlas, progress
        self._workers = Workers(backend.threads)
        self.mounts = Mounts([each.photo.taken for each in self._atlas.keyframes if each.photo])
        self._material = Material(backend, route, footage, self._workers, progress, self.mounts)
        self.recorded_frames = self._material.frames  # or fewer, once they have been read
        self.shared_views: dict[str, int] = {}
        self.detector = LoopDetector(backend.config, self._workers, self._atlas.keyframes)

    def refine(self) -> Comparison:
        """Calibrate, search, adjust, judge, and then track and fuse afresh."""
        online, material = (list(self._atlas.keyframes), self._atlas.graph.poses), self._material
        measured, count = self._atlas.graph.edges["first_from_second"], len(self._atlas.keyframes)
        self._adjust(bundle_of(material, set(), LEAST_TRUST), _ROUGHLY, "Calibrating")
        trust = trust_in(self._with_edges(measured), self.mounts)
        if self._backend.config.loops.enabled:
            search = search_loops(self._backend, self.detector)
            work_through(self._progress, search, count, "Searching for loops")
        self._atlas.adopt(self._with_edges(measured))
        bundle = bundle_of(material, extra_rows(material), trust)
        self._adjust(bundle, _FINELY, "Adjusting")
        self._atlas.path.turn_keyframes(self.mounts.believed(np.tile(np.eye(4), (count, 1, 1))))
        comparison, witnesses = self._judge(*online)
        self.shared_views = self.mounts.shared_views(witnesses)
        has_better_views = material.footage or comparison.was_misshapen
        if comparison.is_better and (has_better_views or not self._backend.model.is_deformable):
            self.recorded_frames = fuse_afresh(material, bundle, witnesses)
        elif comparison.is_better:
            self._backend.catch_up()
        return comparison

    def _with_edges(self, first_from_second: Array) -> PoseGraph:
        """The graph, with these measurements in its first edges."""
        graph = copy.copy(self._atlas.graph)
        graph.edges = graph.edges.copy()
        graph.edges["first_from_second"][: len(first_from_second)] = first_from_second
        return graph

    def _adjust(self, bundle: Bundle, stages: list[Stage], activity: str) -> None:
        work_through(
            self._progress, bundle.adjust(stages), sum(stage.steps for stage in stages), activity
        )
        self._adopt(bundle)

    def _judge(self, old: list[Keyframe], old_poses: Array) -> tuple[Comparison, list[list[int]]]:
        """On the keyframes alone, in the same pairs before and after; and those pairs."""

        def survey(keyframes: list[Keyframe]) -> Survey:
            photos = [(each.photo, each.noise) for each in keyframes if each.photo]
            return Survey(photos, self._atlas.graph.maps, FINEST_BLUR_PX, self._workers)

        after, poses = survey(self._atlas.keyframes), self._atlas.graph.poses
        partners = after.partners(poses, _JUDGING_GATE_M)
        refined = after.disagreement(partners, poses, _JUDGING_GATE_M)
        online = survey(old).disagreement(partners, old_poses, _JUDGING_GATE_M)
        return Comparison(online, refined), partners

    def _adopt(self, bundle: Bundle) -> None:
        """The edges now say what was found, or the next optimisation would undo it."""
        atlas, edges = self._atlas, self._atlas.graph.edges

        def mended(item: tuple[Keyframe, StoredPhoto]) -> Keyframe:
            old, photo = item
            return Keyframe.of(view_of(photo.opened(), old.noise), old.stamp, old.clock_s, photo)

        pairs = zip(atlas.keyframes, bundle.photos, strict=False)
        atlas.keyframes[:] = list(self._workers.map(mended, pairs))
        poses = bundle.poses[: len(atlas.keyframes)].copy()
        steps = np.linalg.inv(poses[edges["first"]]) @ poses[edges["second"]]
        steps[edges["retracted"]] = edges["first_from_second"][edges["retracted"]]
        graph = self._with_edges(steps)
        graph.poses = poses
        atlas.adopt(graph)
