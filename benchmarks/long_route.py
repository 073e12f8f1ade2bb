"""A long route.

500 m round the [simulated office](simulator.md) at 320x240, with the camera alone, on one thread.
A second process maps the first 50 m in turns with it, a second of them to every ten of the whole,
so that a machine whose speed drifts slows both alike. Rendering is not timed. It takes as long as
mapping, so `python -m benchmarks.long_route FOLDER` keeps the frames there, in 9 GB.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from benchmarks.building import false_loops
from benchmarks.harness import Row, ate_cm, show
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.simulation import simulate

_START_M = 50.0
_TURN_FRAMES = 30


class Route:
    """The frames, and one map of them."""

    def __init__(self, folder: Path | None) -> None:
        cv2.setNumThreads(1)
        self.office, self._folder = simulate("office-long", width=320), folder
        self.slam, self._first = Slam(Config(compute={"threads": 1})), self.office.frame(0)

    def frame(self, index: int) -> Frame:
        """From the folder, if it is there."""
        if self._folder is None:
            return self.office.frame(index)
        if not (path := self._folder / f"{index}.npz").exists():
            frame, draft = self.office.frame(index), path.with_suffix(".draft.npz")
            assert frame.colour is not None
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(draft, depth=frame.depth, colour=frame.colour)
            draft.replace(path)
        with np.load(path) as images:
            return replace(self._first, stamp=self.office.moment(index)[1], **images)


@cache
def _route(folder: Path | None) -> Route:
    """Each process has its own."""
    return Route(folder)


def _map(folder: Path | None, frames: np.ndarray) -> None:
    route = _route(folder)
    for index in frames.tolist():
        route.slam.process(route.frame(index))


def _report(folder: Path | None) -> dict[str, Any]:
    return _route(folder).slam.report()


def figures() -> Iterator[Row]:
    """The other process keeps its memory out of this one's peak."""
    folder = Path(sys.argv[1]) if sys.argv[1:] else None
    office, slam = _route(folder).office, _route(folder).slam
    steps_m = np.linalg.norm(np.diff(office.ground_truth.poses[:, :3, 3], axis=0), axis=1)
    at_start = int(np.searchsorted(steps_m.cumsum(), _START_M))
    turns = (np.array_split(range(n), at_start // _TURN_FRAMES) for n in (len(office), at_start))
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        for of_whole, of_start in zip(*turns, strict=True):
            _map(folder, of_whole)
            other.submit(_map, folder, of_start).result()
        start, whole = other.submit(_report, folder).result(), _report(folder)
    frame_ms, pose_ms, start_ms = whole["frame_ms"], whole["pose_ms"], start["frame_ms"]["median"]
    measured = f"{frame_ms['median']:.1f} ms, {frame_ms['median'] / start_ms:.2f}x"
    yield Row("The median frame, against that of the first 50 m", measured, "≤ 1.1x")
    measured = f"{frame_ms['max']:.0f} ms, {frame_ms['max'] / frame_ms['median']:.1f}x"
    yield Row("The worst frame, against the median", measured, "≤ 8x")
    measured = f"{pose_ms['p99']:.1f} ms, {pose_ms['p99'] / pose_ms['median']:.1f}x"
    yield Row("Time to a pose: p99, against the median", measured, "≤ 2x")
    measured = f"{whole['stage_ms']['loops']:.2f} ms; {start['stage_ms']['loops']:.2f} ms"
    yield Row("The graph and the search for loops, a frame: 500 m; the first 50 m", measured)
    measured = f"{whole['peak_memory_mb']:.0f} MB; {start['peak_memory_mb']:.0f} MB"
    yield Row("Peak memory: 500 m; the first 50 m", measured, "≤ 1 GB")
    measured = f"{ate_cm(slam, office.ground_truth):.1f} cm; {false_loops(slam, office)}"
    yield Row("ATE; false loops", measured)


if __name__ == "__main__":
    show(figures)
