"""Local and global loop closure (Whelan et al., journal version, sections 5, 6 and 6.1)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from elasticfusion_ros.alignment.aligner import Aligner
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.exchange.loops import (
    Closure,
    ClosureKind,
    Findings,
    ModelViews,
    TimedView,
    spread,
)
from elasticfusion_ros.exchange.places import Keyframe
from elasticfusion_ros.geometry.deformation import TimedPoints
from elasticfusion_ros.geometry.transforms import Transform, inverse, separation, transform_points
from elasticfusion_ros.loops.constraints import Ties, bend, shift_m
from elasticfusion_ros.loops.joining import join
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.loops.places import Query
from elasticfusion_ros.loops.pose_graph import settle
from elasticfusion_ros.loops.recognition import Recogniser, RefusedError
from elasticfusion_ros.loops.relocaliser import Relocaliser
from elasticfusion_ros.navigation.levelling import Leveller

_MOST_ALIKE, _NEAREST = 2, 2  # candidates per view: by their ferns, and by their pose
_LOOKALIKE, _RELATED = 0.35, 0.7  # fern dissimilarities
_NEARBY_M = 2.0
_CONSTRAINTS = 48
_LEFT_TO_LOCAL_M = 0.06  # a local closure mends less than this, and more precisely
_ALREADY_ALIGNED_M = 0.01  # less is not worth a deformation, nor is a shift within the misfit
_FREE_DRIFT_M, _FREE_DRIFT_DEG = 0.3, 10.0  # allowed on top of what the path explains


class LoopCloser:
    """Works on snapshots, and proposes closures. Its memory must follow those that are applied."""

    def __init__(self, config: Config, workers: Workers, memory: LoopMemory) -> None:
        self.memory = memory
        self._config = config.loops
        self._active_window_s = config.mapping.active_window_s
        self._recogniser = Recogniser(config.loops, Aligner(workers, config.tracking.colour_weight))
        self._relocaliser = Relocaliser(self._recogniser, config.loops.relocalisation_views)
        self._leveller = Leveller() if config.mapping.level else None
        self._attempts: Counter[ClosureKind] = Counter()
        self._refusals = {kind: Counter[str]() for kind in ClosureKind}
        self._corrected: Keyframe | None = None  # by the search that is under way

    def close(self, views: ModelViews) -> Findings:
        """Look for a loop, or for a lost camera's pose, and remember the place if it is new."""
        query, places, closure = Query(views.active.view), self.memory.places, None
        if views.map_from_camera is None:
            kind = ClosureKind.RELOCALISATION
            return Findings(closure=self._attempt(kind, self._relocalise, views, query))
        if self._leveller:
            closure = self._leveller.propose(views)
        here = views.runs.island_at(places.clocks_s) == views.runs.islands[-1]
        if not here.all():
            closure = self._attempt(ClosureKind.JOIN, self._join, views, query, ~here)
        if views.graph and views.graph.partner is not None and not closure:
            closure = settle(views)
            self._attempts[closure.kind] += closure.kind is ClosureKind.LOCAL  # ferns count theirs
        is_rigid = views.nodes is not None and not len(views.nodes)
        if self._config.enabled and not closure and not is_rigid:
            # Local first: where it succeeds, the search for a global loop has nothing to add.
            if views.inactive:
                closure = self._attempt(ClosureKind.LOCAL, self._local_loop, views)
            closure = closure or self._global_loop(views, query, here)
        keyframe, self._corrected = self._corrected, None
        keyframe = keyframe or places.harvest(query, views, self._config.keyframe_dissimilarity)
        if keyframe:
            self.memory.add(keyframe)
        return Findings(keyframe, closure)

    def counts(self) -> dict[str, dict[str, Any]]:
        """For each kind of closure, the attempts and the refusals by reason."""
        return {
            kind.value: {"attempts": self._attempts[kind], "refused": dict(self._refusals[kind])}
            for kind in ClosureKind
            if kind is not ClosureKind.LEVEL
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

    def _relocalise(self, views: ModelViews, query: Query) -> Closure:
        places = self.memory.places
        anywhere = np.ones(len(places.keyframes), bool)
        found = self._relocaliser.search(views, query, places, anywhere)
        kind, seen_s = ClosureKind.RELOCALISATION, found.keyframe.clock_s
        return Closure(kind, views.revision, views.pose, found.map_from_camera, seen_s)

    def _join(self, views: ModelViews, query: Query, elsewhere: np.ndarray) -> Closure:
        return join(views, self._relocaliser.search(views, query, self.memory.places, elsewhere))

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
        aligned = shift_m(sources, destinations) < max(_ALREADY_ALIGNED_M, 1.5 * found.residual_m)
        if aligned or self._is_knit(views.active, partner_s):
            ties = Ties.choose(sources, replace(destinations, positions=sources.positions))
            return replace(closure, map_from_camera=views.map_from_camera, ties=ties)
        return self._with_deformation(closure, views, sources, destinations)

    def _is_knit(self, active: TimedView, partner_s: float) -> bool:
        """Whether the active surface holds surfels of the partner's visit, and of an earlier one.

        Then the inactive ones are leftovers of a place that is closed already. Bending the map to
        them on each visit would walk it away.
        """
        later_s, window_s = active.born_s - partner_s, self._active_window_s
        return bool(later_s.min() < -window_s and np.abs(later_s).min() < window_s / 2)

    def _global_loop(self, views: ModelViews, query: Query, among: np.ndarray) -> Closure | None:
        """Section 6: recognise an old keyframe, however far the map has drifted."""
        assert views.map_from_camera is not None
        places, latest_s = self.memory.places, views.pose.clock_s - self._active_window_s
        old = np.flatnonzero(among & (places.clocks_s < latest_s))
        if not len(old):
            return None
        unlike = places.dissimilarities(query)[old]
        distances_m = places.distances_m(views.map_from_camera)[old]
        alike = [i for i in np.argsort(unlike, kind="stable")[:_MOST_ALIKE] if unlike[i] < _RELATED]
        near = [i for i in np.argsort(distances_m)[:_NEAREST] if distances_m[i] < _NEARBY_M]
        candidates = [places.keyframes[old[i]] for i in dict.fromkeys(near[:1] + alike + near)]
        lookalike = places.keyframes[old[alike[0]]] if unlike.min() < _LOOKALIKE else None
        for start in self._recogniser.starts(query, candidates, lookalike, one_will_do=True):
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
        if views.graph:
            return replace(closure, partner_clock_s=float(destinations.times_s[0]), tentative=True)
        if sources.times_s.min() <= keyframe.anchors.times_s.max():
            # Surfels as old as the keyframe's are active here, so there is no gap to close, and
            # a deformation would shear the young surfels off the old ones among them.
            pose = views.map_from_camera @ inverse(corrected) @ keyframe.map_from_camera
            anchors = views.active.anchors(views.map_from_camera)
            self._corrected = replace(keyframe, map_from_camera=pose, anchors=anchors)
            raise RefusedError("crept")
        # No ties: the local closure that follows is more precise, and makes them.
        return replace(self._with_deformation(closure, views, sources, destinations), ties=None)

    def _with_deformation(
        self, closure: Closure, views: ModelViews, sources: TimedPoints, destinations: TimedPoints
    ) -> Closure:
        pairs = spread(sources, _CONSTRAINTS), spread(destinations, _CONSTRAINTS)
        deformation = bend(views.nodes, *pairs, self.memory.ties, self._config, views.runs)
        return replace(closure, deformation=deformation, ties=Ties.choose(*pairs))

    def _check_drift(self, views: ModelViews, corrected: Transform, since_s: float) -> None:
        """Refuse a correction that is more than tracking could have drifted: a look-alike place."""
        assert views.map_from_camera is not None
        path_m = views.travelled_m - self.memory.places.travelled_m(since_s)
        allowed = self._config.max_drift * path_m
        distance_m, angle_deg = separation(views.map_from_camera, corrected)
        # Per metre of path, a drift of 1% goes with about 0.2 degrees.
        if distance_m > _FREE_DRIFT_M + allowed or angle_deg > _FREE_DRIFT_DEG + 20 * allowed:
            raise RefusedError("drift")
