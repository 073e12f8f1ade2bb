"""Photos opened for comparing: each one's landmarks, and the others that see them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.projection import DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.graph.nearness import NEAR_M
from elasticfusion_ros.graph.pose_graph import PoseGraph
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.refine.equations import consensus, exposed_alike
from elasticfusion_ros.refine.landmarks import (
    Landmarks,
    Sightings,
    landmarks_of,
    measure_slopes,
    sight,
)
from elasticfusion_ros.refine.raw_view import RawView
from elasticfusion_ros.tracking.mending import view_of

_ALL_LANDMARKS, _LANDMARKS = 80_000, (800, 4000)  # in all, and the limits for each view
_SAMPLES = 100
_MIN_SHARE = 0.1  # of the landmarks, for a view to be a partner
_BEST, _SPREAD = 2, 7  # partners: those that see most, and others from all visits
_NEAR_M, _MAX_CANDIDATES = 5.0, 120
_WORST_SIGMAS = 3.0


class Disagreement(NamedTuple):
    """The mean error of a view at a landmark, in its deviations, each counted up to a limit."""

    depth: float
    colour: float


class Survey:
    """Views at poses. Those of different maps never meet."""

    def __init__(
        self,
        photos: list[tuple[StoredPhoto, DepthNoise]],
        maps: NDArray[np.intp],
        blur_px: float,
        workers: Workers,
    ) -> None:
        count = int(np.clip(_ALL_LANDMARKS / len(photos), *_LANDMARKS))

        def opened(item: tuple[StoredPhoto, DepthNoise]) -> tuple[RawView, Landmarks]:
            photo, noise = item[0].opened(), item[1]
            return RawView.of(photo, noise, blur_px), landmarks_of(view_of(photo, noise), count)

        pairs = list(workers.map(opened, photos))
        self.views, self.landmarks = [each[0] for each in pairs], [each[1] for each in pairs]
        self.maps, self._workers = maps, workers

    def recalibrate(self, photos: list[StoredPhoto]) -> None:
        """Follow a small change in how the photos were taken."""
        self.views = [replace(v, taken=p.taken) for v, p in zip(self.views, photos, strict=True)]

    def partners(
        self, poses: Array, gate_m: float, near: PoseGraph | None = None
    ) -> list[list[int]]:
        """For each view: itself, and then some that overlap with it and are `near` in a graph."""
        found = []
        for host, landmarks in enumerate(self.landmarks):
            few = Landmarks(*(each[spread(len(each), _SAMPLES)] for each in landmarks))
            others = self._candidates(host, few, poses)
            if near:
                is_near = near.slack_m(host) < NEAR_M
                others = [each for each in others if is_near[each]]
            seen = sight(few, *self.placed(host, others, poses), gate_m)
            shares = np.count_nonzero(seen.depth_weights, axis=1) / _SAMPLES
            good = np.array(others, int)[shares >= _MIN_SHARE]
            best = good[np.argsort(-shares[shares >= _MIN_SHARE], kind="stable")[:_BEST]]
            rest = np.setdiff1d(good, best)
            found.append([host, *best.tolist(), *rest[spread(len(rest), _SPREAD)].tolist()])
        return found

    def _candidates(self, host: int, few: Landmarks, poses: Array) -> list[int]:
        """The views that have the middle of the landmarks before them."""
        if not len(few.positions):
            return []
        middle = poses[host] @ [*np.median(few.positions, axis=0), 1]
        rays = middle[:3] - poses[:, :3, 3]
        distances_m = np.linalg.norm(rays, axis=1)
        is_ahead = (rays * poses[:, :3, 2]).sum(axis=1) > 0.5 * distances_m
        is_near = is_ahead & (distances_m < _NEAR_M + distances_m[host] / 2)
        others = np.flatnonzero(is_near & (self.maps == self.maps[host]))
        others = others[others != host]
        return list(others[spread(len(others), _MAX_CANDIDATES)].tolist())

    def placed(
        self, host: int, members: list[int], poses: Array
    ) -> tuple[list[RawView], list[Transform]]:
        """These views, and each one's `camera_from_host`."""
        return [self.views[i] for i in members], [inverse(poses[i]) @ poses[host] for i in members]

    def sightings(self, members: list[int], poses: Array, gate_m: float) -> Sightings:
        """What the members read at the landmarks of the first."""
        host = members[0]
        measure_slopes(self.landmarks[host], self.views[host])
        return sight(self.landmarks[host], *self.placed(host, members, poses), gate_m)

    def disagreement(self, partners: list[list[int]], poses: Array, gate_m: float) -> Disagreement:
        """Of each view with its partners. It is 0 where nothing can be compared."""

        def sums(members: list[int]) -> list[list[float]]:
            seen = self.sightings(members, poses, gate_m)
            greys = exposed_alike(seen.greys, seen.grey_weights, seen.greys[:1])
            both = consensus(seen.distances_m, seen.depth_weights), consensus(*greys)
            return [
                [np.minimum(np.abs(errors) * weights, _WORST_SIGMAS).sum(), (weights > 0).sum()]
                for _, errors, weights in both
            ]

        total, count = np.sum(list(self._workers.map(sums, partners)), axis=0).T
        return Disagreement(*(total / count.clip(1)).tolist())
