"""Closing what rigid keyframes leave open between two passes, with a deformation graph."""

import numpy as np

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.warp import CANDIDATES
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.deformation_graph import GraphProblem
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.free_space import sample_points
from elasticfusion_ros.graph.nearness import NEAR_M

_PAIRS_PER_EDGE = 8
_CLOSED_M = 0.003


def close_seams(
    atlas: Atlas, standing: Array, nodes: TimedPoints, max_strain: float
) -> Deformation | None:
    """None if there is no gap, or the surface could not bear closing it.

    Nodes are neighbours if they follow one another on one robot's path, so times are `unfolded_s`.
    """
    edges, sources, destinations = atlas.graph.edges, [], []
    is_precise = (edges["kind"] == EdgeKind.LOCAL) & (edges["slack_m"] < NEAR_M)
    for edge in edges[is_precise & ~edges["retracted"]]:
        old, own = atlas.keyframes[edge["first"]], atlas.keyframes[edge["second"]]
        points = sample_points(own)
        points = points[:: len(points) // _PAIRS_PER_EDGE + 1]
        measured = standing[edge["first"]] @ edge["first_from_second"]
        sources.append(_placed(standing[edge["second"]], points, own.clock_s))
        destinations.append(_placed(measured, points, old.clock_s))
    pairs = (
        _unfolded(atlas, TimedPoints.joined(sources)),
        _unfolded(atlas, TimedPoints.joined(destinations)),
    )
    gap_m = np.abs(pairs[0].positions - pairs[1].positions).max(initial=0)
    if gap_m < _CLOSED_M or len(nodes) < CANDIDATES:
        return None
    segments = atlas.path.stretches["segment"][atlas.path.ownership.stretch_at(nodes.times_s)]
    order = np.argsort((nodes := _unfolded(atlas, nodes)).times_s, kind="stable")
    solution = GraphProblem(nodes[order], pairs, segments[order]).solve()
    if solution and solution.strain <= max_strain and solution.deformation.is_sound():
        return solution.deformation
    return None


def _unfolded(atlas: Atlas, points: TimedPoints) -> TimedPoints:
    return TimedPoints(points.positions, atlas.path.unfolded_s(points.times_s))


def _placed(pose: Array, points: Array, born_s: float) -> TimedPoints:
    return TimedPoints(points @ pose[:3, :3].T + pose[:3, 3], np.full(len(points), born_s))
