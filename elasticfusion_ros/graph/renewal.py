"""Which keyframes a place still needs, when it has been visited again and may have changed."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.features import match
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.graph.edge import EdgeKind, seen_from, slack_m
from elasticfusion_ros.graph.free_space import differ
from elasticfusion_ros.graph.keyframe import VISIT_S, Keyframe
from elasticfusion_ros.graph.nearness import NEAR_M, keyframe_distances
from elasticfusion_ros.graph.pose_graph import PoseGraph, Records

Indices = NDArray[np.intp]
_COVERS, _REPLACES = 1.5, 1.0  # in spacings of keyframes


def sessions_of(keyframes: list[Keyframe], frames: Records, firsts: list[int]) -> Indices:
    """A number for each keyframe's session, given the rows of the path at which sessions begin."""
    starts_s = [part.min() for part in np.split(frames["clock_s"], firsts) if len(part)]
    return np.searchsorted(starts_s, [each.clock_s for each in keyframes], side="right")


def find_heirs(keyframes: list[Keyframe], graph: PoseGraph, sessions: Indices) -> Indices:
    """For each keyframe, the one that stands for it from now on: itself, if it is still needed.

    Of two visits' views of a place the earlier stays, unless the later shows it to be out of date.
    """
    heirs, poses = np.arange(len(keyframes)), graph.poses
    clocks_s = np.array([each.clock_s for each in keyframes])
    for new, keyframe in enumerate(keyframes):
        distances = keyframe_distances(poses[:new], poses[new])
        is_earlier = (sessions[:new] != sessions[new]) | (clocks_s[:new] < clocks_s[new] - VISIT_S)
        near = np.flatnonzero(is_earlier & (distances < _COVERS) & (heirs[:new] == np.arange(new)))
        if not len(near):
            continue
        near, new_from_map = near[graph.slack_m(new)[near] < NEAR_M], inverse(poses[new])
        is_outdated = np.array(
            [_outdates(keyframe, keyframes[old], new_from_map @ poses[old]) for old in near], bool
        )
        if len(replaced := near[is_outdated & (distances[near] < _REPLACES)]):
            heirs[replaced] = new
        elif len(sound := near[~is_outdated]):
            heirs[new] = sound[distances[sound].argmin()]
    while (heirs[heirs] != heirs).any():
        heirs = heirs[heirs]
    return heirs


def _outdates(new: Keyframe, old: Keyframe, new_from_old: Transform) -> bool:
    """Whether the place has another shape now, or a look by which the old view is not known."""
    if (new.colour is None) != (old.colour is None):
        return old.colour is None
    is_richer = len(new.features.points) > len(old.features.points)
    return differ(new, old, new_from_old) or (is_richer and not match(new.features, old.features))


def inherited_edges(edges: Records, heirs: Indices, poses: Array) -> tuple[Records, Indices]:
    """The edges between the heirs, and the row that each had.

    An heir takes over an edge only to a keyframe that it has none to yet. Every visit measures a
    step with the same bias, so their sum would make the graph too stiff for the next loop.
    """
    ends = np.column_stack([edges["first"], edges["second"]])
    is_own, live = (heirs[ends] == ends).all(axis=1), ~edges["retracted"]
    donors = {frozenset(pair): pair for pair in ends[is_own & live].tolist()}
    edges, stays = edges.copy(), is_own.copy()
    heir_from_own = np.linalg.inv(poses[heirs]) @ poses
    for row in np.flatnonzero(~is_own & live):
        pair, edge = ends[row].tolist(), edges[row]
        first, second = heirs[pair].tolist()
        if first == second or donors.setdefault(frozenset((first, second)), pair) != pair:
            continue
        own_from_heir = inverse(heir_from_own[pair[1]])
        step = heir_from_own[pair[0]] @ edge["first_from_second"] @ own_from_heir
        information = seen_from(edge["information"], own_from_heir)
        if first > second:
            first, second, step = second, first, inverse(step)
            information = seen_from(information, step)
        loose_m = max(edge["slack_m"], slack_m(step))
        kind = max(edge["kind"], EdgeKind.TRACKING)  # no camera went from the one to the other
        edges[row], stays[row] = (first, second, step, information, loose_m, kind, False), True
    return edges[stays], np.flatnonzero(stays)
