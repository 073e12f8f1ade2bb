"""Local and global loop closure (Whelan et al., journal version, sections 5, 6 and 6.1)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from elasticfusion_ros.alignment.aligner import Aligner
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.exchange.loops import Closure, ClosureKind, ModelViews, spread
from elasticfusion_ros.geometry.deformation import TimedPoints
from elasticfusion_ros.geometry.transforms import Transform, inverse, separation, transform_points
from elasticfusion_ros.loops.constraints import Ties, bend, shift_m
from elasticfusion_ros.loops.places import Keyframe, Places, Query
from elasticfusion_ros.loops.recognition import Recogniser, RefusedError
from elasticfusion_ros.loops.relocaliser import Relocaliser

_MOST_ALIKE, _NEAREST = 2, 2  # candidates per view: by their ferns, and by their pose
_LOOKALIKE, _RELATED = 0.35, 0.7  # fern dissimilarities
_NEARBY_M = 2.0
_CONSTRAINTS = 48
_LEFT_TO_LOCAL_M = 0.06  # a local closure mends less than this, and more precisely
_ALREADY_ALIGNED_M = 0.01  # less is not worth a deformation
_FREE_DRIFT_M, _FREE_DRIFT_DEG = 0.3, 10.0  # allowed on top of what the path explains


class LoopCloser:
    """Works on snapshots, and proposes closures. Only `follow` changes what it knows of the map."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._config = config.loops
        self._active_window_s = config.mapping.active_window_s
        self._recogniser = Recogniser(config.loops, Aligner(workers, config.tracking.colour_weight))
        self.places = Places(config.loops.keyframe_dissimilarity)
        self.ties = Ties()
        self._relocaliser = Relocaliser(
            self.places, self._recogniser, config.loops.relocalisation_views
        )
        self._attempts: Counter[ClosureKind] = Counter()
        self._refusals = {kind: Counter[str]() for kind in ClosureKind}
        self._path_clocks_s: list[float] = []
        self._path_lengths_m: list[float] = []
        self._last_position = np.zeros(3)

    def close(self, views: ModelViews) -> Closure | None:
        """Look for a loop, or for a lost camera's pose, and remember the place if it is new."""
        if views.map_from_camera is None:
            return self._attempt(ClosureKind.RELOCALISATION, self._relocaliser.search, views)
        self._extend_path(views)
        query, closure = Query(views.active.view), None
        if self._config.enabled:
            # Local first: where it succeeds, the search for a global loop has nothing to add.
            if views.inactive:
                closure = self._attempt(ClosureKind.LOCAL, self._local_loop, views)
            closure = closure or self._global_loop(views, views.map_from_camera, query)
        self.places.harvest(query, views.active, views.map_from_camera, views.pose.clock_s)
        return closure

    def follow(self, closure: Closure) -> None:
        """The mapper has applied this closure: move the keyframes and the ties with the map."""
        if closure.ties:
            self.ties.add(*closure.ties)
        if closure.deformation:
            self.places.deform(closure.deformation)
            self.ties.deform(closure.deformation)

    def counts(self) -> dict[str, dict[str, Any]]:
        """For each kind of closure, the attempts and the refusals by reason."""
        return {
            kind.value: {"attempts": self._attempts[kind], "refused": dict(self._refusals[kind])}
            for kind in ClosureKind
        }

    def _attempt(
        self, kind: ClosureKind, method: Callable[..., Closure], *arguments: Any
    ) -> Closure | None:
        self._attempts[kind] += 1
        try:
            return method(*arguments)
        except RefusedError as refusal:
            self._refusals[kind][str(refusal)] += 1
            return None

    def _local_loop(self, views: ModelViews) -> Closure:
        """Section 5: register the active prediction to the inactive one beneath it."""
        assert views.inactive and views.map_from_camera is not None
        found = self._recogniser.register(views.inactive.view, views.active.view, np.eye(4))
        corrected = views.map_from_camera @ inverse(found.target_from_source)
        shared = (views.active.view.depth > 0) & (views.inactive.view.depth > 0)
        sources = views.active.grid(views.map_from_camera, shared)
        destinations = TimedPoints(  # equation 23
            views.active.grid(corrected, shared).positions,
            views.inactive.grid(views.map_from_camera, shared).times_s,
        )
        if len(sources) < _CONSTRAINTS // 4:
            raise RefusedError("overlap")
        partner_s = float(np.median(destinations.times_s))
        self._check_drift(views, corrected, partner_s)
        closure = Closure(ClosureKind.LOCAL, views.revision, views.pose, corrected, partner_s)
        if shift_m(sources, destinations) < _ALREADY_ALIGNED_M:
            ties = Ties.choose(sources, replace(destinations, positions=sources.positions))
            return replace(closure, map_from_camera=views.map_from_camera, ties=ties)
        return self._with_deformation(closure, views, sources, destinations)

    def _global_loop(
        self, views: ModelViews, map_from_camera: Transform, query: Query
    ) -> Closure | None:
        """Section 6: recognise an old keyframe, however far the map has drifted."""
        keyframes, latest_s = self.places.keyframes, views.pose.clock_s - self._active_window_s
        old = np.flatnonzero([keyframe.clock_s < latest_s for keyframe in keyframes])
        if not len(old):
            return None
        unlike = self.places.dissimilarities(query)[old]
        distances_m = self.places.distances_m(map_from_camera)[old]
        alike = [i for i in np.argsort(unlike, kind="stable")[:_MOST_ALIKE] if unlike[i] < _RELATED]
        near = [i for i in np.argsort(distances_m)[:_NEAREST] if distances_m[i] < _NEARBY_M]
        candidates = [keyframes[old[i]] for i in dict.fromkeys(alike + near)]
        lookalike = candidates[0] if unlike.min() < _LOOKALIKE else None
        for start in self._recogniser.starts(query, candidates, lookalike)[:1]:
            return self._attempt(ClosureKind.GLOBAL, self._close_with, views, query, *start)
        return None

    def _close_with(
        self, views: ModelViews, query: Query, keyframe: Keyframe, start: Transform | None
    ) -> Closure:
        assert views.map_from_camera is not None
        sources = views.active.grid(views.map_from_camera)

        def destinations_at(corrected: Transform) -> TimedPoints:
            """Equation 25, refused when the map is already there."""
            assert views.map_from_camera is not None
            moved = transform_points(corrected @ inverse(views.map_from_camera), sources.positions)
            born_s = np.full(len(sources), np.median(keyframe.anchors.times_s))
            if shift_m(sources, TimedPoints(moved, born_s)) < _LEFT_TO_LOCAL_M:
                raise RefusedError("not_needed")
            return TimedPoints(moved, born_s)

        if start is not None:  # spares most revisits the dense alignment
            destinations_at(keyframe.map_from_camera @ inverse(start))
        corrected = self._recogniser.verify(query, keyframe, start).map_from_camera
        destinations = destinations_at(corrected)
        self._check_drift(views, corrected, keyframe.clock_s)
        kind = ClosureKind.GLOBAL
        closure = Closure(kind, views.revision, views.pose, corrected, keyframe.clock_s)
        # No ties: the local closure that follows is more precise, and makes them.
        return replace(self._with_deformation(closure, views, sources, destinations), ties=None)

    def _with_deformation(
        self, closure: Closure, views: ModelViews, sources: TimedPoints, destinations: TimedPoints
    ) -> Closure:
        pairs = spread(sources, _CONSTRAINTS), spread(destinations, _CONSTRAINTS)
        deformation = bend(views.nodes, *pairs, self.ties, self._config)
        return replace(closure, deformation=deformation, ties=Ties.choose(*pairs))

    def _extend_path(self, views: ModelViews) -> None:
        position = views.pose.odom_from_camera[:3, 3]
        so_far_m = self._path_lengths_m[-1] if self._path_lengths_m else 0.0
        self._path_lengths_m.append(
            so_far_m + float(np.linalg.norm(position - self._last_position))
        )
        self._path_clocks_s.append(views.pose.clock_s)
        self._last_position = position

    def _check_drift(self, views: ModelViews, corrected: Transform, since_s: float) -> None:
        """Refuse a correction that is more than tracking could have drifted: a look-alike place."""
        assert views.map_from_camera is not None
        then_m = np.interp(since_s, self._path_clocks_s, self._path_lengths_m)
        allowed = self._config.max_drift * (self._path_lengths_m[-1] - then_m)
        distance_m, angle_deg = separation(views.map_from_camera, corrected)
        # Per metre of path, a drift of 1% goes with about 0.2 degrees.
        if distance_m > _FREE_DRIFT_M + allowed or angle_deg > _FREE_DRIFT_DEG + 20 * allowed:
            raise RefusedError("drift")
