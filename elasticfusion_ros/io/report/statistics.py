"""Counts and timings of a run, for its report."""

import sys
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from elasticfusion_ros.core.timeline import Timeline
from elasticfusion_ros.core.tracking import Tracking, TrackingState


class Statistics:
    """Wall time per frame and per stage, and the state in which each frame ended."""

    def __init__(self, is_searching: bool = False) -> None:
        """With `is_searching`, lost frames at the start count as the search in a loaded map."""
        self._loss_causes: Counter[str] = Counter()
        self._current_cause = "search" if is_searching else None
        self._frame_ms = array("f")
        self._stage_total_ms: defaultdict[str, float] = defaultdict(float)
        self._stamps, self._lost, self._degenerate = array("d"), array("b"), array("b")
        self._unbooked_ms = 0.0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a part of the work on the current frame."""
        start = time.perf_counter()
        yield
        elapsed_ms = 1e3 * (time.perf_counter() - start)
        self._stage_total_ms[name] += elapsed_ms
        self._unbooked_ms += elapsed_ms

    def end_frame(self, tracking: Tracking, loss_cause: str | None) -> None:
        """Record the frame's state and stage times. A loss keeps its first frame's cause."""
        if tracking.pose is None:
            self._current_cause = self._current_cause or loss_cause or "search"
            self._loss_causes[self._current_cause] += 1
        else:
            self._current_cause = None
        self._frame_ms.append(self._unbooked_ms)
        self._unbooked_ms = 0.0
        self._stamps.append(tracking.stamp)
        self._lost.append(tracking.state is TrackingState.LOST)
        self._degenerate.append(tracking.state is TrackingState.DEGENERATE)

    @property
    def lost_at_start(self) -> int:
        """How many frames came before the first that has a pose."""
        return self._lost.index(0) if 0 in self._lost else len(self._lost)

    def timeline(self) -> Timeline:
        """A copy of what is known of each frame."""
        states = np.array(self._lost, bool), np.array(self._degenerate, bool)
        return Timeline(np.array(self._stamps), np.array(self._frame_ms), *states)

    def summary(self) -> dict[str, Any]:
        """The figures under the names that `report.json` gives them."""
        frames = len(self._frame_ms)
        times = np.array(self._frame_ms or [0.0], np.float64)
        figures = times.mean(), np.median(times), np.percentile(times, 99), times.max()
        return {
            "frames": frames,
            "tracked": frames - sum(self._lost),
            "degenerate": sum(self._degenerate),
            "loss_cause": max(self._loss_causes, key=self._loss_causes.__getitem__, default=None),
            "frame_ms": {
                name: round(float(value), 3)
                for name, value in zip(("mean", "median", "p99", "max"), figures, strict=True)
            },
            "stage_ms": {
                name: round(total_ms / max(frames, 1), 3)
                for name, total_ms in self._stage_total_ms.items()
            },
            "peak_memory_mb": peak_memory_mb(),
        }


def loop_summary(
    counts: dict[str, dict[str, Any]], closures: Iterable[dict[str, Any]]
) -> dict[str, Any]:
    """The loop detector's counts and the atlas's closures, as `report.json` gives them."""
    applied = list(closures)
    accepted = Counter(closure["kind"] for closure in applied)
    return {
        "relocalisations": accepted["relocalisation"],
        "local_loops": accepted["local"],
        "global_loops": accepted["global"],
        "loops": {kind: {**count, "accepted": accepted[kind]} for kind, count in counts.items()},
        "closures": applied,
    }


def peak_memory_mb() -> float | None:
    """The most memory that this process has held, where the system tells."""
    if sys.platform == "win32":
        return None
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss includes the parent's
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return round(int(line.split()[1]) * 1024 / 1e6, 1)
    import resource

    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6, 1)
