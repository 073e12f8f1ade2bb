"""Starting.

Each figure is of a new process with the kernels in the cache, from its beginning to the point
named: CPU time, and in brackets wall time, the least of three. The nodes start one at a time, and
are left out where ROS is absent. The bags hold 5 minutes of 80x60 images at 30 Hz and of an IMU
at 200 Hz, and are in the page cache.
`python -m benchmarks.starting programs` and `... bags` print only those rows.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import psutil

from benchmarks.bags import converted
from benchmarks.harness import FRAME_PERIOD_S, Row, recording_path, replayed, show
from elasticfusion_ros import open_recording
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.ros.launch.suite import NODES, SINGLE_PROCESS
from elasticfusion_ros.simulation import simulate

_TARGET = "≤ 2 s"
_KINDS = "mcap, zstd chunks", "sqlite3", "ROS 1"
_LONG_FRAMES = 9000
_SLAM = "from elasticfusion_ros import Slam; slam = Slam(); print('Ready.', flush=True); input()"
_RUN = """
from elasticfusion_ros.cli import main, runner
runner.Run._take = lambda *_: (print("Ready.", flush=True), input())
main.main()
"""


def figures(*chosen: str) -> Iterator[Row]:
    """It needs fr1/rpy."""
    parts = {"programs": _programs, "bags": _bags}
    if not parts.keys() >= set(chosen):
        raise SystemExit(f"Choose from {', '.join(parts)}.")
    for part in map(parts.__getitem__, chosen or parts):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))


def _programs(folder: Path) -> Iterator[Row]:
    yield Row("`Slam()`", _until_ready("-c", _SLAM), _TARGET)
    yield Row("`run` on fr1/rpy, to its first frame", _run(recording_path("fr1/rpy")), _TARGET)
    if importlib.util.find_spec("rclpy"):
        from benchmarks.live_camera import stay_on_loopback

        stay_on_loopback()
        for name in (*NODES, SINGLE_PROCESS):
            ready = _until_ready("-m", "elasticfusion_ros.ros", name)
            yield Row(f"The executable `{name}`, to active", ready, _TARGET)


def _bags(folder: Path) -> Iterator[Row]:
    view = simulate("room", width=80).frame(0)
    frames = (replayed(view, 1 + index * FRAME_PERIOD_S) for index in range(_LONG_FRAMES))
    write_bag(source := folder / "source", frames)
    for kind in _KINDS:
        with tempfile.TemporaryDirectory() as other:
            path = converted(source, Path(other), kind)
            next(iter(open_recording(path, max_frames=1)))  # which imports the readers
            (first_s, first_mb), (all_s, all_mb) = (_reading(path, whole) for whole in (0, 1))
            measured = f"{first_s:.2f} s, {first_mb:.1f} MB; {all_s:.2f} s, {all_mb:.1f} MB"
            yield Row(f"{kind}: to its first frame; looking through all of it", measured)
            yield Row(f"{kind}: `run`, to its first frame", _run(path), _TARGET)


def _reading(path: Path, is_whole: int) -> tuple[float, float]:
    """CPU time, and the MB read."""
    began_s, before = time.process_time(), psutil.Process().io_counters().read_chars
    recording = open_recording(path)
    if is_whole:
        len(recording)
    next(iter(recording))
    read = psutil.Process().io_counters().read_chars - before
    return time.process_time() - began_s, read / 1e6


def _run(path: Path) -> str:
    with tempfile.TemporaryDirectory() as output:
        return _until_ready("-c", _RUN, "run", str(path), "-o", output)


def _until_ready(*arguments: str) -> str:
    tries = [_start(arguments) for _ in range(3)]
    cpu_s, wall_s, memory_mb = map(min, zip(*tries, strict=True))
    return f"{cpu_s:.2f} s ({wall_s:.2f}), holding {memory_mb:.0f} MB"


def _start(arguments: tuple[str, ...]) -> tuple[float, float, float]:
    # An installation has its bytecode; a checkout gets it from the first try.
    settings = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    began_s, said = time.monotonic(), []
    with psutil.Popen(
        [sys.executable, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=settings,
    ) as process:
        for line in process.stdout:
            if line.endswith("Ready.\n"):
                cpu_s, memory_mb = sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6
                process.kill()
                return cpu_s, time.monotonic() - began_s, memory_mb
            said.append(line)
    raise SystemExit("".join(said))


if __name__ == "__main__":
    show(partial(figures, *sys.argv[1:]))
