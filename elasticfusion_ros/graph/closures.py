"""Which loops the graph believes: each is tried before it counts, and doubted afterwards."""

import copy
from collections import Counter
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.transforms import inverse, separation, to_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.edge import LEVER_M, Edge, EdgeKind
from elasticfusion_ros.graph.free_space import CONTRADICTS, conflict
from elasticfusion_ros.graph.loop import ClosureKind, Loop, RefusedError
from elasticfusion_ros.graph.nearness import LARGE_DEG, LARGE_M, NEAR_M
from elasticfusion_ros.graph.parting import rechain
from elasticfusion_ros.graph.pose_graph import Mask, PoseGraph, appended, as_records, is_shortcut

_AGREEING_SQUARE = 4.0  # a loop that is off by fewer squared sigmas waits for the next solution
_MAX_ADDED_COST, _USUAL_DRIFT = 80.0, 0.08  # in squared sigmas, at this `loops.max_drift`
_FITTING_SQUARE, _OUTLIER_SQUARE = 16.0, 400.0
_PROBATION_M = 25.0
_CHECKED_KEYFRAMES, _CONFLICTS_IN_A_ROW = 12, 3
_DISPUTED = 3  # how many earlier closures a new one may challenge
_SAME_LOOP_M, _SAME_LOOP_DEG, _SAME_AREA_M = 0.4, 8.0, 30.0
_PARTED_M = 0.05
_LISTED = 12


@dataclass
class Closure:
    """A line of the report."""

    id: int  # the index of its edge; -1 for a localising camera, which adds none
    kind: str
    stamp: float
    partner_stamp: float  # when the place was seen before
    correction_m: float
    correction_deg: float
    deformed: bool
    retracted: bool = False


@dataclass
class _Doubt:
    """A large closure."""

    edge: int
    until_m: float  # of travel
    support: int
    conflicts: int = 0  # in a row


class Closures:
    """It changes the atlas's graph, and says which keyframes were mapped under a false loop."""

    def __init__(self, atlas: Atlas, max_drift: float = _USUAL_DRIFT) -> None:
        self.lines: list[Closure] = []
        self.refusals = {kind: Counter[str]() for kind in ClosureKind}
        self.misled: set[int] = set()  # for the caller to fuse afresh, and clear
        self._atlas = atlas
        self._max_added_cost = _MAX_ADDED_COST * max(max_drift / _USUAL_DRIFT, 1) ** 2
        self._large: list[_Doubt] = []
        self._false: list[int] = []

    def doubted(self) -> Mask:
        """The edges that would fall with a closure that is still on probation."""
        graph, edges = self._atlas.graph, [doubt.edge for doubt in self._on_probation()]
        return graph.shortcuts_since(min(edges, default=len(graph.edges)))

    def add(self, loop: Loop) -> bool:
        """Put a loop into the graph and optimise, or count why not and change nothing."""
        try:
            return self._admit(loop)
        except RefusedError as refusal:
            self.refusals[loop.kind][str(refusal)] += 1
            return False

    def insist(self, loop: Loop) -> None:
        """Add a loop that a user asks for, even if it was retracted or seems not to be needed.

        `RefusedError` if the other edges, or free space, contradict it.
        """
        if not self._admit(loop, is_asked_for=True):
            raise RefusedError("no_match")

    def _admit(self, loop: Loop, is_asked_for: bool = False) -> bool:
        assert loop.own is not None
        measured = loop.edge()
        is_finite = np.isfinite(
            [*measured.first_from_second.flat, *measured.information.flat]
        ).all()
        if loop.own.keyframe == loop.old.keyframe or not is_finite:
            return False
        atlas, before = self._atlas, self._atlas.graph
        moved = separation(loop.own.in_map(before.poses), loop.old.in_map(before.poses))
        merges = before.maps[loop.own.keyframe] != before.maps[loop.old.keyframe]
        is_large = merges or moved[0] > LARGE_M or moved[1] > LARGE_DEG
        gap = to_twist(inverse(loop.old.in_map(before.poses)) @ loop.own.in_map(before.poses))
        moves = bool(is_large or gap @ loop.information @ gap > _AGREEING_SQUARE)
        is_coarse = measured.kind is EdgeKind.GLOBAL and not is_large and not is_asked_for
        if is_coarse and before.slack_m(measured.first)[measured.second] < NEAR_M:
            raise RefusedError("not_needed")  # the camera tracks that very surface
        if not is_large:
            graph = self._with(before, loop, moves, is_small=True)
        else:
            graph = self._with_large(before, loop) if is_asked_for else self._checked(loop)
        self._adopt(graph)
        edge = len(graph.edges) - 1
        if is_large:
            self._large.append(_Doubt(edge, atlas.travelled_m + _PROBATION_M, loop.support))
        self.record(loop, edge, moved, moves)
        return True

    def record(self, loop: Loop, edge: int, moved: tuple[float, float], deformed: bool) -> None:
        """Add a line to the report."""
        when = loop.pose.stamp, self._atlas.keyframes[loop.old.keyframe].stamp
        self.lines.append(Closure(edge, loop.kind.value, *when, *moved, deformed))

    def review(self, keyframe: int) -> bool:
        """Test a new keyframe against the closures on probation. Tells whether one fell."""
        graph = self._atlas.graph
        for doubt in self._on_probation()[::-1]:
            share = self._conflict(graph, keyframe, doubt.edge)
            if share is not None:
                doubt.conflicts = doubt.conflicts + 1 if share > CONTRADICTS else 0
            if doubt.conflicts >= _CONFLICTS_IN_A_ROW:
                self.retract(doubt.edge)
                return True
        return False

    def retract(self, edge: int) -> None:
        """Take back a closure, and all that was built on it."""
        self._false.append(edge)
        self._adopt(self._without(edge))

    def check_loop(self, edge: int) -> None:
        """`InputError` unless this is the id of a loop that stands."""
        edges = self._atlas.graph.edges
        if not 0 <= edge < len(edges) or edges["kind"][edge] <= EdgeKind.TRACKING:
            ids = np.flatnonzero((edges["kind"] > EdgeKind.TRACKING) & ~edges["retracted"]).tolist()
            listed = ", ".join(map(str, ids[-_LISTED:])) + " and earlier ones" * (
                len(ids) > _LISTED
            )
            known = f"give one of {listed}" if ids else "this map has none that could be dropped"
            raise InputError(f"There is no loop {edge}: {known}.")
        if edges["retracted"][edge]:
            raise InputError(f"Loop {edge} is retracted already: give one that still stands.")

    def drop(self, edge: int) -> list[int]:
        """Retract a loop of any age on a user's word. Gives the loops that fell with it."""
        rechain(self._atlas, edge)
        before, misled = self._atlas.graph.edges["retracted"], set(self.misled)
        self.retract(edge)
        graph = self._atlas.graph
        fallen = graph.edges["retracted"] & ~before
        self.misled = misled | self._mapped_under(fallen)
        others = np.flatnonzero(fallen & (graph.edges["kind"] > EdgeKind.TRACKING)).tolist()
        return [each for each in others if each != edge]

    def _mapped_under(self, fallen: Mask) -> set[int]:
        """The keyframes round those that were tracked against a surface that has now left them."""
        graph = self._atlas.graph
        tracked = graph.edges[fallen & (graph.edges["kind"] == EdgeKind.TRACKING)]
        first, second = tracked["first"], tracked["second"]
        gaps = graph.poses[first] @ tracked["first_from_second"] - graph.poses[second]
        is_off = np.linalg.norm(gaps @ (0, 0, LEVER_M, 1), axis=1) > _PARTED_M
        is_off |= graph.maps[first] != graph.maps[second]
        if not len(ends := np.unique([first[is_off], second[is_off]])):
            return set()
        return set(np.flatnonzero(graph.slack_m(ends).min(axis=0) < NEAR_M).tolist())

    def _on_probation(self) -> list[_Doubt]:
        return [doubt for doubt in self._large if self._atlas.travelled_m < doubt.until_m]

    def _checked(self, loop: Loop) -> PoseGraph:
        """The graph with a large loop. It may displace an earlier one that has less support."""
        edges = self._atlas.graph.edges
        is_loaded = np.maximum(edges["first"], edges["second"]) < self._atlas.loaded_keyframes
        earlier = is_loaded & edges["retracted"] & (edges["kind"] > EdgeKind.TRACKING)
        if any(self._repeats(loop, edge) for edge in {*self._false, *np.flatnonzero(earlier)}):
            raise RefusedError("retracted")
        try:
            return self._with_large(self._atlas.graph, loop)
        except RefusedError:
            for doubt in self._large[::-1][:_DISPUTED]:
                if self._support(self._family(doubt.edge)) < loop.support:
                    try:
                        graph = self._with_large(self._without(doubt.edge), loop)
                    except RefusedError:
                        continue
                    self._false.append(doubt.edge)
                    return graph
            raise

    def _with_large(self, graph: PoseGraph, loop: Loop) -> PoseGraph:
        """A copy with a large loop, which must have more support than all that it overthrows."""
        # A merge is never displaced: any loop would fit once the two maps had come apart.
        if len(np.unique(graph.maps)) > len(np.unique(self._atlas.graph.maps)):
            raise RefusedError("strain")
        trial, before = self._with(graph, loop), self._atlas.graph.edges["retracted"]
        splits = (trial.maps != trial.maps[self._atlas.graph.maps]).any()
        if splits or self._support(trial.edges["retracted"][:-1] & ~before) >= loop.support:
            raise RefusedError("strain")
        return self._clear_of_conflict(trial)

    def _support(self, edges: Mask) -> int:
        """How many views speak for the loops among these edges."""
        views = (self._atlas.graph.edges["kind"] > EdgeKind.TRACKING).astype(int)
        views[[doubt.edge for doubt in self._large]] = [doubt.support for doubt in self._large]
        return int(views[edges].sum())

    def _with(
        self, graph: PoseGraph, loop: Loop, solve: bool = True, is_small: bool = False
    ) -> PoseGraph:
        """A copy with the loop's edge, or `RefusedError` if the other edges cannot bear that."""
        atlas, edge, trial = self._atlas, loop.edge(), copy.copy(graph)
        edges = appended(graph.edges, as_records([edge]))
        # A pair has one edge of a kind, or a camera that stands still would add them for ever.
        same = [edges[name][:-1] == edges[name][-1] for name in ("first", "second", "kind")]
        if (earlier := np.all(same, axis=0) & ~graph.edges["retracted"]).any() and (
            edges["slack_m"][-1] > edges["slack_m"][:-1][earlier].min() / 2
        ):
            raise RefusedError("not_needed")
        trial.set_edges(edges)
        first_map, second_map = graph.maps[[edge.first, edge.second]]
        if first_map != second_map:  # the home map keeps its frame, and else the older one
            move = (
                graph.poses[edge.first] @ edge.first_from_second @ inverse(graph.poses[edge.second])
            )
            stays = min(first_map, second_map, key=lambda each: (each != atlas.home, each))
            moving = graph.maps == (second_map if stays == first_map else first_map)
            trial.poses = graph.poses.copy()
            trial.poses[moving] = (move if stays == first_map else inverse(move)) @ graph.poses[
                moving
            ]
        elif solve:
            free = _movable(graph, edge) if is_small else None
            # A robust loss would let a false loop buy its way in, by breaking one true one.
            before, used = atlas.solve(graph, edge.first, steps=False, free=free)
            firm = np.arange(len(edges)) == len(edges) - 1
            firm[used] = before.squares < _FITTING_SQUARE
            cost = before.cost + before.forgiven[firm[used]].sum()
            solution, used = atlas.solve(trial, edge.first, firm, free=free)
            if not solution.cost - cost < self._max_added_cost:
                raise RefusedError("strain")
            trial.poses = solution.poses
            outliers = (solution.squares > _OUTLIER_SQUARE) & is_shortcut(edges)[used]
            edges["retracted"][used[outliers]] = True
            if outliers.any():  # even an outlier has pulled a little
                trial.set_edges(edges)
                trial.poses = atlas.solve(trial, edge.first, firm, free=free)[0].poses
        return trial

    def _without(self, edge: int) -> PoseGraph:
        """A copy, optimised, in which a closure and its family are retracted."""
        trial, edges = copy.copy(self._atlas.graph), self._atlas.graph.edges.copy()
        edges["retracted"] |= self._family(edge)
        trial.set_edges(edges)
        for each in np.unique(trial.maps[[edges["first"][edge], edges["second"][edge]]]):
            trial.poses = self._atlas.solve(trial, int(each))[0].poses
        return trial

    def _family(self, edge: int) -> Mask:
        """A closure, and the later edges between keyframes that only it had brought together."""
        graph = self._atlas.graph
        family = graph.shortcuts_since(edge) & ~graph.edges["retracted"]
        later, closure = graph.edges[family], graph.edges[edge]
        first, second = later["first"], later["second"]
        direct_m = graph.slack_m(first, family)[np.arange(len(later)), second]
        here, there = graph.slack_m(np.array([closure["first"], closure["second"]]), family)
        through_m = np.minimum(here[first] + there[second], here[second] + there[first])
        family[family] = through_m < direct_m
        return np.asarray(family)

    def _adopt(self, graph: PoseGraph) -> None:
        old = self._atlas.graph.edges
        fallen = graph.edges["retracted"][: len(old)] & ~old["retracted"]
        if any(fallen[doubt.edge] for doubt in self._large):
            self.misled |= {*old["first"][fallen].tolist(), *old["second"][fallen].tolist()}
            self.misled |= set(range(int(old["second"][fallen].min()), len(graph.poses)))
        self._large = [doubt for doubt in self._large if not fallen[doubt.edge]]
        for line in self.lines if fallen.any() else ():
            line.retracted |= line.id >= 0 and bool(fallen[line.id])
        self._atlas.adopt(graph)

    def _clear_of_conflict(self, graph: PoseGraph) -> PoseGraph:
        """The same graph, or `RefusedError` if its last edge folds the keyframes near it."""
        edge = len(graph.edges) - 1
        slack_m = graph.slack_m(int(graph.edges["second"][edge]), graph.shortcuts_since(edge))
        nearest = np.argsort(slack_m)[:_CHECKED_KEYFRAMES]
        shares = [self._conflict(graph, int(k), edge) for k in nearest if slack_m[k] < NEAR_M]
        verdicts = [share > CONTRADICTS for share in shares if share is not None]
        if sum(verdicts) >= min(_CONFLICTS_IN_A_ROW, len(verdicts) // 2 + 1):
            raise RefusedError("free_space")
        return graph

    def _conflict(self, graph: PoseGraph, keyframe: int, edge: int) -> float | None:
        """A keyframe's share of conflict with those that this closure has brought near it."""
        before_m = graph.slack_m(keyframe, graph.shortcuts_since(edge))
        brought = (before_m > NEAR_M) & (graph.slack_m(keyframe) < np.minimum(before_m, 2 * NEAR_M))
        keyframes = self._atlas.keyframes
        return conflict(keyframes[keyframe], graph.poses[keyframe], keyframes, graph.poses, brought)

    def _repeats(self, loop: Loop, false: int) -> bool:
        """Whether a loop says what a retracted one said."""
        assert loop.own is not None
        graph, edge = self._atlas.graph, self._atlas.graph.edges[false]
        first, second = int(edge["first"]), int(edge["second"])
        here, there = graph.slack_m(np.array([second, first]))
        move = graph.poses[first] @ edge["first_from_second"] @ inverse(graph.poses[second])
        for own, old in ((loop.own, loop.old), (loop.old, loop.own)):  # offline, either may ask
            gap_m, gap_deg = separation(move @ own.in_map(graph.poses), old.in_map(graph.poses))
            is_there = max(here[own.keyframe], there[old.keyframe]) <= _SAME_AREA_M
            if is_there and gap_m < _SAME_LOOP_M and gap_deg < _SAME_LOOP_DEG:
                return True
        return False


def _movable(graph: PoseGraph, edge: Edge) -> Mask | None:
    """The keyframes that a small loop may move: all, if it closes a long way round."""
    window = graph.window(edge.second)
    return window | graph.window(edge.first) if window[edge.first] else None
