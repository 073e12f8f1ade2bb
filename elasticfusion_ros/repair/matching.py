"""Finds where maps that stand apart in the store overlap, and ties them together there."""

from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import permutations, product

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Array, inverse
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.loop import (
    ClosureKind,
    Expectation,
    ModelViews,
    RelativePose,
    Snapshot,
)
from elasticfusion_ros.graph.nearness import keyframe_distances
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.refine.search import arrive, queries_of

_BESIDE_M = 1.5  # what two passes saw from different ranges differs by the sensor's bias
_ERR_TOGETHER = 10  # local loops in a row: so many keyframes see one surface
_REVIEWED_M = 25.0  # before a merge, as after it
_END_KEYFRAMES, _SAME_END_M, _GOES_ON_S = 8, 1.5, 2.0
_SAME_UP_DEG, _SAME_FLOOR_M = 5.0, 0.2


class Matcher:
    """It changes the graph alone. The store must stay as it is, since each piece is drawn there.

    The detector is shown a run that maps the largest piece first, because it asks for more proof
    the larger the map that is recognised. To it, a keyframe's number is its rank in that run.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend, self._atlas, graph = backend, backend.atlas, backend.atlas.graph
        pieces = [np.flatnonzero(graph.maps == each) for each in np.unique(graph.maps)]
        self._pieces = sorted(pieces, key=lambda each: -np.ptp(graph.poses[each, :3, 3], 0).max())
        self._order = np.concatenate(self._pieces)
        self._ranks = np.argsort(self._order)
        self._starts = np.repeat(  # for each rank, that of its piece's first keyframe
            [self._ranks[each[0]] for each in self._pieces], [len(each) for each in self._pieces]
        )
        self._queries = queries_of(self._atlas, self._order.tolist())
        keyframes = [self._atlas.keyframes[index] for index in self._order]
        self.detector = LoopDetector(backend.config, Workers(backend.threads), keyframes)
        frames = self._atlas.path.placed(graph.poses, earlier_sessions=True)
        self._stamps = {int(k[0]): frames.stamps[np.isin(frames.keyframes, k)] for k in pieces}
        self._tied: set[int] = set()

    def search(self) -> Iterator[None]:
        """Each keyframe is held against those before it. Yields once for each.

        A short overlap is believed where a piece starts at an end of another. If the stamps say
        that it goes on from there, that is tried first, and no look-alike place can forestall it.
        """
        pairs = list(permutations(self._pieces, 2))
        for first, second in pairs:
            if self._goes_on(first, second):
                self._search_ends(first, -1, second)
        for index, query in self._queries.items():
            self._take(index, arrive(self._backend, index, query))
            yield
        for (first, second), end in product(pairs, (-1, 0)):
            if first[0] < second[0] and not self.detector.sees_repeats:
                self._search_ends(first, end, second)

    def _goes_on(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether the second piece's first frame was taken just after the first one's last."""
        before, after = (self._stamps[int(each[0])] for each in (first, second))
        return bool(len(before) and len(after) and 0 < after[0] - before[-1] < _GOES_ON_S)

    def _search_ends(self, first: np.ndarray, end: int, second: np.ndarray) -> None:
        """As if a user had hinted that the second piece starts at this end of the first."""
        sides = sorted([(first, end), (second, 0)], key=lambda side: self._ranks[side[0][0]])
        (known, known_end), (piece, end) = sides
        near = known[known_end]
        at = self._queries[piece[end]].pose.odom_from_camera
        hint = Expectation(RelativePose(int(self._ranks[near]), np.eye(4)), at, _SAME_END_M)
        views = self._backend.config.loops.relocalisation_views
        # A camera that has hardly moved is looked at again and again, as it would be in a run.
        looks = np.repeat(piece, -(-views // len(piece)))
        for index in looks[:: -1 if end else 1][: max(_END_KEYFRAMES, views)].tolist():
            if self._atlas.graph.maps[index] != self._atlas.graph.maps[near]:
                query = replace(self._queries[index], hint=hint)
                self._take(index, arrive(self._backend, index, query))

    def tie(self) -> Iterator[None]:
        """Back along the way, for the local loops of what came before a merge. Yields likewise."""
        backend = self._backend
        for index in reversed(self._queries):
            self._take(index, backend.scheduler.seen_by(None, backend.closures.doubted()))
            yield

    def _take(self, index: int, seen: Snapshot) -> None:
        views = None if index in self._tied else self._views(index)
        for found in self.detector.search(self._ranked(replace(seen, views=views), index)):
            old = replace(found.old, keyframe=int(self._order[found.old.keyframe]))
            share = 1 / _ERR_TOGETHER if found.kind is ClosureKind.LOCAL else 1
            own = found.own and replace(found.own, keyframe=int(self._order[found.own.keyframe]))
            before = self._atlas.graph
            loop = replace(found, old=old, own=own, information=share * found.information)
            if self._backend.closures.add(loop):
                self._tied.add(index)
                if before.maps[index] != before.maps[old.keyframe]:
                    drop_foreign_priors(self._atlas, before.poses)
                    self._review_before(index)

    def _ranked(self, seen: Snapshot, index: int) -> Snapshot:
        """As the detector numbers the keyframes, and only up to this one."""
        known = self._order[: self._ranks[index] + 1]
        parts = {each.name: getattr(seen, each.name) for each in fields(seen)}
        parts |= {k: each[known] for k, each in parts.items() if isinstance(each, np.ndarray)}
        _, firsts, labels = np.unique(parts["maps"], return_index=True, return_inverse=True)
        parts["maps"], own = firsts[labels], RelativePose(len(known) - 1, np.eye(4))
        if probe := seen.probe:
            parts["probe"] = replace(probe, query=replace(probe.query, own=own))
        if views := seen.views:
            old = replace(views.old, keyframe=int(self._ranks[views.old.keyframe]))
            parts["views"] = replace(views, query=replace(views.query, own=own), old=old)
        return Snapshot(**parts)

    def _review_before(self, index: int) -> None:
        """A look-alike place may give itself away on either side."""
        rank, since_m = self._ranks[index], self._queries[index].travelled_m - _REVIEWED_M
        for earlier in self._order[self._starts[rank] : rank][::-1].tolist():
            is_near = self._queries[earlier].travelled_m > since_m
            if not is_near or self._backend.closures.review(earlier):
                return

    def _views(self, index: int) -> ModelViews | None:
        """What a keyframe saw, and the surface there of an earlier piece that it has joined."""
        graph, standing = self._atlas.graph, self._backend.layout.standing
        among = (graph.maps == graph.maps[index]) & (self._ranks < self._starts[self._ranks[index]])
        among &= np.linalg.norm((graph.poses - graph.poses[index])[:, :3, 3], axis=1) < _BESIDE_M
        if not among.any():
            return None
        distances = keyframe_distances(graph.poses, graph.poses[index])
        partner = int(np.where(among, distances, np.inf).argmin())
        old = RelativePose(partner, inverse(graph.poses[partner]) @ graph.poses[index])
        measured, model = self._atlas.keyframes[index].full_view(), self._backend.model
        drawn = model.predict(measured, old.in_map(standing), whole=True).view
        is_drawn = drawn.depth != measured.depth
        inactive = replace(
            drawn, vertices=drawn.vertices * is_drawn, normals=drawn.normals * is_drawn
        )
        if inactive.coverage < self._backend.config.loops.min_overlap:
            return None
        return ModelViews(self._queries[index], measured, inactive, old)


def drop_foreign_priors(atlas: Atlas, old_poses: Array) -> None:
    """After a merge: a map that was levelled otherwise, or on another storey, must not pull."""
    graph = atlas.graph
    now, then = (each[graph.priors["keyframe"]] for each in (graph.poses, old_poses))
    cosines = np.einsum("ni,ni->n", now[:, 2, :3], then[:, 2, :3])
    priors = graph.priors.copy()
    priors["height_weight"] *= np.abs(now - then)[:, 2, 3] < _SAME_FLOOR_M
    graph.priors = priors[cosines > np.cos(np.radians(_SAME_UP_DEG))]
