"""The steps of the offline pass, on one back end."""

import copy
import heapq
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from elasticfusion_ros.backend import Backend, Fused
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.graph.atlas import keyframe_distances
from elasticfusion_ros.graph.edge import Edge, EdgeKind, drift, information_of
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import RelativePose
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.refine.bundle import Bundle, Stage
from elasticfusion_ros.refine.footage import Footage
from elasticfusion_ros.refine.hindsight import with_hindsight
from elasticfusion_ros.refine.raw_view import RawView
from elasticfusion_ros.refine.route import Route
from elasticfusion_ros.refine.search import search_loops
from elasticfusion_ros.refine.survey import Disagreement, Survey
from elasticfusion_ros.tracking.mending import view_of

Progress = Callable[[Iterable[Any], int, str], AbstractContextManager[Iterable[Any]]]
_ROUGHLY = [Stage(2.5, 0.1, 3, is_local=True)]
_FINELY = [Stage(1.5, 0.15, 3), Stage(0.7, 0.03, 4)]
_MIN_VIEWS = 40
_BLUR_PX, _JUDGING_GATE_M = _FINELY[-1].blur_px, 0.1


@dataclass(frozen=True)
class Comparison:
    """How well the keyframes agree with one another."""

    online: Disagreement
    refined: Disagreement

    @property
    def is_better(self) -> bool:
        """A gain in one kind may outweigh a smaller loss in the other."""
        ratios = [new / old for old, new in zip(self.online, self.refined, strict=True) if old]
        return bool(ratios and np.prod(ratios) < 1)


def silently(items: Iterable[Any], total: int, activity: str) -> Any:
    """A `Progress` that shows nothing."""
    return nullcontext(items)


class Refiner:
    """It changes the back end's graph, and if the result is better, all else."""

    def __init__(
        self, backend: Backend, route: Route, footage: list[Footage], progress: Progress
    ) -> None:
        self._backend, self._atlas, self._route = backend, backend.atlas, route
        self._footage, self._progress = footage, progress
        self._workers = Workers(backend.threads)
        self.detector = LoopDetector(backend.config, self._workers, self._atlas.keyframes)

    def refine(self) -> Comparison:
        """Search, adjust, judge, and then track and fuse afresh."""
        online = list(self._atlas.keyframes), self._atlas.graph.poses
        self._adjust(self._bundle(set()), _ROUGHLY, "Calibrating")
        if self._backend.config.loops.enabled:
            search = search_loops(self._backend, self.detector)
            self._do(search, len(self._atlas.keyframes), "Searching for loops")
        bundle = self._bundle(self._extra_rows())
        self._adjust(bundle, _FINELY, "Adjusting")
        comparison, witnesses = self._judge(*online)
        if comparison.is_better:
            self._fuse(bundle, witnesses)
        return comparison

    def _adjust(self, bundle: Bundle, stages: list[Stage], activity: str) -> None:
        self._do(bundle.adjust(stages), sum(stage.steps for stage in stages), activity)
        self._adopt(bundle)

    def _do(self, steps: Iterable[Any], count: int, activity: str) -> None:
        with self._progress(steps, count, activity) as counted:
            for _ in counted:
                pass

    def _recorded(self) -> Iterator[tuple[int, Photo]]:
        return chain.from_iterable(f.photos(self._backend, self._route) for f in self._footage)

    def _bundle(self, extras: set[int]) -> Bundle:
        """Of the keyframes, and of frames between them that the recordings have."""
        route, keyframes, graph = self._route, self._atlas.keyframes, copy.copy(self._atlas.graph)
        photos = [each.photo for each in keyframes if each.photo]
        for index, row in enumerate(route.rows):
            if row >= 0 and photos[index].taken.is_raw:
                taken = replace(photos[index].taken, velocity=route.velocities[row])
                photos[index] = replace(photos[index], taken=taken)
        noises = [each.noise for each in keyframes]
        poses = self._atlas.path.placed(graph.poses, earlier_sessions=True).poses
        count, latest = sum(len(each.rows) for each in self._footage) * bool(extras), photos[-1]
        with self._progress(self._recorded(), count, "Reading") as recorded:
            for row, photo in recorded if count else ():
                owner = int(route.keyframes[row])
                if row in extras:
                    step = inverse(graph.poses[owner]) @ poses[row]
                    ends, information = (owner, len(photos)), information_of(drift(step))
                    graph.add_keyframe(
                        poses[row], [Edge(*ends, step, information, EdgeKind.ODOMETRY)]
                    )
                    known = replace(photo.taken, calibration=latest.taken.calibration)
                    photos.append(StoredPhoto.of(replace(photo, taken=known)))
                    noises.append(noises[owner])
        return Bundle(photos, noises, graph, self._atlas.home_keyframe, self._workers)

    def _extra_rows(self) -> set[int]:
        """A short scan has too few keyframes to calibrate by."""
        route, chosen = self._route, set()
        poses = self._atlas.path.placed(self._atlas.graph.poses, earlier_sessions=True).poses
        rows = [row for each in self._footage for row in each.rows if route.keyframes[row] >= 0]
        apart = np.array(
            [keyframe_distances(self._atlas.graph.poses, poses[r]).min() for r in rows]
        )
        for _ in range(_MIN_VIEWS - len(self._atlas.keyframes) if rows else 0):
            if apart[farthest := int(apart.argmax())] < 0.1:
                break
            chosen.add(rows[farthest])
            apart = np.minimum(apart, keyframe_distances(poses[rows], poses[rows[farthest]]))
        return chosen

    def _judge(self, old: list[Keyframe], old_poses: Array) -> tuple[Comparison, list[list[int]]]:
        """On the keyframes alone, in the same pairs before and after; and those pairs."""

        def survey(keyframes: list[Keyframe]) -> Survey:
            photos = [(each.photo, each.noise) for each in keyframes if each.photo]
            return Survey(photos, self._atlas.graph.maps, _BLUR_PX, self._workers)

        after, poses = survey(self._atlas.keyframes), self._atlas.graph.poses
        partners = after.partners(poses, _JUDGING_GATE_M)
        refined = after.disagreement(partners, poses, _JUDGING_GATE_M)
        online = survey(old).disagreement(partners, old_poses, _JUDGING_GATE_M)
        return Comparison(online, refined), partners

    def _adopt(self, bundle: Bundle) -> None:
        """The edges now say what was found, or the next optimisation would undo it."""
        atlas, graph = self._atlas, copy.copy(self._atlas.graph)

        def mended(item: tuple[Keyframe, StoredPhoto]) -> Keyframe:
            old, photo = item
            return Keyframe.of(view_of(photo.opened(), old.noise), old.stamp, old.clock_s, photo)

        pairs = zip(atlas.keyframes, bundle.photos, strict=False)
        atlas.keyframes[:] = list(self._workers.map(mended, pairs))
        graph.poses, graph.edges = bundle.poses[: len(graph.poses)].copy(), graph.edges.copy()
        used = graph.edges[~graph.edges["retracted"]]
        steps = np.linalg.inv(graph.poses[used["first"]]) @ graph.poses[used["second"]]
        graph.edges["first_from_second"][~graph.edges["retracted"]] = steps
        atlas.adopt(graph)

    def _fuse(self, bundle: Bundle, witnesses: list[list[int]]) -> None:
        """Recorded frames are tracked, and fused as often as in a run; else keyframes are fused."""
        atlas, route, workers = self._atlas, self._route, self._workers
        keyframes, anchors = atlas.keyframes, atlas.graph.poses
        poses = atlas.path.placed(anchors, earlier_sessions=True).poses.copy()
        placer = bundle.placer() if self._footage else None

        def fused(photo: Photo, pose: Transform, owner: int, clock_s: float, alone: bool) -> Fused:
            camera_from = [
                (keyframes[i], inverse(anchors[i]) @ pose) for i in witnesses[owner][alone:]
            ]
            view = with_hindsight(view_of(photo, keyframes[owner].noise), camera_from)
            return Fused(view, RelativePose(owner, inverse(anchors[owner]) @ pose), clock_s, alone)

        def of_frame(item: tuple[int, Photo]) -> tuple[float, Fused | None]:
            row, photo, owner = item[0], bundle.calibrated(item[1]), int(route.keyframes[item[0]])
            assert placer
            view = RawView.of(photo, keyframes[owner].noise, _BLUR_PX)
            poses[row], clock_s = placer.place(view, poses[row], owner), route.clocks_s[row]
            return clock_s, fused(photo, poses[row], owner, clock_s, False) if due[row] else None

        def of_keyframe(index: int) -> tuple[float, Fused | None]:
            stored, clock_s = keyframes[index].photo, keyframes[index].clock_s
            assert stored
            return clock_s, fused(stored.opened(), anchors[index], index, clock_s, True)

        due, last_s = np.zeros(len(poses), bool), -np.inf
        for row, clock_s in enumerate(route.clocks_s):
            if clock_s - last_s >= self._backend.config.mapping.fuse_interval_s:
                due[row], last_s = True, clock_s
        alone = [i for i, r in enumerate(route.rows) if not any(r in f.rows for f in self._footage)]
        both = workers.map(of_frame, self._recorded()), workers.map(of_keyframe, alone)
        count = len(alone) + sum(len(each.rows) for each in self._footage)
        with self._progress(heapq.merge(*both, key=lambda e: e[0]), count, "Fusing") as counted:
            self._backend.rebuild(each for _, each in counted if each)
        atlas.path.settle(poses, anchors)
