"""The keyframes' poses and all that was measured of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.state import State, checked_poses, checked_records, require
from elasticfusion_ros.graph.edge import Edge, EdgeKind, slack_m

EDGE = np.dtype(
    [
        ("first", "i4"),
        ("second", "i4"),
        ("first_from_second", "f8", (4, 4)),
        ("information", "f8", (6, 6)),
        ("slack_m", "f8"),
        ("kind", "u1"),
        ("retracted", "?"),
    ]
)
# What ties one keyframe to the vertical, the floor or the walls.
# A weight is one over a standard deviation, or 0.
PRIOR = np.dtype(
    [
        ("keyframe", "i4"),
        ("up", "f8", 3),  # in the camera's frame
        ("up_weight", "f8"),
        ("height_m", "f8"),  # of the camera above the floor
        ("height_weight", "f8"),
        ("wall", "f8", 3),  # a normal of the main walls, in the camera's frame
        ("wall_weight", "f8"),
    ]
)
Records = NDArray[Any]
Mask = NDArray[np.bool_]


class PoseGraph:
    """Keyframes that edges connect form a map, and have their poses in that map's frame.

    Nothing is removed, so an index names a keyframe or an edge for good.
    """

    def __init__(self) -> None:
        self.poses: Array = np.zeros((0, 4, 4))  # replaced, never changed in place
        self.edges: Records = np.zeros(0, EDGE)
        self.priors: Records = np.zeros(0, PRIOR)
        self.maps = np.zeros(0, np.intp)  # for each keyframe, the first keyframe of its map
        self._slack: tuple[object, Records, Array] | None = None  # the last question, and answer

    def add_keyframe(self, map_from_camera: Transform, edges: list[Edge]) -> None:
        """The edges come from one earlier keyframe. With none, it starts a map."""
        self.maps = np.append(self.maps, self.maps[edges[0].first] if edges else len(self.poses))
        self.poses = np.concatenate([self.poses, [map_from_camera]])
        if edges:
            self.edges = np.append(self.edges, as_records(edges))

    def set_edges(self, edges: Records) -> None:
        """After edges were added or retracted, which may merge or split maps."""
        self.edges = edges
        labels = connected_components(self._adjacency(~edges["retracted"]), directed=False)[1]
        self.maps = np.unique(labels, return_index=True)[1][labels]

    def slack_m(self, sources: int | NDArray[Any], without: Mask | None = None) -> Array:
        """The least slack on a way to each keyframe; infinite for those of other maps."""
        used = ~self.edges["retracted"] if without is None else ~(self.edges["retracted"] | without)
        # Every fused frame asks, and the answer changes only with a keyframe or an edge.
        asked = np.shape(sources), np.asarray(sources).tobytes(), used.tobytes(), len(self.poses)
        if not (self._slack and self._slack[0] == asked and self._slack[1] is self.edges):
            found = dijkstra(self._adjacency(used), directed=False, indices=sources)
            self._slack = asked, self.edges, np.asarray(found)
        return self._slack[2].copy()

    def shortcuts_since(self, edge: int) -> Mask:
        """The edges from this one on that are no part of the chain of odometry."""
        return np.asarray((np.arange(len(self.edges)) >= edge) & is_shortcut(self.edges))

    def _adjacency(self, used: Mask) -> sparse.csr_matrix:
        """Parallel edges stay separate entries, so that the shortest counts and not their sum."""
        first, second, slack = (self.edges[name][used] for name in ("first", "second", "slack_m"))
        order, count = np.argsort(first, kind="stable"), len(self.poses)
        starts = np.searchsorted(first[order], np.arange(count + 1))
        return sparse.csr_matrix((slack[order], second[order], starts), (count, count))

    def state(self) -> State:
        """A copy of everything."""
        return {"poses": self.poses, "edges": self.edges.copy(), "priors": self.priors.copy()}

    def restore(self, state: State, keyframes: int) -> None:
        """The inverse of `state`. `InputError` if that is malformed."""
        self.poses = checked_poses(state, "poses", keyframes)
        edges = checked_records(state, "edges", EDGE)
        self.priors = checked_records(state, "priors", PRIOR)
        ends = np.concatenate([edges["first"], edges["second"], self.priors["keyframe"]])
        require(((ends >= 0) & (ends < keyframes)).all(), "edges")
        require((edges["slack_m"] > 0).all() and (edges["kind"] <= max(EdgeKind)).all(), "edges")
        self.set_edges(edges)


def is_shortcut(edges: Records) -> Mask:
    """Whether each edge was found by looking at the map, and so might be wrong."""
    return np.asarray(edges["kind"] >= EdgeKind.TRACKING)


def as_records(edges: list[Edge]) -> Records:
    """For edges between the same two keyframes, which hold them together jointly."""
    slack = edges[0].slack_m or slack_m(
        edges[0].first_from_second, np.sum([edge.information for edge in edges], axis=0)
    )
    rows = [
        (e.first, e.second, e.first_from_second, e.information, slack, e.kind, False) for e in edges
    ]
    return np.array(rows, EDGE)
