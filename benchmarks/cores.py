"""What a second core is worth on this machine: two virtual ones may be one real one."""

import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import cv2

from benchmarks.harness import mapped, recording
from elasticfusion_ros import Config, Frame

_FRAMES, _ROUNDS = 150, 3


@cache
def gain_of_two_processes() -> float:
    """How much more two independent runs of fr1/rpy do side by side than one alone: 2 at best."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _mapping_s) as pool:

        def slowest_s(runs: int) -> float:
            return max(each.result() for each in [pool.submit(_mapping_s) for _ in range(runs)])

        slowest_s(2)  # both processes start
        return statistics.median(2 * slowest_s(1) / slowest_s(2) for _ in range(_ROUNDS))


@cache
def _frames() -> list[Frame]:
    return list(recording("fr1/rpy", max_frames=_FRAMES))


def _mapping_s() -> float:
    cv2.setNumThreads(1)
    frames, started_s = _frames(), time.perf_counter()
    mapped(frames, Config(compute={"threads": 1}))
    return time.perf_counter() - started_s
