"""The direction-aware map (Straub et al., Direction-Aware Semi-Dense SLAM)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud, joined
from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.directions import Direction, RankedSurfels
from elasticfusion_ros.core.geometry.correction import Births, Correction, Ownership
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.projection import as_rigid
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.core.state import State, checked, checked_pages, page_array, require
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.maps.dense_map import DenseMap, Doomed
from elasticfusion_ros.maps.directional import mixture
from elasticfusion_ros.maps.directional.births import edge_gradient, find_births
from elasticfusion_ros.maps.directional.closing import find_unhidden, move_surfels
from elasticfusion_ros.maps.directional.distributions import MIN_CONCENTRATION
from elasticfusion_ros.maps.directional.drawing import draw
from elasticfusion_ros.maps.directional.inference import infer
from elasticfusion_ros.maps.directional.observation import (
    NEAR,
    OBSERVATION,
    Observations,
    images_of,
    sight,
)
from elasticfusion_ros.maps.directional.observing import found_surfels, observe, occasion_of
from elasticfusion_ros.maps.directional.ranking import round_robin
from elasticfusion_ros.maps.directional.shading import Shading
from elasticfusion_ros.maps.directional.store import MAX_CLUSTERS, SURFEL, Store

_MARGIN = 0.25  # of the image: surfels just beside it are reactivated, or they would be mapped anew
_SURFELS_PER_NODE, _MIN_NODES, _MAX_NODES = 300, 128, 1024
_CELL_PX = 10  # wider than the gaps between surfels
_MIN_TO_TRACK = 60
_MIN_CONFIDENCE = 0.5
_TRIMMINGS = 10


class DirectionalMap(DenseMap):
    """Sparse surfels that are segmented by direction, and know their own uncertainty."""

    name, is_sparse = "directional", True

    def __init__(self, config: Config, _workers: Workers, pager: Pager | None = None) -> None:
        self._mapping, self._config = config.mapping, config.directional
        self._min_overlap = config.loops.min_overlap
        self._far_m = 1.1 * config.input.max_depth_m
        # Views count alike here, and from the first.
        self._stable_confidence = min(config.mapping.stable_confidence + 1, 30)
        self.store, self.clusters = Store(pager), mixture.no_clusters()
        self._shading = Shading()
        self._fused, self._now_s = 0, 0.0
        self._pose_covariance = np.zeros((6, 6))
        self._tracked_with: Counter[int] = Counter()
        self._latest: tuple[View, Transform, Observations] | None = None  # while it is up to date

    def note_tracking(self, frame: TrackedFrame) -> None:
        """Take note of how the next view was tracked."""
        self._pose_covariance = frame.pose.covariance
        if frame.surfels_used is not None:
            self._tracked_with[frame.surfels_used] += 1

    def fuse(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """Observe the surfels in view, add new ones where there are none, and sample."""
        store, self._now_s = self.store, float(time_s)
        random = np.random.default_rng((self._config.seed, self._fused))
        store.pack()
        images = images_of(view)
        seen = sight(store.surfels, store.active, images, map_from_camera)
        edge = edge_gradient(images)
        at = occasion_of(map_from_camera, self._pose_covariance, view.pinhole, time_s, edge)
        observe(store.surfels, seen, at, view.colour is not None)

        births = find_births(seen, images, edge, random)
        births["surfel"] = fresh = store.extend(len(births))
        found_surfels(store.surfels, births, at)
        mixture.label_newborn(store.surfels, fresh, self.clusters, random.random(len(fresh)))
        self._expire()
        matches = _joined(_matches(seen), births)
        # One that has just expired must not be sampled, or removed again as a twin.
        matches = matches[store.surfels["confidence"][matches["surfel"]] > 0]
        self._shading.follow(store.surfels, view, matches, learn=True)
        self._infer(np.ascontiguousarray(matches["surfel"]), random)
        self._latest = view, map_from_camera, matches
        self._fused += 1
        store.release()

    def _infer(self, in_view: Ints1, random: np.random.Generator) -> None:
        infer(self.store, in_view, self.clusters, self._config.samples_per_frame, random)

    def _expire(self) -> None:
        """Remove what was seen through or never confirmed, and let the unseen go inactive."""
        store, active = self.store, self.store.active
        confidence = store.surfels["confidence"][active]
        unseen_s = self._now_s - store.surfels["seen_s"][active]
        inactive = unseen_s > self._mapping.active_window_s
        overdue = inactive | (unseen_s > self._mapping.unstable_lifetime_s)
        doomed = (confidence < _MIN_CONFIDENCE) | (confidence < self._stable_confidence) & overdue
        mixture.remove(store.surfels, active[doomed], self.clusters)
        store.removed += int(np.count_nonzero(doomed))
        store.active = active[~(doomed | inactive)]

    def predict(
        self, background: View, map_from_camera: Transform, whole: bool = False
    ) -> TimedView:
        """The measured view, with the map's birth times; for the whole map, with its surface."""
        surfels = self.store.surfels
        if whole:
            among = self._unhidden(background, map_from_camera, 0)
            matches = self._matches(background, map_from_camera, among)
            drawn = draw(
                surfels, matches["surfel"].copy(), background, map_from_camera, self._now_s
            )
            return replace(drawn, view=replace(drawn.view, colour=background.colour))
        matches = self._matches(background, map_from_camera, self.store.active)
        height, width = background.depth.shape
        cells = np.full((height // _CELL_PX + 1, width // _CELL_PX + 1), self._now_s, np.float32)
        cells[_cells(matches)] = surfels["born_s"][matches["surfel"]]
        born_s: Any = cv2.resize(cells, None, None, _CELL_PX, _CELL_PX, cv2.INTER_NEAREST)
        return TimedView(background, np.ascontiguousarray(born_s[:height, :width]))

    def _matches(self, view: View, map_from_camera: Transform, among: Ints1) -> Observations:
        latest = self._latest
        if not (latest and latest[0] is view and np.array_equal(latest[1], map_from_camera)):
            matches = _matches(sight(self.store.surfels, among, images_of(view), map_from_camera))
            self._latest = latest = view, map_from_camera, matches
            self._shading.follow(self.store.surfels, view, matches, learn=False)
        return latest[2]

    def ranked(self) -> RankedSurfels | None:
        """The surfels that the latest prediction saw, in the order in which to track them."""
        assert self._latest is not None
        (view, map_from_camera, matches), surfels = self._latest, self.store.surfels
        if len(matches) < _MIN_TO_TRACK:
            return None
        order = self._order(matches)[: self._config.max_tracked_surfels]
        chosen = matches["surfel"][order]
        points = transform_points(inverse(map_from_camera), surfels["position"][chosen])
        normals = surfels["normal"][chosen] @ map_from_camera[:3, :3]
        greys = self._shading.greys(surfels, chosen)
        occupied = np.zeros([side // _CELL_PX + 1 for side in view.depth.shape], bool)
        occupied[_cells(matches)] = True
        coverage = min(np.count_nonzero(occupied) * _CELL_PX**2 / view.depth.size, view.coverage)
        variances_m2 = np.abs(surfels["variance_m2"][chosen])
        return RankedSurfels(_planes(points), _planes(normals), greys, variances_m2, coverage)

    def _order(self, matches: Observations) -> NDArray[np.intp]:
        surfels, seen = self.store.surfels, matches["surfel"]
        trust = surfels["confidence"][seen]
        return round_robin(surfels["likeliest"][seen, 0], matches["gradient"] * trust)

    def predict_inactive(self, active: View, map_from_camera: Transform) -> TimedView | None:
        """The inactive surfels alone; None when hardly any are in view."""
        surfels = self.store.surfels
        if len(self.store.active) + self.store.removed == len(surfels):
            return None
        nothing = np.zeros_like(active.vertices)
        background = View(active.camera, nothing, nothing, active.colour, None, active.noise)
        in_view = self._unhidden(background, map_from_camera, 0)
        chosen = np.setdiff1d(in_view, self.store.active, assume_unique=True)
        if len(chosen) * _CELL_PX**2 < self._min_overlap * active.depth.size:
            return None
        drawn = draw(surfels, chosen, background, map_from_camera, self._now_s)
        return drawn if drawn.view.coverage >= self._min_overlap else None

    def sample_nodes(self) -> TimedPoints:
        """Systematic sampling in birth order."""
        alive = np.flatnonzero(self.store.gather("confidence", 0) > 0)
        wanted = min(max(len(alive) // _SURFELS_PER_NODE, _MIN_NODES), _MAX_NODES, len(alive))
        chosen = alive[np.linspace(0, len(alive) - 1, wanted).round().astype(int)]
        return TimedPoints(
            *(self.store.gather(name, 0)[chosen].astype(float) for name in ("position", "born_s"))
        )

    def follow(self, correction: Correction) -> None:
        """Move every surfel. The clusters follow when they are next sampled."""
        moves = correction.for_kernels()
        for piece in self.store.pieces():
            move_surfels(piece, *moves)
        self.store.note_move()
        mixture.recount(self.clusters, self.store.pieces())
        self._refit()

    def _refit(self) -> None:
        mixture.draw_clusters(self.clusters, np.random.default_rng(self._config.seed))
        self._latest = None

    def wake(self, view: View, map_from_camera: Transform, time_s: float, near: Births) -> None:
        """Only those on or before the view's surface, and just beside it."""
        store, self._now_s = self.store, float(time_s)
        if len(store.active) + store.removed == len(store.surfels):
            return
        found = self._unhidden(view, map_from_camera, _MARGIN)
        found = np.setdiff1d(found, store.active, assume_unique=True)
        stretches = Ownership(near.starts_s, near.owners).stretch_at(store.surfels["born_s"][found])
        if len(woken := found[np.diff(near.chosen_before)[stretches] > 0]):
            store.surfels["seen_s"][woken] = time_s
            store.active, self._latest = np.union1d(store.active, woken), None

    def _unhidden(self, view: View, map_from_camera: Transform, margin: float) -> Ints1:
        pose, found = as_rigid(inverse(map_from_camera)), []
        for stretch in self.store.in_view(view.camera, map_from_camera, margin, self._far_m):
            surfels = self.store.surfels[stretch]
            indices = np.empty(len(surfels), np.int32)
            count = find_unhidden(surfels, view.depth, view.pinhole, pose, margin, indices)
            found.append(indices[:count] + np.int32(stretch.start))
        return np.concatenate(found)

    def state(self) -> State:
        """A copy of the surfels, and of what the clusters' members do not tell."""
        return {
            "pages": page_array(self.store.pages()),
            "concentrations": self.clusters.concentrations.copy(),
            "modes": self.clusters.modes.copy(),
            "fused": np.array(self._fused, np.int64),
        }

    def state_without(self, doomed: Doomed) -> State:
        """Each surfel goes by its centre."""
        for piece in self.store.pieces():
            piece["confidence"][doomed(piece["position"], piece["born_s"], 0.0)] = 0
        return self.state()

    def saved_bytes(self) -> int:
        """That of the surfels."""
        return self.store.surfels.nbytes

    def restore(self, state: State, time_s: float) -> None:
        """Take over the surfels of a state, as inactive ones."""
        self._fused, self._now_s = int(checked(state, "fused", np.int64)), time_s
        require(self._fused >= 0, "fused")
        if "surfels" in state:  # as earlier versions saved them
            self.store.adopt([Page(checked(state, "surfels", SURFEL, None))])
        else:
            self.store.adopt(checked_pages(state, "pages"))
        mixture.recount(self.clusters, self.store.pieces())
        concentrations = checked(state, "concentrations", np.float64, MAX_CLUSTERS)
        least = np.where(self.clusters.counts > 0, MIN_CONCENTRATION / 2, 0)
        most = 2 * mixture.MAX_CONCENTRATION
        require(((concentrations >= least) & (concentrations < most)).all(), "concentrations")
        self.clusters.concentrations[:] = concentrations
        self.clusters.modes[:] = checked(state, "modes", np.float64, MAX_CLUSTERS, 3)

    def cloud(self) -> Cloud:
        """The stable surfels."""
        return joined(self.pieces())

    def preview(self, max_points: int) -> Cloud:
        """Evenly thinned, to no fewer than so many."""
        return joined(self.pieces(max(len(self) // max(max_points, 1), 1)))

    def pieces(self, step: int = 1) -> Iterator[Cloud]:
        """With a `step`, only one surfel in so many."""
        segments = np.argsort(_largest_first(self._of_shown("likeliest")[:, 0])).astype(np.int32)
        for surfels in self.store.pieces():
            shown = np.flatnonzero(surfels["confidence"] >= self._least_shown)[::step]
            yield Cloud(
                positions=surfels["position"][shown],
                normals=surfels["normal"][shown],
                colours=surfels["colour"][shown],
                radii=surfels["radius_m"][shown],
                confidences=surfels["confidence"][shown],
                segments=segments[surfels["likeliest"][shown, 0]],
                sigmas=np.sqrt(np.abs(surfels["variance_m2"][shown])),
                born_s=surfels["born_s"][shown],
                active=surfels["seen_s"][shown] >= self._now_s - self._mapping.active_window_s,
            )

    def directions(self, part: MapPart | None = None) -> list[Direction]:
        """The segments of `cloud`, in the order of their numbers; by the surfels of one map."""
        normals, labels = self._of_shown("normal"), self._of_shown("likeliest")[:, 0]
        is_own, found = part.holds(self._of_shown("born_s")) if part else True, []
        for label in _largest_first(labels)[: len(np.unique(labels))]:
            members = normals[(labels == label) & is_own]
            x, y, z = _main_direction(members).tolist()
            concentration = float(self.clusters.concentrations[label])
            found.append(Direction((x, y, z), concentration, len(members)))
        return found

    def report(self) -> dict[str, Any]:
        """For the report."""
        used = list(self._tracked_with.elements())
        facts = {
            "directions": len(self.directions()),
            "median_tracked_surfels": int(np.median(used)) if used else None,
            "memory_mb": round(self.store.nbytes / 1e6, 2),
        }
        return {**super().report(), "directional": facts}

    def __len__(self) -> int:
        return len(self._of_shown("label"))

    def _of_shown(self, name: str) -> NDArray[Any]:
        return self.store.gather(name, self._least_shown)

    @property
    def _least_shown(self) -> float:
        """Of the first few views all is shown, since little has had the time to become stable."""
        young = self._fused <= 2 * self._mapping.stable_confidence
        return _MIN_CONFIDENCE if young else self._stable_confidence


def _matches(seen: Observations) -> Observations:
    rows = seen.view(np.uint8).reshape(-1, OBSERVATION.itemsize)  # NumPy is slow to copy records
    return rows.compress(seen["verdict"] <= NEAR, axis=0).reshape(-1).view(OBSERVATION)


def _joined(first: Observations, second: Observations) -> Observations:
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(OBSERVATION)


def _cells(seen: Observations) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    return (seen["v"] / _CELL_PX).astype(np.intp), (seen["u"] / _CELL_PX).astype(np.intp)


def _planes(rows: Array) -> Floats2:
    return np.ascontiguousarray(rows.T, np.float32)


def _main_direction(normals: Array) -> Array:
    """The mean of their closest half: clutter that joins a wall's segment lies to one side."""
    kept, mean = normals, np.zeros(3)
    for _ in range(_TRIMMINGS if len(normals) else 0):
        mean = kept.sum(axis=0, dtype=np.float64)
        mean /= max(float(np.linalg.norm(mean)), 1e-9)
        gaps = np.linalg.norm(normals - mean, axis=1)
        kept = normals[gaps <= np.median(gaps)]
    return mean


def _largest_first(labels: NDArray[np.int8]) -> NDArray[np.intp]:
    return np.argsort(-np.bincount(labels, minlength=MAX_CLUSTERS), kind="stable")
