"""The verdict of a map that is still growing, for /diagnostics."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.results import Results
from elasticfusion_ros.wording import FrontEnd

_MIN_PAUSE_S = 3.0
_PAUSE_PER_CHECK = 50  # in the check's own time, so that it takes 2% of a core


class VerdictWatch:
    """Checks the map now and then, on a thread of its own, so that no frame waits for it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._thread = ThreadPoolExecutor(1, "verdict")
        self._job: Future[tuple[dict[str, Any], float]] | None = None
        self._verdict: dict[str, Any] | None = None
        self._checked, self._due_s = (0, 0, 0), 0.0

    def latest(self) -> dict[str, Any] | None:
        """As in `report.json`; None until a frame has been checked. It starts the next check."""
        if self._job and self._job.done():
            job, self._job = self._job, None
            self._verdict, cost_s = job.result()
            self._due_s = time.monotonic() + max(_MIN_PAUSE_S, _PAUSE_PER_CHECK * cost_s)
        backend = self._backend
        state = len(backend.statistics), backend.revision, len(backend.input_findings)
        if state[0] and state != self._checked and not self._job and time.monotonic() > self._due_s:
            self._checked = state
            self._job = self._thread.submit(_timed, Results(backend).judging(FrontEnd.ROS))
        return self._verdict

    def figures(self) -> dict[str, object]:
        """The grade, the causes, and each one's message under its cause."""
        verdict = self.latest()
        findings = verdict["findings"] if verdict else []
        return {
            "verdict": verdict and verdict["grade"],
            "findings": ", ".join(dict.fromkeys(each["cause"] for each in findings)),
            **{f"finding.{each['cause']}": each["message"] for each in findings},
        }


def _timed(judge: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], float]:
    started_s = time.thread_time()
    return judge(), time.thread_time() - started_s
