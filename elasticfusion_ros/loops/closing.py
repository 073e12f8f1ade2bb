"""Local and global loop closure (Whelan et al., journal version, sections 5, 6 and 6.1)."""

from dataclasses import replace

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import (
    Transform,
    inverse,
    separation,
    transform_points,
)
from elasticfusion_ros.core.timed_view import TimedView, spread
from elasticfusion_ros.graph.closure import Closure, ClosureKind, LoopCandidate
from elasticfusion_ros.graph.constraints import (
    RefusedError,
    RelativeConstraints,
    find_deformation,
    shift_m,
)
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.snapshot import Deformable, MapView
from elasticfusion_ros.loops.database import Query
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.loops.recognition import Recogniser

_BY_FERNS, _BY_POSE = 2, 2  # candidates per view
_LOOKALIKE, _RELATED = 0.35, 0.7  # fern dissimilarities
_NEARBY_M = 2.0
_CONSTRAINTS = 48
_LEFT_TO_LOCAL_M = 0.06  # a local closure mends less than this, and more precisely
_ALREADY_ALIGNED_M = 0.01  # less is not worth a deformation, nor is a shift within the misfit
_FREE_DRIFT_M, _FREE_DRIFT_DEG = 0.3, 10.0  # allowed on top of what the path explains


class LoopClosing:
    """Each way of closing raises `RefusedError` if it fails a check."""

    def __init__(self, config: Config, recogniser: Recogniser, memory: LoopMemory) -> None:
        self._config, self._active_window_s = config.loops, config.mapping.active_window_s
        self._recogniser, self._memory = recogniser, memory

    def close_locally(self, seen: MapView, inactive: TimedView, nodes: TimedPoints) -> Closure:
        """Section 5: register the active prediction to the inactive one beneath it."""
        active, pose = seen.active, seen.map_from_camera
        found = self._recogniser.register(inactive.view, active.view, np.eye(4))
        corrected = pose @ inverse(found.target_from_source)
        shared = (active.view.depth > 0) & (inactive.view.depth > 0)
        sources = active.grid(pose, shared)
        destinations = TimedPoints(  # equation 23
            active.grid(corrected, shared).positions, inactive.grid(pose, shared).times_s
        )
        if len(sources) < _CONSTRAINTS // 4:
            raise RefusedError("overlap")
        partner_s = float(np.median(destinations.times_s))
        self._check_drift(seen, corrected, partner_s)
        aligned = shift_m(sources, destinations) < max(_ALREADY_ALIGNED_M, 1.5 * found.residual_m)
        if aligned or self._is_merged(active, partner_s):
            deformation, pairs = None, (sources, replace(destinations, positions=sources.positions))
        else:
            pairs = spread(sources, _CONSTRAINTS), spread(destinations, _CONSTRAINTS)
            deformation, pose = self._deformation(seen, nodes, *pairs), corrected
        where, constraints = (seen.revision, seen.pose, pose), RelativeConstraints.choose(*pairs)
        return Closure(*where, deformation, ClosureKind.LOCAL, partner_s, constraints)

    def _is_merged(self, active: TimedView, partner_s: float) -> bool:
        """Whether the active surface holds surfels of the partner's visit, and of an earlier one.

        Then the inactive ones are leftovers of a place that is closed already. Deforming the map
        to them on each visit would make it drift.
        """
        later_s, window_s = active.born_s - partner_s, self._active_window_s
        return bool(later_s.min() < -window_s and np.abs(later_s).min() < window_s / 2)

    def best_candidate(
        self, seen: MapView, query: Query, among: np.ndarray
    ) -> tuple[Keyframe, Transform | None] | None:
        """The old keyframe that is most worth aligning, and `camera_from_keyframe` if known."""
        database, latest_s = self._memory.database, seen.pose.clock_s - self._active_window_s
        old = np.flatnonzero(among & (database.clocks_s < latest_s))
        if not len(old):
            return None
        unlike = database.dissimilarities(query)[old]
        distances_m = database.distances_m(seen.map_from_camera)[old]
        alike = [i for i in np.argsort(unlike, kind="stable")[:_BY_FERNS] if unlike[i] < _RELATED]
        near = [i for i in np.argsort(distances_m)[:_BY_POSE] if distances_m[i] < _NEARBY_M]
        candidates = [database.keyframes[old[i]] for i in dict.fromkeys(near[:1] + alike + near)]
        lookalike = database.keyframes[old[alike[0]]] if unlike.min() < _LOOKALIKE else None
        starts = self._recogniser.starts(query, candidates, lookalike, one_will_do=True)
        return starts[0] if starts else None

    def close_globally(
        self, seen: MapView, query: Query, keyframe: Keyframe, start: Transform | None
    ) -> Closure | LoopCandidate | Keyframe:
        """Section 6. If it is the keyframe that has drifted off the map, it gives that, mended."""
        pose = seen.map_from_camera
        sources, born_s = seen.active.grid(pose), float(np.median(keyframe.anchors.times_s))

        def destinations_at(corrected: Transform) -> TimedPoints:
            """Equation 25, refused when the map is already there."""
            moved = transform_points(corrected @ inverse(pose), sources.positions)
            destinations = TimedPoints(moved, np.full(len(sources), born_s))
            if shift_m(sources, destinations) < _LEFT_TO_LOCAL_M:
                raise RefusedError("not_needed")
            return destinations

        if start is not None:  # spares most revisits the dense alignment
            destinations_at(keyframe.map_from_camera @ inverse(start))
        corrected = self._recogniser.verify(query, keyframe, start).map_from_camera
        destinations = destinations_at(corrected)
        self._check_drift(seen, corrected, keyframe.clock_s)
        if not isinstance(seen.structure, Deformable):
            return LoopCandidate(seen.revision, born_s, corrected @ inverse(pose))
        if sources.times_s.min() <= keyframe.anchors.times_s.max():
            # Surfels as old as the keyframe's are active here, so there is no gap to close, and
            # a deformation would shear the young surfels off the old ones among them.
            mended = pose @ inverse(corrected) @ keyframe.map_from_camera
            return replace(keyframe, map_from_camera=mended, anchors=seen.active.anchors(pose))
        # It keeps no relative constraints: the local closure that follows makes more precise ones.
        pairs = spread(sources, _CONSTRAINTS), spread(destinations, _CONSTRAINTS)
        deformation = self._deformation(seen, seen.structure.nodes, *pairs)
        where = seen.revision, seen.pose, corrected
        return Closure(*where, deformation, ClosureKind.GLOBAL, keyframe.clock_s)

    def _deformation(
        self, seen: MapView, nodes: TimedPoints, sources: TimedPoints, destinations: TimedPoints
    ) -> Deformation:
        kept = self._memory.constraints
        return find_deformation(nodes, sources, destinations, kept, self._config, seen.sessions)

    def _check_drift(self, seen: MapView, corrected: Transform, since_s: float) -> None:
        """Refuse a correction that is more than tracking could have drifted: a look-alike place."""
        path_m = seen.travelled_m - self._memory.database.travelled_m(since_s)
        allowed = self._config.max_drift * path_m
        distance_m, angle_deg = separation(seen.map_from_camera, corrected)
        # Per metre of path, a drift of 1% goes with about 0.2 degrees.
        if distance_m > _FREE_DRIFT_M + allowed or angle_deg > _FREE_DRIFT_DEG + 20 * allowed:
            raise RefusedError("drift")
