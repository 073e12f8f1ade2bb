"""The searches that only make sense between two maps, and when each is worth its cost."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from elasticfusion_ros.core.geometry.transforms import inverse, separation
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import (
    Break,
    Loop,
    Probe,
    RefusedError,
    RelativePose,
    Snapshot,
    Steps,
)
from elasticfusion_ros.loops.agreement import Agreement
from elasticfusion_ros.loops.gap import cross_gap
from elasticfusion_ros.loops.plans import Plan, match_plans, shared_floor_m2

_GAP_KEYFRAMES = 3, 5  # a gap is tried when the map after it has grown to each of these sizes
_GAP_INFORMATION = information_of(spherical(0.04, 0.008))
_PLAN_KEYFRAMES, _MIN_PLAN_KEYFRAMES = 20, 10
_PLAN_REACH_M = 20.0
_PLAN_EVERY, _PLAN_EVERY_IF_HOPEFUL = 8, 3  # keyframes
_PLAN_INFORMATION = information_of(spherical(0.07, 0.015))
_MAPS_AT_ONCE = 3
_PAST_A_TWIN_M2 = 60.0  # more floor than two like rooms or corridors have, with the ways in
_IN_SIGHT_M, _MIN_OVERLAID_KEYFRAMES, _MAX_AWAITED = 6.0, 30, 3


class MapMatcher:
    """It looks for the camera's map in the others by more than one view."""

    def __init__(self, keyframes: list[Keyframe], agreement: Agreement) -> None:
        self._keyframes, self._agreement = keyframes, agreement
        self._gaps_tried: Counter[int] = Counter()  # by the first keyframe after each
        self._plans: dict[bytes, Plan] = {}  # by the poses that each was drawn with
        self._planned, self._wait = 0, _PLAN_EVERY
        self._awaited: list[Loop] = []  # merges that nothing speaks against, but too little for
        self._overlaid = 0

    def searches(self, probe: Probe, seen: Snapshot) -> Iterator[Steps[Loop]]:
        """Those that are due. Each gives a loop, or raises `RefusedError`."""
        own = probe.query.own
        self._awaited = [each for each in self._awaited if _is_merge(each, seen)]
        if own is None or not seen.maps.any():
            return
        if seen.breaks:
            gap = seen.breaks[-1]
            size = np.count_nonzero(seen.maps == gap.after)
            reached = int(np.searchsorted(_GAP_KEYFRAMES, size, side="right"))
            if reached > self._gaps_tried[gap.after]:
                self._gaps_tried[gap.after] = reached
                yield self._across_gap(gap, probe, seen)
        due = self._agreement.just_agreed()
        if len(seen.maps) >= self._overlaid + _PLAN_EVERY:
            due, self._overlaid = due + self._awaited, len(seen.maps)
        yield from (self._by_overlay(each, seen) for each in due if _is_merge(each, seen))
        recent = self._usable(own.keyframe, seen)
        # In a fleet, other robots' keyframes come between, and are far away in the graph.
        recent = recent[seen.slack_m[recent] < _PLAN_REACH_M][-_PLAN_KEYFRAMES:]
        if len(recent) >= _MIN_PLAN_KEYFRAMES and len(seen.maps) >= self._planned + self._wait:
            self._planned = len(seen.maps)
            yield self._by_plan(recent, own, probe, seen)

    def _across_gap(self, gap: Break, probe: Probe, seen: Snapshot) -> Steps[Loop]:
        """Merge a young map with the one in which the camera was lost."""
        new = np.flatnonzero(seen.maps == gap.after)[: _GAP_KEYFRAMES[-1] : 2]
        last, keyframes = gap.before.keyframe, self._keyframes
        views = keyframes[last], seen.poses[last], [keyframes[i] for i in new], seen.poses[new]
        is_level = bool(seen.levelled[[last, gap.after]].all())
        old = RelativePose(last, (yield from cross_gap(*views, is_level)))
        if separation(old.in_map(seen.poses), gap.before.in_map(seen.poses))[0] > gap.radius_m:
            raise RefusedError("drift")
        own = RelativePose(gap.after, np.eye(4))
        return Loop(probe.query.pose, old, own, _GAP_INFORMATION, probe.kind, len(new))

    def _by_overlay(self, loop: Loop, seen: Snapshot) -> Steps[Loop]:
        """Believe a merge that both maps bear out, wherever they overlap under it.

        That needs no long run of matches, which a robot that explores seldom gives.
        """
        assert loop.own
        self._awaited = [each for each in self._awaited if each is not loop]
        old, new = (self._usable(each.keyframe, seen) for each in (loop.old, loop.own))
        move = loop.old.in_map(seen.poses) @ inverse(loop.own.in_map(seen.poses))
        old_poses, new_poses = seen.poses[old], move @ seen.poses[new]
        sides = (
            (old, old_poses, _in_sight(old_poses, new_poses)),
            (new, new_poses, _in_sight(new_poses, old_poses)),
        )
        if min(np.count_nonzero(near) for *_, near in sides) >= _MIN_OVERLAID_KEYFRAMES:
            every = np.concatenate([poses[near] for _, poses, near in sides])
            plans = []
            for members, poses, near in sides:
                keyframes = [self._keyframes[index] for index in members[near]]
                plans.append((yield from Plan.of(keyframes, poses[near], every)))
            if shared_floor_m2(*plans) >= _PAST_A_TWIN_M2:
                return loop
        self._awaited = [*self._awaited[1 - _MAX_AWAITED :], loop]
        raise RefusedError("unconfirmed")

    def _by_plan(
        self, recent: np.ndarray, own: RelativePose, probe: Probe, seen: Snapshot
    ) -> Steps[Loop]:
        """Match the newest keyframes with the largest of the other maps."""
        sizes = Counter(seen.maps[seen.maps != seen.maps[own.keyframe]].tolist())
        others = [self._usable(each, seen) for each, _ in sizes.most_common(_MAPS_AT_ONCE)]
        drawn = {
            seen.poses[each].tobytes(): each for each in others if len(each) >= _MIN_PLAN_KEYFRAMES
        }
        known, self._plans = self._plans, {}
        for key, members in drawn.items():
            self._plans[key] = known.get(key) or (yield from self._plan(members, seen))
        refusal, self._wait = RefusedError("no_match"), _PLAN_EVERY
        if not drawn:
            raise refusal
        new = yield from self._plan(recent, seen)
        for key, members in drawn.items():
            try:
                camera = (yield from match_plans(self._plans[key], new)) @ own.in_map(seen.poses)
            except RefusedError as error:
                refusal = error
                continue
            nearest = members[
                np.linalg.norm((seen.poses[members] - camera)[:, :3, 3], axis=1).argmin()
            ]
            old = RelativePose(int(nearest), inverse(seen.poses[nearest]) @ camera)
            loop = Loop(probe.query.pose, old, own, _PLAN_INFORMATION, probe.kind)
            self._agreement.add(loop, False, seen)
            self._wait = _PLAN_EVERY_IF_HOPEFUL
        if self._wait == _PLAN_EVERY:
            raise refusal
        return self._agreement.verdict(probe.query, seen)

    def _usable(self, keyframe: int, seen: Snapshot) -> np.ndarray:
        """The keyframes of a map that a plan can be drawn from."""
        members = np.flatnonzero((seen.maps == seen.maps[keyframe]) & seen.levelled)
        return members[[self._keyframes[index].has_colour for index in members]]

    def _plan(self, members: np.ndarray, seen: Snapshot) -> Steps[Plan]:
        return Plan.of([self._keyframes[index] for index in members], seen.poses[members])


def _in_sight(poses: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which poses have one of the others near them, seen from above."""
    from scipy.spatial import KDTree  # 30 MB, which only a merge of maps needs

    gaps_m = KDTree(others[:, :2, 3]).query(poses[:, :2, 3], distance_upper_bound=_IN_SIGHT_M)[0]
    return np.asarray(np.isfinite(gaps_m))


def _is_merge(loop: Loop, seen: Snapshot) -> bool:
    """Offline, a snapshot may end before the keyframe of an earlier query."""
    own = loop.own.keyframe if loop.own else len(seen.maps)
    return own < len(seen.maps) and not seen.share_map(own, loop.old.keyframe)
