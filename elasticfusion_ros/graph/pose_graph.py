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
_WINDOW_KEYFRAMES = 300  # about 70 m of path
_ANSWERS = 16  # a few for each robot of a fleet
Records = NDArray[Any]
Mask = NDArray[np.bool_]


class PoseGraph:
    """Keyframes that edges connect form a map, and have their poses in that map's frame.

    Nothing is removed, so an index names a keyframe or an edge for good.
    """

    def __init__(self) -> None:
        self.poses: Array = np.zeros((0, 4, 4))  # replaced, never changed in place
        self.edges: Records = np.zeros(0, EDGE)  # likewise
        self.priors: Records = np.zeros(0, PRIOR)
        self.maps = np.zeros(0, np.intp)  # for each keyframe, the first keyframe of its map
        self._known: _Links | None = None

    def add_keyframe(self, map_from_camera: Transform, edges: list[Edge]) -> None:
        """The edges come from one earlier keyframe. With none, it starts a map."""
        self.maps = np.append(self.maps, self.maps[edges[0].first] if edges else len(self.poses))
        self.poses = np.concatenate([self.poses, [map_from_camera]])
        if edges:
            self.edges = appended(self.edges, as_records(edges))

    def set_edges(self, edges: Records) -> None:
        """After edges were added or retracted, which may merge or split maps."""
        self.edges, self._known = edges, None
        labels = connected_components(self._links().without(None), directed=False)[1]
        self.maps = np.unique(labels, return_index=True)[1][labels]

    def slack_m(self, sources: int | NDArray[Any], without: Mask | None = None) -> Array:
        """The least slack on a way to each keyframe; infinite for those of other maps.

        The answer is shared, and is the same object until a keyframe or an edge comes.
        """
        return self._links().slack_m(sources, without)

    def _links(self) -> "_Links":
        known = self._known
        if not (known and known.edges is self.edges and known.count == len(self.poses)):
            self._known = known = _Links(self.edges, len(self.poses))
        return known

    def window(self, keyframe: int) -> Mask:
        """The keyframes round one that a small correction may move, however large the map."""
        if len(self.poses) <= _WINDOW_KEYFRAMES:
            return np.ones(len(self.poses), bool)
        slack = self.slack_m(keyframe)
        return np.asarray(slack <= np.partition(slack, _WINDOW_KEYFRAMES)[_WINDOW_KEYFRAMES])

    def shortcuts_since(self, edge: int) -> Mask:
        """The edges from this one on that are no part of the chain of odometry."""
        found = np.zeros(len(self.edges), bool)
        if edge < len(found):
            found[edge:] = is_shortcut(self.edges[edge:])
        return found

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


class _Links:
    """The edges in both directions, for searches. It keeps the latest answers."""

    def __init__(self, edges: Records, count: int) -> None:
        self.edges, self.count = edges, count
        live = np.flatnonzero(~edges["retracted"])
        first, second = edges["first"][live], edges["second"][live]
        order = np.argsort(ends := np.append(first, second), kind="stable")
        starts = np.searchsorted(ends[order], np.arange(count + 1)).astype(np.int32)
        self._rows, self._pattern = (
            np.tile(live, 2)[order],
            (np.append(second, first)[order], starts),
        )
        self._slack_m = edges["slack_m"][self._rows]
        self._answers: dict[tuple[object, ...], Array] = {}

    def without(self, edges: Mask | None) -> sparse.csr_matrix:
        """Parallel edges stay separate entries, so that the shortest counts and not their sum."""
        slack = (
            self._slack_m if edges is None else np.where(edges[self._rows], np.inf, self._slack_m)
        )
        return sparse.csr_matrix((slack, *self._pattern), (self.count, self.count))

    def slack_m(self, sources: int | NDArray[Any], without: Mask | None) -> Array:
        left_out = b"" if without is None else without.nonzero()[0].tobytes()
        asked = np.shape(sources), np.asarray(sources, np.intp).tobytes(), left_out
        if (found := self._answers.get(asked)) is None:
            found = dijkstra(self.without(without), indices=sources)
            found.flags.writeable = False
            self._answers = dict([*self._answers.items(), (asked, found)][-_ANSWERS:])
        return found


def appended(records: Records, more: Records) -> Records:
    """A copy with more at its end. NumPy would copy field by field, which takes far longer."""
    whole = np.dtype((np.void, records.itemsize))
    return np.concatenate([records.view(whole), more.view(whole)]).view(records.dtype)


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
