"""Adjusts all poses jointly with the cameras' calibrations, directly on the photos."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from elasticfusion_ros.core.calibration import (
    BIAS_NODES,
    UNCALIBRATED,
    Calibration,
    Optics,
    is_plausible,
)
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.photo import Circumstances, Photo
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.optimiser import assess, linearise, solve, stepped
from elasticfusion_ros.graph.pose_graph import PoseGraph, is_shortcut
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.refine.equations import Columns, joint_system, joint_terms
from elasticfusion_ros.refine.mounts import Mounts
from elasticfusion_ros.refine.placing import Placer
from elasticfusion_ros.refine.survey import Survey


class Stage(NamedTuple):
    """Steps at one scale."""

    blur_px: float
    gate_m: float
    steps: int  # at most
    is_local: bool = False  # only views that are near in the graph are compared


FINEST_BLUR_PX = 0.7
LEAST_TRUST = 0.01
_UNBIASED_EDGES = 100  # a bias adds up along a chain, so a longer one is trusted less than stated
_TRUSTED_SQUARE = 2.0  # of an edge's error, in sigmas, at which the edges count as they are stated
_Photo = TypeVar("_Photo", Photo, StoredPhoto)

_SETTLED = 2e-4  # metres and radians
_SIZE = len(UNCALIBRATED.vector())
# How far a camera is expected to be from its first calibration. The depth lens is the origin.
# Freer lenses would soak up whatever is not modelled, and bend the path.
_SIGMAS = Calibration(
    Optics(0.005, 0.0005, 0.0005, 1e-7, 1e-7, 1e-7, 0.01, 0.02),
    Optics(0.005, 0.0005, 0.0005, 0.02, 0.01, 0.002, 0.01, 0.02),
    *(0.02, 0.02, 0.01),
    np.full(BIAS_NODES, 0.02),
)
_MIDDLE_PER_M = 1e-6
_BIAS_BEND_PER_M = 0.002  # the deviation of its second differences


class Bundle:
    """The graph's edges and priors hold whatever the photos leave free."""

    def __init__(
        self,
        photos: list[StoredPhoto],
        noises: list[DepthNoise],
        graph: PoseGraph,
        home: int,
        workers: Workers,
        trust: float,
        mounts: Mounts,
    ) -> None:
        """There is one photo for each pose of the graph. `home` is a keyframe that stays.

        `trust` is the weight of odometry's edges.
        """
        self._trust, self._mounts = trust, mounts
        self.poses, self._graph, self._home, self._workers = graph.poses, graph, home, workers
        kinds = [_kind(photo.taken) for photo in photos]
        # What the tracker had learnt by the last keyframe is the best start.
        latest = dict(zip(kinds, photos, strict=True))
        self._kinds = list(latest)
        self._cameras = [self._kinds.index(kind) for kind in kinds]
        self._first = np.array([each.taken.calibration.vector() for each in latest.values()])
        self._calibrations, self._photos, self._noises = self._first.copy(), photos, noises

    @property
    def photos(self) -> list[StoredPhoto]:
        """With the calibrations and the mounts found so far."""
        photos, mount = map(self.calibrated, self._photos), self._mounts.lead_from_camera
        return [
            replace(each, taken=replace(each.taken, lead_from_camera=mount(index)))
            for index, each in enumerate(photos)
        ]

    def calibrated(self, photo: _Photo) -> _Photo:
        """With the calibration of its camera, if that is one of the bundle's."""
        if (kind := _kind(photo.taken)) not in self._kinds:
            return photo
        found = Calibration.of(self._calibrations[self._kinds.index(kind)])
        return replace(photo, taken=replace(photo.taken, calibration=found))

    def placer(self) -> Placer:
        """For other frames, once it is adjusted."""
        return Placer(self._last[0], self.poses, self._last[1])

    def survey(self, blur_px: float) -> Survey:
        """Of all photos, as they are calibrated now."""
        photos = list(zip(self.photos, self._noises, strict=True))
        return Survey(photos, self._graph.maps, blur_px, self._workers)

    def adjust(self, stages: Sequence[Stage]) -> Iterator[None]:
        """Yields once for each step, needed or not."""
        for blur_px, gate_m, steps, is_local in stages:
            survey, is_settled = self.survey(blur_px), False
            partners = survey.partners(self.poses, gate_m, self._graph if is_local else None)
            self._last = survey, partners
            for _ in range(steps):
                is_settled = is_settled or self._step(survey, partners, gate_m)
                yield

    def _step(self, survey: Survey, partners: list[list[int]], gate_m: float) -> bool:
        """One of Gauss-Newton. The unknowns: poses, calibrations, each map's heading, mounts."""
        count = len(self.poses)
        of_photos = self._workers.map(lambda each: self._of_host(survey, each, gate_m), partners)
        size = 6 * count + self._calibrations.size + 6 * len(np.unique(self._graph.maps))
        hessian, gradient = _gathered(size, self._of_cameras(), of_photos)
        steps = solve(*self._with_graph(hessian, gradient))
        twists = steps[: 6 * count].reshape(count, 6)
        found = self._calibrations + steps[6 * count :][: self._calibrations.size].reshape(
            -1, _SIZE
        )
        if not (np.isfinite(twists).all() and is_plausible(found)):
            return True  # these images fit no camera, and the judgement will tell
        self.poses, self._calibrations = stepped(self.poses, twists), found
        self._mounts.step(steps[size:])
        survey.recalibrate(self.photos)
        return bool(np.sqrt(np.mean(twists**2)) < _SETTLED)

    def _with_graph(self, hessian: sparse.csc_matrix, gradient: Array) -> tuple[Any, Array]:
        """The graph's errors depend on the mounts too, which become the last unknowns."""
        size, (mount_hessian, mount_gradient) = len(gradient), self._mounts.prior()
        by_mounts = self._mounts.by_unknowns(len(self.poses))
        by_mounts.resize(size, self._mounts.size)
        by_all = sparse.hstack([sparse.identity(size), by_mounts], "csc")
        own_hessian, own_gradient = _gathered(size, self._of_graph())
        return (
            sparse.block_diag([hessian, mount_hessian]) + by_all.T @ own_hessian @ by_all,
            np.append(gradient, mount_gradient) + by_all.T @ own_gradient,
        )

    def _of_host(self, survey: Survey, members: list[int], gate_m: float) -> "_Part":
        host, landmarks = members[0], survey.landmarks[members[0]]
        cameras, own = np.unique([self._cameras[i] for i in members], return_inverse=True)
        first = 1 + 6 * len(members)
        columns = [Columns(1 + 6 * row, first + _SIZE * each) for row, each in enumerate(own)]
        views = list(zip(*survey.placed(host, members, self.poses), columns, strict=True))
        depth, colour, _ = joint_terms(survey.sightings(members, self.poses, gate_m))
        system, rises_m = joint_system(
            landmarks, views, (depth, colour), first + _SIZE * len(cameras)
        )
        landmarks.positions[:] += rises_m.clip(-gate_m, gate_m)[:, None] * landmarks.normals
        unknowns = np.append(_blocks(members, 6), 6 * len(self.poses) + _blocks(cameras, _SIZE))
        return unknowns, system[1:, 1:], system[0, 1:]

    def _of_graph(self) -> Iterator["_Part"]:
        graph, building = self._graph, 6 * len(self.poses) + self._calibrations.size
        poses = self._mounts.believed(self.poses)
        for number, each in enumerate(np.unique(graph.maps)):
            inside = graph.maps == each
            edges = graph.edges[inside[graph.edges["first"]] & ~graph.edges["retracted"]]
            edges["information"][edges["kind"] == EdgeKind.ODOMETRY] *= self._trust
            edges["information"][is_shortcut(edges)] *= LEAST_TRUST  # they are of these very photos
            priors = graph.priors[inside[graph.priors["keyframe"]]]
            anchor, firm = self._home if inside[self._home] else each, np.zeros(len(edges), bool)
            members, hessian, gradient = linearise(
                poses, edges, priors, anchor, firm, not len(priors)
            )
            unknowns = np.append(_blocks(members, 6), building + _blocks([number], 6))
            yield unknowns, hessian, gradient

    def _of_cameras(self) -> Iterator["_Part"]:
        information = np.diag(_SIGMAS.vector() ** -2)
        rows, columns = (np.eye(side) for side in BIAS_NODES)
        nodes = slice(_SIZE - len(rows) * len(columns), None)
        for bend in (np.kron(np.diff(rows, 2).T, columns), np.kron(rows, np.diff(columns, 2).T)):
            information[nodes, nodes] += bend.T @ bend / _BIAS_BEND_PER_M**2
        middle = np.outer(*(np.hanning(side) ** 4 for side in BIAS_NODES)).ravel()
        information[nodes, nodes] += np.outer(middle, middle) / (middle.sum() * _MIDDLE_PER_M) ** 2
        for camera, departure in enumerate(self._calibrations - self._first):
            yield (
                6 * len(self.poses) + _blocks([camera], _SIZE),
                information,
                information @ departure,
            )


def trust_in(graph: PoseGraph, mounts: Mounts) -> float:
    """How well odometry fits poses that the photos alone gave: a variance component.

    It sums up all frames between two keyframes, which is worth much if the camera was calibrated.
    """
    edges = graph.edges[(graph.edges["kind"] == EdgeKind.ODOMETRY) & ~graph.edges["retracted"]]
    squares = assess(
        mounts.believed(graph.poses), edges, graph.priors[:0], np.ones(len(edges), bool)
    ).squares
    square = float(np.median(squares)) if len(edges) else _TRUSTED_SQUARE
    most = _UNBIASED_EDGES / max(len(edges), 10)
    return max(min((_TRUSTED_SQUARE / (square + 1e-9)) ** 3, most), LEAST_TRUST)


def _kind(taken: Circumstances) -> tuple[Camera, bool, str]:
    """Photos of one kind share a calibration."""
    return taken.depth_camera, taken.is_raw, taken.camera_name


_Part = tuple[np.ndarray, Array | sparse.csc_matrix, Array]  # unknowns, Hessian and gradient


def _blocks(indices: list[int] | np.ndarray, size: int) -> np.ndarray:
    return np.ravel(np.add.outer(size * np.asarray(indices), np.arange(size)))


def _gathered(size: int, *groups: Iterator[_Part]) -> tuple[sparse.csc_matrix, Array]:
    hessian, gradient, waiting = sparse.csc_matrix((size, size)), np.zeros(size), []
    for group in groups:
        for unknowns, own_hessian, own_gradient in group:
            gradient[unknowns] += own_gradient
            entries = sparse.coo_matrix(own_hessian)
            waiting.append((entries.data, unknowns[entries.row], unknowns[entries.col]))
            if len(waiting) == 50:
                hessian, waiting = hessian + _matrix(size, waiting), []
    return (hessian + _matrix(size, waiting) if waiting else hessian), gradient


def _matrix(size: int, entries: list[tuple[Array, np.ndarray, np.ndarray]]) -> sparse.csc_matrix:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_matrix((values, (rows, columns)), (size, size))
