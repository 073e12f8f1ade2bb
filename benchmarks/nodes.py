"""The ROS 2 nodes.

Three nodes run as separate processes. A fourth publishes 640x480 images from a bag, as a driver
would, and times each from its publication to the arrival of its `odom`. All share the two cores.
The rows of the room are printed alone by `python -m benchmarks.nodes room`, and likewise those of
`two_cameras`. The room is kt2, every second frame, played at 30 Hz. Its memory is the most at any
second. RSS counts a shared library in each node, and PSS leaves out the share of other programs,
such as the camera. Neither counts the libraries' pages that only the start has used: the nodes
unmap them, and the system may drop them from its file cache. The kernels are compiled beforehand.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.footprint import cpu_s, watching
from benchmarks.harness import FRAME_PERIOD_S, Row, ate_cm, mapped, recording, replayed, show
from benchmarks.live_camera import Timing, launch, play_live, stay_on_loopback
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.simulation import WithRear, simulate

_AFTER_A_CLOSURE_S = 1.0


def figures(*chosen: str) -> Iterator[Row]:
    """The camera shares the machine with the nodes, as a driver would."""
    stay_on_loopback()
    parts = {
        "real": _real_recording,
        "room": _room,
        "corridor": _corridor,
        "two_cameras": _two_cameras,
    }
    if not parts.keys() >= set(chosen):
        raise SystemExit(f"Choose from {', '.join(parts)}.")
    warm_up = [sys.executable, "-m", "elasticfusion_ros.ros.warm_up"]  # as an installation does
    subprocess.run(warm_up, stdout=sys.stderr, check=True)
    for part in map(parts.__getitem__, chosen or parts):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder, "bag"), Path(folder, "out"))


def _real_recording(bag: Path, output: Path) -> Iterator[Row]:
    source = recording("fr1/rpy")
    truth = source.ground_truth
    assert truth is not None
    write_bag(bag, source)
    yield from _promptness("fr1/rpy", play_live(bag, output))

    if launch("replay", bag=bag, output=output / "replay").wait():
        raise SystemExit("The replay failed: see its messages above.")
    replayed_cm, run_cm = _ate_cm(output / "replay", truth), ate_cm(mapped(source), truth)
    measured = f"{replayed_cm:.2f} cm against {run_cm:.2f} cm: {replayed_cm / run_cm:.2f}x"
    yield Row("fr1/rpy: ATE through `replay`, against `run`", measured, "≤ 1.2x")
    yield from _overload(bag, output, truth)


def _overload(bag: Path, output: Path, truth: Trajectory) -> Iterator[Row]:
    """Play ever faster, until odometry gives a pose for no more than every second frame."""
    for speed in (6, 9, 13):
        if (timing := play_live(bag, output, speed)).answered_share <= 0.5:
            break
    handled_hz = timing.offered_hz * timing.answered_share
    rates = f"{timing.offered_hz:.0f} Hz offered, {handled_hz:.0f} Hz tracked"
    yield Row("Overload: rates", rates, "≥ 2x what it tracks")
    yield Row("Overload: ATE", f"{_ate_cm(output, truth):.2f} cm", "keeps tracking")
    first, _, last = map(np.median, np.array_split(timing.latencies_ms(), 3))
    latency = f"{first:.0f} ms, {last:.0f} ms"
    yield Row("Overload: median latency in the first and last third", latency, "no growth")
    first, _, last = map(np.max, np.array_split(timing.memory_mb, 3))
    memory = f"{first:.0f} MB, {last:.0f} MB"
    yield Row("Overload: odometry's memory in the first and last third", memory, "no growth")


def _room(bag: Path, output: Path) -> Iterator[Row]:
    frames = enumerate(replace(each, stamp_unit_s=1.0) for each in recording("kt2"))
    write_bag(bag, (replayed(frame, 1 + index * FRAME_PERIOD_S) for index, frame in frames))
    for name, arguments in (("three processes", {}), ("one process", {"single_process": "true"})):
        yield from _footprint(f"A room, {name}", bag, output / name, 1.0, **arguments)


def _footprint(
    name: str, bag: Path, output: Path, speed: float, **arguments: object
) -> Iterator[Row]:
    with watching() as samples:
        timing = play_live(bag, output, speed, **arguments)
    start_s, end_s = min(timing.sent_s.values()), max(timing.sent_s.values())
    most = max((each for each in samples if each.at_s <= end_s), key=lambda each: each.total_mb)
    memory = f"{_summed(most.rss_mb)}; {_summed(most.pss_mb)}"
    yield Row(f"{name}: MB of RSS; of PSS", memory, "≤ 600")
    tracked_s = len(timing.answered_s) * FRAME_PERIOD_S  # a dropped frame earns no time
    shares = {node: 100 * each / tracked_s for node, each in cpu_s(samples, start_s, end_s).items()}
    measured = f"{_summed(shares)}; {timing.answered_share:.1%}"
    yield Row(f"{name}: per cent of one core at 30 Hz; frames with a pose", measured, "≤ 60")


def _summed(by_node: dict[str, float]) -> str:
    parts = ", ".join(f"`{node}` {value:.0f}" for node, value in by_node.items())
    return f"{sum(by_node.values()):.0f}" + (f" ({parts})" if len(by_node) > 1 else "")


def _corridor(bag: Path, output: Path) -> Iterator[Row]:
    corridor = simulate("corridor")
    write_bag(bag, corridor)
    timing = play_live(bag, output)
    yield from _promptness("corridor", timing)
    closures = json.loads((output / "report.json").read_text())["closures"]
    deformations = [closure["stamp"] for closure in closures if closure["deformed"]]
    error_cm = _ate_cm(output, corridor.ground_truth)
    measured = f"{len(deformations)}, leaving an ATE of {error_cm:.2f} cm"
    yield Row("corridor: closures that move the map", measured, "≥ 1; ≤ 3 cm")
    if deformations:
        during = [timing.latencies_ms(stamp, stamp + _AFTER_A_CLOSURE_S) for stamp in deformations]
        latency = f"{np.percentile(np.concatenate(during), 95):.1f} ms"
        yield Row("corridor: p95 latency in the second after each closure", latency, "≤ 50 ms")


def _two_cameras(bag: Path, output: Path) -> Iterator[Row]:
    """The rear camera lags, so that each frame is known by its stamp."""
    rig, name = WithRear(simulate("corridor"), lag_s=0.02), "corridor, two cameras at 15 Hz"
    write_bag(bag, (each for index in range(0, len(rig.front), 2) for each in rig.frames(index)))
    timing = play_live(bag, output, cameras="front,rear")
    shares = f"{len(timing.located) / len(timing.sent_s):.1%}; {timing.answered_share:.1%}"
    yield Row(f"{name}: frames with a `pose`; with an `odom`", shares, "≥ 98%")
    yield Row(f"{name}: ATE", f"{_ate_cm(output, rig.ground_truth):.2f} cm", "keeps tracking")


def _promptness(name: str, timing: Timing) -> Iterator[Row]:
    yield Row(f"{name} at 30 Hz: frames with a pose", f"{timing.answered_share:.1%}", "≥ 99%")
    latency = f"{np.percentile(timing.latencies_ms(), 95):.1f} ms"
    yield Row(f"{name} at 30 Hz: p95 latency from image to `odom`", latency, "≤ 25 ms")


def _ate_cm(output: Path, truth: Trajectory) -> float:
    return 100 * evaluate(read_trajectory(output / "trajectory.txt"), truth).ate_rmse_m


if __name__ == "__main__":
    show(partial(figures, *sys.argv[1:]))
