"""Waiting until matches agree: one view of a door cannot tell it from the next door."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, separation
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.loop import Loop, Query, RefusedError, Snapshot
from elasticfusion_ros.graph.nearness import LARGE_DEG, LARGE_M

_AGREE_M, _AGREE_DEG, _AGREE_SHARE = 0.1, 4.0, 0.05  # and a share of the way between two matches
_RIVAL_M = 0.8
_FORGOTTEN_QUERIES, _FRESH_QUERIES = 12, 3
_JUST_STARTED_M = 1.0
_STAYED_M = 2.0  # a camera that is found so near where it was lost has hardly moved
_LIKELY_M, _LIKELY_SHARE = 1.0, 0.5  # from where it would have coasted to, and of the way there
_ELSEWHERE_M = 1.0  # a lesser correction cannot be to another door or corridor
# How far the camera must go with matches agreeing. A turn of 30 degrees counts as a metre.
_SHORT_M, _MIDDLE_M, _LONG_M, _LONGEST_M, _DEG_PER_M = 0.7, 1.5, 3.0, 8.0, 30.0
_PAST_A_TWIN_M = 13.0  # in a straight line
_REPEATS = 3  # so many views with a look-alike show that a building repeats itself


class _Reach(IntEnum):
    """How well a place fits the one where the camera was lost."""

    BEYOND = 0  # it cannot have gone so far
    UNKNOWN = 1  # it was not lost in that map
    POSSIBLE = 2
    LIKELY = 3  # it has gone on as it went
    STAYED = 4  # it was slow, and is near where it was


@dataclass
class Hypothesis:
    """Matches that put the camera in one place."""

    first: OdometryPose
    loop: Loop  # the latest
    is_distinct: bool  # whether any of them was rich in detail
    span_m: float = 0.0  # how far the camera has gone and turned between the first and the latest
    chord_m: float = 0.0  # the same without turns
    idle: int = 0  # queries since the latest

    def camera(self, pose: OdometryPose, poses: Array) -> Transform:
        """Where it puts the camera at a later pose of odometry."""
        since = inverse(self.loop.pose.odom_from_camera) @ pose.odom_from_camera
        return self.loop.old.in_map(poses) @ since


class Agreement:
    """The places where the camera may be."""

    def __init__(self, views_to_confirm: int, small_m: float = LARGE_M) -> None:
        """A correction of less than `small_m` needs no agreement."""
        self._small_m = small_m
        self.hypotheses: list[Hypothesis] = []
        self.lookalikes = 0  # views that have matched a place where they cannot have been taken
        self._views_to_confirm = views_to_confirm

    @property
    def sees_repeats(self) -> bool:
        """Whether the building has been seen to repeat itself."""
        return self.lookalikes >= _REPEATS

    def just_agreed(self) -> list[Loop]:
        """The places on which enough views agree since the latest query, however near together."""
        enough = (each for each in self.hypotheses if each.loop.support == self._views_to_confirm)
        return [each.loop for each in enough if not each.idle]

    def next_query(self, query: Query, seen: Snapshot) -> None:
        """Forget what is stale, and what the graph has come to hold."""
        for each in self.hypotheses:
            each.idle += 1
        self.hypotheses = [
            each
            for each in self.hypotheses
            if each.loop.pose.segment == query.pose.segment
            and each.idle < _FORGOTTEN_QUERIES
            and not self.is_small(
                each.loop.old.keyframe, each.camera(query.pose, seen.poses), query, seen
            )
        ]

    def is_small(self, keyframe: int, camera: Transform, query: Query, seen: Snapshot) -> bool:
        """Whether a pose in a keyframe's map is too near the camera's own to be another place."""
        if query.own is None or not seen.share_map(keyframe, query.own.keyframe):
            return False
        gap_m, gap_deg = separation(query.own.in_map(seen.poses), camera)
        return gap_m < self._small_m and gap_deg < LARGE_DEG * self._small_m / LARGE_M

    def add(self, loop: Loop, is_distinct: bool, seen: Snapshot) -> None:
        """Take in a verified match."""
        for each in self.hypotheses:
            if self.agrees(each, loop, seen):
                if each.idle:
                    gone = separation(each.first.odom_from_camera, loop.pose.odom_from_camera)
                    each.span_m = max(each.span_m, gone[0] + gone[1] / _DEG_PER_M)
                    each.chord_m = max(each.chord_m, gone[0])
                    each.loop, each.idle = replace(loop, support=each.loop.support + 1), 0
                each.is_distinct |= is_distinct
                return
        self.hypotheses.append(Hypothesis(loop.pose, loop, is_distinct))

    @staticmethod
    def agrees(each: Hypothesis, loop: Loop, seen: Snapshot) -> bool:
        """Whether a match is the one that a hypothesis expects."""
        way_m = separation(each.loop.pose.odom_from_camera, loop.pose.odom_from_camera)[0]
        gap_m, gap_deg = separation(each.camera(loop.pose, seen.poses), loop.old.in_map(seen.poses))
        # A match that is coarse, or leaves a direction free, is allowed up to twice as much.
        vague_m = min(_AGREE_M, np.linalg.eigvalsh(loop.information)[0].clip(1) ** -0.5)
        is_near = gap_m < _AGREE_M + vague_m + _AGREE_SHARE * way_m and gap_deg < _AGREE_DEG
        return bool(is_near) and seen.share_map(loop.old.keyframe, each.loop.old.keyframe)

    def verdict(self, query: Query, seen: Snapshot) -> Loop:
        """The loop that has just been confirmed, or `RefusedError`."""
        fresh = (each for each in self.hypotheses if not each.idle)
        confirmed = [each for each in fresh if self._is_confirmed(each, query, seen)]
        if not confirmed:
            raise RefusedError("unconfirmed")
        best = max(confirmed, key=lambda each: each.loop.support)
        camera = best.camera(query.pose, seen.poses)
        reach = _reach(best.loop.old.keyframe, camera, query, seen)
        for rival in self.hypotheses:
            its_key, its_camera = rival.loop.old.keyframe, rival.camera(query.pose, seen.poses)
            if (
                rival.idle < _FRESH_QUERIES
                and 3 * rival.loop.support > best.loop.support
                and seen.share_map(its_key, best.loop.old.keyframe)
                and separation(camera, its_camera)[0] > _RIVAL_M
                and _reach(its_key, its_camera, query, seen) >= min(_Reach.UNKNOWN, reach)
            ):
                raise RefusedError("ambiguous")
        return best.loop

    def _is_confirmed(self, each: Hypothesis, query: Query, seen: Snapshot) -> bool:
        """The less that is known of the camera's place, the longer matches must agree."""
        if each.loop.support < self._views_to_confirm:
            return False
        keyframe, camera = each.loop.old.keyframe, each.camera(query.pose, seen.poses)
        repeats = self.sees_repeats
        if query.own and seen.share_map(keyframe, query.own.keyframe):
            is_far = separation(query.own.in_map(seen.poses), camera)[0] > _ELSEWHERE_M
            return each.span_m >= (_LONG_M if is_far and repeats else _SHORT_M)
        if query.hint and query.hint.allows(keyframe, camera, query.pose, seen):
            return True
        reach = _reach(keyframe, camera, query, seen)
        if reach is _Reach.STAYED and each.is_distinct and not repeats:
            return True
        if reach >= _Reach.LIKELY:
            return each.span_m >= (_LONG_M if repeats else _MIDDLE_M)
        if reach is _Reach.UNKNOWN and query.is_first and query.travelled_m < _JUST_STARTED_M:
            return True  # a robot has started in a loaded map, and waits for its pose
        if repeats:
            return each.chord_m >= _PAST_A_TWIN_M
        # The larger a map, the longer the stretch that may have a twin.
        extent_m = np.ptp(seen.poses[seen.maps == seen.maps[keyframe], :3, 3], axis=0).max()
        return bool(each.span_m >= np.clip(extent_m, _MIDDLE_M, _LONGEST_M))


def _reach(keyframe: int, camera: Transform, query: Query, seen: Snapshot) -> _Reach:
    """How a pose in a keyframe's map fits the breaks between that map and the camera's own."""
    if query.own is None:
        if query.strayed is None or not seen.share_map(keyframe, query.strayed.where.keyframe):
            return _Reach.UNKNOWN
        miss_m = query.strayed.miss_m(camera, query.pose, seen)
        return _grade(miss_m, query.strayed.radius_m, np.inf, 0)
    move, grades = camera @ inverse(query.own.in_map(seen.poses)), []
    maps = {seen.maps[keyframe], seen.maps[query.own.keyframe]}
    for gap in seen.breaks:
        if {seen.maps[gap.before.keyframe], seen.maps[gap.after]} == maps:
            into_old = move if seen.share_map(gap.after, query.own.keyframe) else inverse(move)
            shift = (inverse(gap.before.in_map(seen.poses)) @ into_old @ seen.poses[gap.after])[
                :3, 3
            ]
            jump_m, miss_m, way_m = np.linalg.norm(
                [shift, shift - gap.coasting, gap.coasting], axis=1
            )
            grades.append(_grade(jump_m, gap.radius_m, miss_m, way_m))
    return min(grades, default=_Reach.UNKNOWN)


def _grade(jump_m: float, radius_m: float, miss_m: float, way_m: float) -> _Reach:
    if jump_m > radius_m:
        return _Reach.BEYOND
    if jump_m < _STAYED_M and way_m < _LIKELY_M:
        return _Reach.STAYED
    return _Reach.LIKELY if miss_m < _LIKELY_M + _LIKELY_SHARE * way_m else _Reach.POSSIBLE
