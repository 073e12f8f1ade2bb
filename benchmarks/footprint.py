"""What the processes of a launch take of the machine while they run. For Linux."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from elasticfusion_ros.ros.launch.suite import EXECUTABLES

_PERIOD_S = 1.0


@dataclass(frozen=True)
class Sample:
    """By each node's name. PSS gives a node only its share of what other programs map too.

    Attributes:
        alone_mb: The nodes' own pages, and all of those of each library or shared segment, once.
    """

    at_s: float
    cpu_s: dict[str, float]
    rss_mb: dict[str, float]
    pss_mb: dict[str, float]
    alone_mb: float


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
    rss: Any = Counter()
    pss: Any = Counter()
    own_mb, files_mb = 0.0, defaultdict[str, float](float)
    for name, process in nodes.items():
        for part in process.memory_maps():
            rss[name] += part.rss / 1e6
            pss[name] += part.pss / 1e6
            own_mb += part.anonymous / 1e6
            files_mb[part.path] = max(files_mb[part.path], (part.rss - part.anonymous) / 1e6)
    return Sample(at_s, cpu, rss, pss, own_mb + sum(files_mb.values()))


def _executable(process: psutil.Process) -> str | None:
    return next((word for word in process.cmdline() if word in EXECUTABLES), None)
