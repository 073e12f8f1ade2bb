"""Counts and timings of a run, for its report."""

import sys
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.timeline import Timeline
from elasticfusion_ros.core.tracking import OdometryPose, Tracking, TrackingState
from elasticfusion_ros.io.report.doubts import doubt_findings
from elasticfusion_ros.io.report.roll_call import RollCall
from elasticfusion_ros.io.saved_maps.sessions import Session


class Statistics:
    """Wall time per frame and per stage, and the state in which each frame ended."""

    def __init__(self, is_searching: bool = False) -> None:
        """With `is_searching`, lost frames at the start count as the search in a loaded map."""
        self._causes: list[str | None] = []  # why each frame had no pose at once
        # A break with no lost frame before it: the camera had gone too far, or left a loaded map.
        self._cause_of_breaks = "search" if is_searching else "gaps"
        self._current_cause = "search" if is_searching else None
        self._frame_ms = array("f")
        self.pose_ms = array("f")  # how long `Slam.process` took to know each frame's pose
        self._stage_total_ms: defaultdict[str, float] = defaultdict(float)
        self.lost_at_start = 0  # frames before the first that was given a pose at once
        self._stamps, self._untracked, self._degenerate = array("d"), array("b"), array("b")
        self.tracked_times_s = array("d")
        self.are_poses_given = False
        self._doubted: defaultdict[str, list[float]] = defaultdict(list)  # stamps, by cause
        self._unbooked_ms = 0.0
        self.roll_call = RollCall()
        self.replayed: list[tuple[str, int, int]] = []  # a robot, its frames, and those tracked

    @classmethod
    def joined(cls, robots: Sequence["Statistics"]) -> "Statistics":
        """Those of a fleet, one robot after another, for a `summary` or a `timeline`."""
        if len(robots) == 1:
            return robots[0]
        whole = cls()
        whole.lost_at_start = max(each.lost_at_start for each in robots)
        for each in robots:
            whole._causes += each._causes
            whole._frame_ms += each._frame_ms
            whole._stamps += each._stamps
            whole._untracked += each._untracked
            whole._degenerate += each._degenerate
            whole.tracked_times_s += each.tracked_times_s
            for name, total_ms in each._stage_total_ms.items():
                whole._stage_total_ms[name] += total_ms
        return whole

    def __len__(self) -> int:
        """The frames so far."""
        return len(self._stamps)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a part of the work on the current frame."""
        start = time.perf_counter()
        yield
        self.add_time(name, 1e3 * (time.perf_counter() - start))

    def add_time(self, name: str, elapsed_ms: float, frame: int | None = None) -> None:
        """That of work on the current frame or on an earlier one, which another thread has done."""
        self._stage_total_ms[name] += elapsed_ms
        if frame is not None and frame < len(self._frame_ms):
            self._frame_ms[frame] += elapsed_ms
        else:
            self._unbooked_ms += elapsed_ms

    def end_frame(self, pose: OdometryPose, tracking: Tracking) -> None:
        """Record the frame's state and stage times. A loss keeps its first frame's cause."""
        if tracking.pose is None:
            self._current_cause = self._current_cause or pose.loss_cause or self._cause_of_breaks
        else:
            self._current_cause = None
        self._causes.append(self._current_cause)
        self._frame_ms.append(self._unbooked_ms)
        self._unbooked_ms = 0.0
        self._stamps.append(tracking.stamp)
        self.lost_at_start += tracking.pose is None and self.lost_at_start == len(self._untracked)
        self._untracked.append(pose.state is TrackingState.LOST)
        self._degenerate.append(pose.state is TrackingState.DEGENERATE)
        if pose.state is not TrackingState.LOST:
            self.tracked_times_s.append(pose.time_s)
        self.roll_call.hear(pose)
        for cause in pose.doubts:
            self._doubted[cause].append(tracking.stamp)

    def findings(self) -> list[Finding]:
        """What the tracker doubted in more than a handful of frames."""
        return doubt_findings(self._doubted, len(self._stamps)) + self.roll_call.findings()

    def gaps(self) -> dict[str, Any]:
        """The stamps of the frames that were lost or degenerate, and why most were lost."""
        causes = Counter(filter(None, compress(self._causes, self._untracked))).most_common(1)
        return {
            "lost": list(compress(self._stamps, self._untracked)),
            "degenerate": list(compress(self._stamps, self._degenerate)),
            "loss_cause": causes[0][0] if causes else None,
            "are_poses_given": self.are_poses_given,
        }

    def replay(self, session: Session, stamps: Array, times_s: Array, frame_ms: float) -> None:
        """Count the frames of an earlier session. `stamps` are those that had a pose."""
        places = np.searchsorted(np.maximum.accumulate(stamps), session.lost)
        every = np.insert(stamps, places, session.lost)
        lost = np.insert(np.zeros(len(stamps), bool), places, True).tolist()
        self._causes += [session.loss_cause if each else None for each in lost]
        self._frame_ms.extend([frame_ms] * len(every))
        self._stamps.extend(every)
        self._untracked.extend(lost)
        self._degenerate.extend(np.isin(every, session.degenerate).tolist())
        self.tracked_times_s.extend(times_s)
        self.replayed.append((session.robot, len(every), len(stamps)))
        self.are_poses_given |= session.are_poses_given

    def timeline(self, has_pose: NDArray[np.bool_]) -> Timeline:
        """A copy of what is known of each frame. `has_pose` is of those that were tracked."""
        lost = np.array(self._untracked, bool)
        lost[~lost] = ~has_pose
        degenerate = np.array(self._degenerate, bool) & ~lost
        return Timeline(np.array(self._stamps), np.array(self._frame_ms), lost, degenerate)

    def summary(self, has_pose: NDArray[np.bool_]) -> dict[str, Any]:
        """The figures under the names that `report.json` gives them."""
        frames, timeline = len(self._frame_ms), self.timeline(has_pose)
        causes = Counter(filter(None, compress(self._causes, timeline.lost))).most_common(1)
        cause = causes[0][0] if causes else self._cause_of_breaks
        return {
            "frames": frames,
            "tracked": int(has_pose.sum()),
            "degenerate": int(timeline.degenerate.sum()),
            "loss_cause": cause if timeline.lost.any() else None,
            **self.roll_call.summary(),
            "frame_ms": _spread_ms(self._frame_ms or [0.0]),
            "pose_ms": _spread_ms(self.pose_ms) if self.pose_ms else None,
            "stage_ms": {
                name: round(total_ms / max(frames, 1), 3)
                for name, total_ms in self._stage_total_ms.items()
            },
            "peak_memory_mb": peak_memory_mb(),
        }


def _spread_ms(times_ms: Sequence[float]) -> dict[str, float]:
    times = np.array(times_ms, np.float64)
    figures = times.mean(), np.median(times), np.percentile(times, 99), times.max()
    names = "mean", "median", "p99", "max"
    return {name: round(float(value), 3) for name, value in zip(names, figures, strict=True)}


def loop_summary(
    counts: dict[str, dict[str, Any]],
    refusals: dict[str, Counter[str]],
    closures: Iterable[dict[str, Any]],
) -> dict[str, Any]:
    """The detector's counts, and the graph's refusals and closures, as `report.json` has them."""
    applied = list(closures)
    accepted = Counter(closure["kind"] for closure in applied)
    loops = {
        kind: {
            "attempts": count["attempts"],
            "refused": dict(Counter(count["refused"]) + refusals[kind]),
            "accepted": accepted[kind],
        }
        for kind, count in counts.items()
    }
    return {
        "relocalisations": accepted["relocalisation"],
        "local_loops": accepted["local"],
        "global_loops": accepted["global"],
        "loops": loops,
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
