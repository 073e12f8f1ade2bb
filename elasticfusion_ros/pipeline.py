"""Tracking on the caller's thread; mapping and the search for loops beside it.

When a stage's result is taken depends on the frames' stamps alone, and it is waited for then. So
the same frames give the same result however many threads there are, and however fast.
"""

import gc
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import Transform, separation
from elasticfusion_ros.core.tracking import (
    OdometryPose,
    Prediction,
    TrackedFrame,
    Tracking,
    TrackingState,
)
from elasticfusion_ros.graph.loop import Loop, Snapshot
from elasticfusion_ros.layers.lights.estimator import LightEstimator
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.tracking.alignment.levels import pyramid
from elasticfusion_ros.tracking.rig import Rig

_Result = TypeVar("_Result")
_LAG_S = 0.15  # at 30 Hz, four frames are tracked before a result is taken
# Unless the old prediction serves badly: the camera has turned away, or people hide what it shows.
_HASTY_LAG_S, _HASTY_DEG = 0.05, 8.0
_SEARCH_LAG_S = 0.05  # so that a loop is closed in a frame that has nothing to fuse
_STEPS_PER_S = 60  # of a search between maps, which then takes about a quarter of a core


@dataclass(frozen=True, eq=False)
class _Tracked:
    """What the tracker made of a frame, and how long that took."""

    pose: OdometryPose
    frame: TrackedFrame | None
    tracking_ms: float
    pose_ms: float  # with any wait for the other stages


@dataclass(frozen=True, eq=False)
class _Mapped:
    """What the back end made of a frame."""

    predictions: list[Prediction | None]
    tracking: Tracking
    segment: int
    map_from_odom: Transform | None  # None outside the home map


class _Lane:
    """Does jobs in order: on a thread of its own, or else at once."""

    def __init__(self, name: str, has_thread: bool) -> None:
        self._thread = ThreadPoolExecutor(1, name) if has_thread else None

    def start(self, job: Callable[[], _Result]) -> "Future[_Result]":
        if self._thread:
            return self._thread.submit(job)
        done = Future[_Result]()
        done.set_result(job())
        return done


class Pipeline:
    """The main loop of Whelan et al., ElasticFusion, section 2. Call it from one thread."""

    def __init__(self, backend: Backend, workers: Workers) -> None:
        config, self._backend, self._workers = backend.config, backend, workers
        self.tracker = Rig(config, workers, lineariser=backend.devices.lineariser)
        self.detector = LoopDetector(config, workers, [])
        self.after_frame: Callable[[], None] = lambda: None  # it may read the back end
        self._estimator = LightEstimator(config.lights) if config.lights.enabled else None
        self._mapping, self._loops = (_Lane(n, workers.threads > 1) for n in ("mapping", "loops"))
        self._jobs: deque[tuple[OdometryPose, Future[_Mapped]]] = deque()
        self._mapper: int | None = None  # the thread that maps, which may be the caller's
        self._known: _Mapped | None = None  # the latest that was taken
        self._is_crowded = False  # whether something moved in the latest frame on offer
        self._mapped_s = 0.0  # the time of the frame before
        # With the time and the number of the frame that began it.
        self._search: tuple[float, int, Future[tuple[tuple[Loop, ...], float]]] | None = None
        _collect_garbage_once()

    def process(self, frame: Frame, map_from_camera: Transform | None) -> Tracking:
        """Give a frame's pose, and leave the rest to the other threads."""
        called_s = time.perf_counter()
        while self._jobs and self._is_due(self._jobs[0][0], frame.time_s):
            self._take_result()
        started_s = time.perf_counter()
        self._workers.is_one_taken = True
        try:
            pose, worth_fusing = self.tracker.track(frame, map_from_camera)
        finally:
            self._workers.is_one_taken = False
        if worth_fusing:
            self._is_crowded = worth_fusing.moving_m is not None
        times_ms = (1e3 * (time.perf_counter() - each) for each in (started_s, called_s))
        tracked = _Tracked(pose, worth_fusing and _detached(worth_fusing), *times_ms)
        known = self._known if self._known and self._known.segment == pose.segment else None
        map_from_odom = known.map_from_odom if known else None
        waits = map_from_odom is None  # only the back end can tell this frame's pose
        self._jobs.append((pose, self._mapping.start(lambda: self._map(tracked, waits))))
        if map_from_odom is None:
            while len(self._jobs) > 1:
                self._take_result()
            return self._take_result().tracking
        if pose.state is TrackingState.LOST:
            return Tracking(pose.stamp, pose.state)
        in_map = map_from_odom @ pose.odom_from_camera
        return Tracking(pose.stamp, pose.state, in_map, pose.covariance)

    def at_rest(self) -> Backend:
        """The back end, once it has every frame. An error of the other threads is raised here."""
        if threading.get_ident() == self._mapper:  # it would wait for itself
            return self._backend
        wait([job for _, job in self._jobs])
        wait([self._search[2]] if self._search else [])
        errors = [error for _, job in self._jobs if (error := job.exception())]
        if errors:
            self._jobs = deque(each for each in self._jobs if not each[1].exception())
            raise errors[0]
        return self._backend

    def _is_due(self, begun: OdometryPose, now_s: float) -> bool:
        turned_deg = separation(begun.odom_from_camera, self._jobs[-1][0].odom_from_camera)[1]
        lag_s = _HASTY_LAG_S if turned_deg > _HASTY_DEG or self._is_crowded else _LAG_S
        return not 0 < now_s - begun.time_s < lag_s

    def _take_result(self) -> _Mapped:
        if self._jobs[0][1].exception():
            self.at_rest()
        self._known = self._jobs.popleft()[1].result()
        for prediction in self._known.predictions:
            self.tracker.accept(prediction)
        return self._known

    def _map(self, tracked: _Tracked, is_awaited: bool) -> _Mapped:
        self._mapper = threading.get_ident()
        backend, pose, started_s = self._backend, tracked.pose, time.perf_counter()
        predictions = []
        waited_s = pose.time_s - self._search[0] if self._search else 0.0
        if self._search and (tracked.frame or not 0 < waited_s < _SEARCH_LAG_S):
            predictions.append(self._close_loops())
        if not self._search and self.detector.is_busy:
            predictions.append(self._go_on_searching(pose.time_s - self._mapped_s))
        self._mapped_s = pose.time_s
        if tracked.frame:
            step = backend.step(tracked.frame, not self.detector.is_busy)
            predictions.append(step.prediction)
            if step.snapshot:
                self._start_search(step.snapshot, pose.time_s)
            if step.snapshot and not backend.atlas.is_home:  # it may give this very frame a pose
                predictions.append(self._close_loops())
            self._estimate_lights()
        for prediction in filter(None, predictions):
            with backend.statistics.stage("prediction"):
                for level in pyramid(prediction.view):
                    _ = level.grey  # the views keep these, so the tracker need not make them
        backend.statistics.add_time("tracking", tracked.tracking_ms)
        waited_ms = is_awaited * 1e3 * (time.perf_counter() - started_s)
        backend.statistics.pose_ms.append(tracked.pose_ms + waited_ms)
        tracking = backend.locate(pose)
        self.after_frame()
        map_from_odom = backend.atlas.map_from_odom(pose.segment) if backend.atlas.is_home else None
        return _Mapped(predictions, tracking, pose.segment, map_from_odom)

    def _start_search(self, snapshot: Snapshot, time_s: float) -> None:
        def search() -> tuple[tuple[Loop, ...], float]:
            started_s = time.perf_counter()
            loops = self.detector.search(snapshot, True)
            return loops, 1e3 * (time.perf_counter() - started_s)

        # It has a list of its own, so that it never sees a keyframe that was made meanwhile.
        self.detector.keyframes += self._backend.atlas.keyframes[len(self.detector.keyframes) :]
        self._search = time_s, len(self._backend.statistics), self._loops.start(search)

    def _close_loops(self) -> Prediction | None:
        assert self._search
        (_, frame, search), self._search = self._search, None
        loops, elapsed_ms = search.result()
        self._backend.statistics.add_time("loops", elapsed_ms, frame)
        return self._backend.add(loops, lazily=True) if loops else None

    def _go_on_searching(self, elapsed_s: float) -> Prediction | None:
        """A long search gets a share of each frame, in proportion to the time since the last."""
        with self._backend.statistics.stage("loops"):
            loops = self.detector.go_on(max(round(_STEPS_PER_S * elapsed_s), 1))
        return self._backend.add(loops) if loops else None

    def _estimate_lights(self) -> None:
        if self._estimator:
            with self._backend.statistics.stage("lights"):
                seen = self._backend.reflections()
                if seen and (lights := self._estimator.estimate(seen)):
                    self._backend.add_lights(lights)


@cache
def _collect_garbage_once() -> None:
    """Imports and kernels leave a full collection due, which would hold up an early frame."""
    gc.collect()


def _detached(frame: TrackedFrame) -> TrackedFrame:
    """The caller may fill its images anew while this is being mapped."""
    if (photo := frame.photo) is None or photo.colour is None:
        return frame
    return replace(frame, photo=replace(photo, colour=photo.colour.copy()))
