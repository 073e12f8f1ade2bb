"""A run in the window: shows it between frames, and obeys pause, step and save."""

import logging
import time
from collections.abc import Callable
from typing import Protocol

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.tracking import Tracking
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.slam import Slam
from elasticfusion_ros.viewer.images import images_of
from elasticfusion_ros.viewer.link import WindowLink
from elasticfusion_ros.viewer.messages import Event, LiveFrame, Status
from elasticfusion_ros.viewer.scenes import MAX_LIVE_POINTS, MAX_POINTS, scene_of
from elasticfusion_ros.wording import FrontEnd

_log = logging.getLogger(__name__)
_POLL_S = 0.1


class _Pace:
    """Repeats a job, but so seldom that it takes no more than a share of the time."""

    def __init__(self, job: Callable[[], None], period_s: float, share: float) -> None:
        self._job, self._period_s, self._share = job, period_s, share
        self._due_s = 0.0

    def run(self, at_once: bool) -> None:
        if at_once or time.perf_counter() >= self._due_s:
            started_s = time.perf_counter()
            self._job()
            rest_s = (time.perf_counter() - started_s) / self._share
            self._due_s = started_s + max(self._period_s, rest_s)


class Stop(Protocol):
    """A request to end the run. Closing the window sets it; a signal ends a pause by it."""

    requested: bool


class LiveView:
    """Keeps the window up to date. `save` writes the results so far, and returns a note."""

    def __init__(self, window: WindowLink, slam: Slam, save: Callable[[], str], stop: Stop) -> None:
        self._window, self._slam, self._save, self._stop = window, slam, save, stop
        self._failed = self._paused = False
        self._frames, self._note = 0, ""
        self._paces = _Pace(self._send_scene, 0.5, 0.025), _Pace(self._send_frame, 0.1, 0.01)

    def after(self, frame: Frame, tracking: Tracking) -> None:
        """Show a processed frame, and block while the run is paused."""
        self._frames += 1
        self._frame, self._tracking = frame, tracking
        if self._is_open():
            self._refresh(at_once=self._paused)
        while self._is_open():
            event = self._window.event(_POLL_S if self._paused else 0)
            if (event is Event.STEP and self._paused) or (event is None and not self._paused):
                return
            self._obey(event)

    def linger(self, note: str) -> None:
        """Show the finished map until the window is closed."""
        if self._is_open():
            _log.info("The results are saved. Close the window to end.")
            self._window.send(scene_of(self._slam.backend, MAX_POINTS))
            if self._frames:
                self._send_frame()
            self._window.send(Status(f"Finished after {self._frames} frames", note))
        while self._is_open():
            if (event := self._window.event(_POLL_S)) in (Event.CLOSED, Event.FAILED):
                self._obey(event)

    def _is_open(self) -> bool:
        return not (self._failed or self._stop.requested)

    def _obey(self, event: Event | None) -> None:
        if event is Event.CLOSED:
            self._stop.requested = True
        elif event is Event.FAILED:
            self._failed = True
            _log.warning("%s The run does not depend on it.", self._window.failure())
        elif event is Event.SAVE:
            try:
                self._note = self._save()
            except OutputError as error:
                self._note = FrontEnd.COMMAND_LINE.word(error)
            _log.info("%s", self._note)
            self._send_frame()
        elif event in (Event.PAUSE, Event.STEP):
            self._paused = not self._paused
            self._refresh(at_once=True)

    def _refresh(self, at_once: bool) -> None:
        for pace in self._paces:
            pace.run(at_once)

    def _send_scene(self) -> None:
        self._window.send(scene_of(self._slam.backend, MAX_LIVE_POINTS))

    def _send_frame(self) -> None:
        last = None if self._tracking.pose is None else self._slam.backend.last_prediction
        images = images_of(self._frame, last, self._slam.config.input.max_depth_m)
        self._window.send(LiveFrame(self._tracking.pose, images))
        is_away = self._slam.backend.atlas.is_away
        state = "in a separate map" if is_away else self._tracking.state.value
        headline = f"Frame {self._frames}, {state}" + ", paused" * self._paused
        self._window.send(Status(headline, self._note, running=True, paused=self._paused))
