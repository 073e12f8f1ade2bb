"""Local and global loop closure (Whelan et al., journal version, sections 5 and 6)."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.features import match
from elasticfusion_ros.core.geometry.transforms import Transform, inverse, separation
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import (
    ClosureKind,
    Loop,
    ModelViews,
    Probe,
    Query,
    RefusedError,
    RelativePose,
    Snapshot,
    Steps,
)
from elasticfusion_ros.graph.nearness import LARGE_DEG, LARGE_M, NEAR_M, keyframe_distances
from elasticfusion_ros.loops.agreement import Agreement
from elasticfusion_ros.loops.index import KeyframeIndex
from elasticfusion_ros.loops.merging import MapMatcher
from elasticfusion_ros.loops.recognition import Recogniser, Start, coarse_shift
from elasticfusion_ros.tracking.alignment.aligner import Aligner

_BY_WORDS, _BY_FERNS, _BY_POSE, _PER_PLACE = 5, 1, 2, 2  # candidates for each probe
_PLACE_M = 1.5
_MAX_ALIGNMENTS = 3
_VOTES_KEPT = 0.4  # from one probe to the next
_LOOKALIKE = 0.45  # a fern dissimilarity
_LEFT_TO_LOCAL_M, _LEFT_TO_LOCAL_DEG = 0.06, 2.0  # a local loop mends less, and more precisely
_ONE_VIEW_M = 0.15  # a match of two keyframes is trusted with no larger correction by itself
_DISTINCT_MATCHES = 40
_OVERLAPPING = 4.0  # in spacings of keyframes
_DEG_PER_DRIFT_M = 20.0  # per metre of path, a drift of 1% goes with about 0.2 degrees
_REPEATED_MATCHES, _REPEATED_APART_M = 15, 1.5
_Candidate = tuple[int, Transform, Start, int]  # a keyframe, `camera_from_keyframe`, and matches


class LoopDetector:
    """Snapshots in, verified loops out. It only reads `keyframes`, which others append to."""

    def __init__(self, config: Config, workers: Workers, keyframes: list[Keyframe]) -> None:
        load_kernels(LoopDetector)
        self.keyframes, self._config = keyframes, config.loops
        self.closes_loops, self._made_with = config.loops.enabled, (config, workers)
        aligners = Aligner(workers, config.tracking.colour_weight), Aligner(workers, 0.0)
        self._recogniser = Recogniser(config.loops, *aligners)
        self._index, self._votes = KeyframeIndex(), np.zeros(0)
        self._agreement = Agreement(config.loops.relocalisation_views, _ONE_VIEW_M)
        self._local_agreement = Agreement(config.loops.relocalisation_views)
        self._map_matcher = MapMatcher(keyframes, self._agreement)
        self._unfinished: Steps[list[Loop]] | None = None
        self._attempts: Counter[ClosureKind] = Counter()
        self._refusals = {kind: Counter[str]() for kind in ClosureKind}

    def for_another_robot(self) -> "LoopDetector":
        """Matches agree along one path, so each robot has a detector. They share the index."""
        other = LoopDetector(*self._made_with, self.keyframes)
        other._index = self._index
        return other

    def search(self, seen: Snapshot, is_paced: bool = False) -> tuple[Loop, ...]:
        """Local first: where that fixes the pose, the search for a global loop adds nothing.

        If it `is_paced`, the long searches between maps are left to `go_on`.
        """
        loops = []
        if seen.views:
            with self._attempt(ClosureKind.LOCAL):
                loops.append(self._local_loop(seen.views, seen))
        is_fixed = any(np.linalg.matrix_rank(loop.information, 1e-3) == 6 for loop in loops)
        if seen.probe and not (is_fixed and not seen.maps.any()):
            loops += (found := self._recognise(seen.probe, seen))
            due = list(self._map_matcher.searches(seen.probe, seen))
            if due and not found:
                self._unfinished = self._between_maps(due, seen.probe.kind)
        return (*loops, *(() if is_paced else self.go_on(math.inf)))

    @property
    def is_busy(self) -> bool:
        """Whether `go_on` has more to do. No other search may start until then."""
        return self._unfinished is not None

    def go_on(self, steps: float) -> tuple[Loop, ...]:
        """Take so many steps of a few milliseconds, and give the loop if that was the end."""
        try:
            while self._unfinished and steps > 0:
                steps -= 1
                next(self._unfinished)
        except StopIteration as end:
            self._unfinished = None
            return tuple(end.value)
        return ()

    @property
    def sees_repeats(self) -> bool:
        """Whether the building has been seen to repeat itself."""
        return self._agreement.sees_repeats

    def counts(self) -> dict[str, dict[str, Any]]:
        """For each kind of closure, the attempts and the refusals by reason."""
        return {
            kind.value: {"attempts": self._attempts[kind], "refused": dict(self._refusals[kind])}
            for kind in ClosureKind
        }

    @contextmanager
    def _attempt(self, kind: ClosureKind) -> Iterator[None]:
        self._attempts[kind] += 1
        try:
            yield
        except RefusedError as refusal:
            self._refusals[kind][str(refusal)] += 1

    def _between_maps(self, searches: list[Steps[Loop]], kind: ClosureKind) -> Steps[list[Loop]]:
        for search in searches:
            with self._attempt(kind):
                return [(yield from search)]
        return []

    def _local_loop(self, views: ModelViews, seen: Snapshot) -> Loop:
        """Section 5: register the active prediction to the inactive one beneath it."""
        query, start = views.query, coarse_shift(views.inactive, views.active)
        self._local_agreement.next_query(query, seen)
        found = self._recogniser.register(views.inactive, views.active, start, Start.GRAPH)
        old = RelativePose(views.old.keyframe, views.old.keyframe_from_camera @ found.old_from_new)
        loop = Loop(query.pose, old, query.own, found.information, ClosureKind.LOCAL)
        if self._local_agreement.is_small(old.keyframe, old.in_map(seen.poses), query, seen):
            return loop
        self._local_agreement.add(loop, found.looks_alike, seen)
        return self._local_agreement.verdict(query, seen)

    def _recognise(self, probe: Probe, seen: Snapshot) -> list[Loop]:
        """Section 6: recognise an old keyframe, after a drift that is beyond a local loop."""
        query = probe.query
        self._index.catch_up(self.keyframes)
        self._agreement.next_query(query, seen)
        starts = self._starts(probe, seen)
        self._agreement.lookalikes += self._has_lookalike(starts, query, seen)
        if not starts and query.own and not seen.maps.any():
            return []
        kind = ClosureKind.GLOBAL if starts and _is_own(starts[0][0], query, seen) else probe.kind
        with self._attempt(kind):
            return [self._verified(starts, probe, seen)]
        return []

    def _verified(self, starts: list[_Candidate], probe: Probe, seen: Snapshot) -> Loop:
        query, refusal, view = probe.query, RefusedError("no_match"), probe.keyframe.view()
        found: list[tuple[int, Transform]] = []
        for index, guess, start, matches in starts:
            camera = seen.poses[index] @ inverse(guess)
            known = (
                separation(camera, c)[0] < LARGE_M for k, c in found if seen.share_map(k, index)
            )
            if any(known) or len(found) >= _MAX_ALIGNMENTS:
                continue
            try:
                self._check_reach(index, camera, query, seen)
                fit = self._recogniser.register(self.keyframes[index].view(), view, guess, start)
            except RefusedError as error:
                refusal = error
                continue
            old = RelativePose(index, fit.old_from_new)
            kind = ClosureKind.GLOBAL if _is_own(index, query, seen) else probe.kind
            loop = Loop(query.pose, old, query.own, fit.information, kind)
            if self._agreement.is_small(index, old.in_map(seen.poses), query, seen):
                if fit.looks_alike or start is Start.FEATURES:
                    return loop
                refusal = RefusedError("colour")
                continue
            is_rich = matches >= _DISTINCT_MATCHES or start is Start.LIKENESS
            self._agreement.add(loop, is_rich and fit.looks_alike, seen)
            found.append((index, old.in_map(seen.poses)))
        if not found:
            raise refusal
        return self._agreement.verdict(query, seen)

    def _starts(self, probe: Probe, seen: Snapshot) -> list[_Candidate]:
        """The keyframes worth aligning with, best first."""
        starts: list[_Candidate] = []
        count, query, keyframe = len(seen.poses), probe.query, probe.keyframe
        allowed = seen.slack_m > NEAR_M
        if not self.closes_loops and query.own:
            allowed &= seen.maps != seen.maps[query.own.keyframe]
        if not allowed.any():
            return starts
        earlier = np.pad(self._votes, (0, max(count - len(self._votes), 0)))[:count]
        self._votes = self._index.votes(keyframe)[:count] + _VOTES_KEPT * earlier
        unlike = np.where(allowed, self._index.dissimilarities(keyframe)[:count], np.inf)
        candidates = [
            *_by_pose(query, seen, allowed),
            *_spread(np.where(allowed, self._votes, 0), seen),
            *np.argsort(unlike, kind="stable")[:_BY_FERNS].tolist(),
        ]
        for index in dict.fromkeys(candidates):
            if found := match(keyframe.features, self.keyframes[index].features):
                starts.append((index, found[0], Start.FEATURES, found[1]))
        starts.sort(key=lambda start: -start[3])
        if not starts and unlike.min() < _LOOKALIKE:
            starts.append((int(unlike.argmin()), np.eye(4), Start.LIKENESS, 0))
        for each in self._agreement.hypotheses:
            camera = each.camera(query.pose, seen.poses)
            among = allowed & (seen.maps == seen.maps[each.loop.old.keyframe])
            for index in _nearest(seen, camera, among, 1):
                starts.append((index, inverse(camera) @ seen.poses[index], Start.AGREEMENT, 0))
        return starts

    def _has_lookalike(self, starts: list[_Candidate], query: Query, seen: Snapshot) -> bool:
        """Whether features put the camera in two places of one map, or beyond its drift."""
        places = [
            (index, seen.poses[index] @ inverse(guess))
            for index, guess, _, matches in starts
            if matches >= _REPEATED_MATCHES
        ]
        return any(self._is_beyond_drift(*place, query, seen) for place in places) or any(
            seen.share_map(a, b) and separation(here, there)[0] > _REPEATED_APART_M
            for (a, here), (b, there) in itertools.combinations(places, 2)
        )

    def _is_beyond_drift(
        self, keyframe: int, camera: Transform, query: Query, seen: Snapshot
    ) -> bool:
        if not (query.own and _is_own(keyframe, query, seen)):
            return False
        allowed_m = self._config.max_drift * seen.slack_m[keyframe]
        gap_m, gap_deg = separation(query.own.in_map(seen.poses), camera)
        return bool(
            gap_m > LARGE_M + allowed_m or gap_deg > LARGE_DEG + _DEG_PER_DRIFT_M * allowed_m
        )

    def _check_reach(self, keyframe: int, camera: Transform, query: Query, seen: Snapshot) -> None:
        """Refuse a pose that is known already, beyond tracking's drift, or against a hint."""
        if query.own and _is_own(keyframe, query, seen):
            gap_m, gap_deg = separation(query.own.in_map(seen.poses), camera)
            if gap_m < _LEFT_TO_LOCAL_M and gap_deg < _LEFT_TO_LOCAL_DEG:
                raise RefusedError("not_needed")
            if self._is_beyond_drift(keyframe, camera, query, seen):
                raise RefusedError("drift")
        elif query.hint and not query.hint.allows(keyframe, camera, query.pose, seen):
            raise RefusedError("no_match")


def _is_own(keyframe: int, query: Query, seen: Snapshot) -> bool:
    """Whether a keyframe is of the map that the camera is in."""
    return query.own is not None and seen.share_map(keyframe, query.own.keyframe)


def _by_pose(query: Query, seen: Snapshot, allowed: np.ndarray) -> Iterator[int]:
    """The keyframes near where the camera is, where it is expected, and where it was lost."""
    if query.own:
        among = allowed & (seen.maps == seen.maps[query.own.keyframe])
        yield from _nearest(seen, query.own.in_map(seen.poses), among, _BY_POSE)
    if expected := query.hint or query.strayed:
        since = inverse(expected.odom_from_camera) @ query.pose.odom_from_camera
        among = allowed & (seen.maps == seen.maps[expected.where.keyframe])
        yield from _nearest(
            seen, expected.where.in_map(seen.poses) @ since, among, _BY_POSE, np.inf
        )
    yield from (gap.before.keyframe for gap in seen.breaks[-1:] if allowed[gap.before.keyframe])


def _nearest(
    seen: Snapshot, camera: Transform, among: np.ndarray, count: int, within: float = _OVERLAPPING
) -> list[int]:
    distances = np.where(among, keyframe_distances(seen.poses, camera), np.inf)
    return [int(i) for i in np.argsort(distances)[:count] if distances[i] < within]


def _spread(votes: np.ndarray, seen: Snapshot) -> list[int]:
    """The keyframes with most votes, but few of one place, so that a rival place is heard too."""
    chosen: list[int] = []
    for index in np.argsort(-votes, kind="stable")[: 10 * _BY_WORDS].tolist():
        gaps_m = np.linalg.norm(seen.poses[chosen, :3, 3] - seen.poses[index, :3, 3], axis=1)
        beside = (gaps_m < _PLACE_M) & (seen.maps[chosen] == seen.maps[index])
        if votes[index] > 0 and beside.sum() < _PER_PLACE and len(chosen) < _BY_WORDS:
            chosen.append(index)
    return chosen
