"""What the processes of a launch take of the machine while they run. For Linux."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import psutil

from elasticfusion_ros.ros.launch.suite import EXECUTABLES

_PERIOD_S = 1.0


@dataclass(frozen=True)
class Sample:
    """By each node's name. PSS gives a node only its share of what other programs map too."""

    at_s: float
    cpu_s: dict[str, float]
    rss_mb: dict[str, float]
    pss_mb: dict[str, float]

    @property
    def total_mb(self) -> float:
        """As a user of `top` adds it up."""
        return sum(self.rss_mb.values())


@contextmanager
def watching() -> Iterator[list[Sample]]:
    """A list that gains a sample of this process's nodes every second."""
    samples: list[Sample] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_PERIOD_S):
            with suppress(psutil.Error):  # one has just ended
                samples.append(_sample())

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def cpu_s(samples: list[Sample], start_s: float, end_s: float) -> dict[str, float]:
    """Each node's CPU time between two instants."""
    spent = {}
    for name in max(samples, key=lambda each: len(each.cpu_s)).cpu_s:
        known = np.array([(each.at_s, each.cpu_s[name]) for each in samples if name in each.cpu_s])
        spent[name] = float(np.ptp(np.interp([start_s, end_s], *known.T)))
    return spent


def _sample() -> Sample:
    nodes = {
        name: process
        for process in psutil.Process().children(recursive=True)
        if process.ppid() != psutil.Process().pid and (name := _executable(process))
    }
    at_s, cpu = time.monotonic(), {name: sum(each.cpu_times()[:2]) for name, each in nodes.items()}
    held = {name: each.memory_full_info() for name, each in nodes.items()}
    rss = {name: each.rss / 1e6 for name, each in held.items()}
    pss = {name: each.pss / 1e6 for name, each in held.items()}
    return Sample(at_s, cpu, rss, pss)


def _executable(process: psutil.Process) -> str | None:
    return next((word for word in process.cmdline() if word in EXECUTABLES), None)
