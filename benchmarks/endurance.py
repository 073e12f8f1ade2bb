"""Half an hour in one room.

fr1/rpy is played to the three nodes forwards and backwards, 75 times over, at 30 Hz. Surfels and
memory are read from `/diagnostics`. The trajectory is kept whole, so memory never stops growing
altogether. Laps bring no new sensor noise, which a live camera would, and they repeat the same
bias. Creep is the median gap between the poses of one image in the third lap and in the last.

![Surfels, memory and latency over half an hour](../docs/images/endurance.png)
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, recording, show
from benchmarks.live_camera import Timing, play_live, stay_on_loopback
from benchmarks.plots import panels
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.io.sources.stamps import nearest

_LAPS, _STRETCHES = 75, 15
_NODES = "odometry", "mapping", "loop_closure"


def figures() -> Iterator[Row]:
    """Each value is of a stretch of two minutes."""
    stay_on_loopback()
    with tempfile.TemporaryDirectory() as folder:
        write_bag(Path(folder, "bag"), recording("fr1/rpy"))
        timing = play_live(Path(folder, "bag"), Path(folder, "out"), laps=_LAPS)
        trajectory = read_trajectory(Path(folder, "out", "trajectory.txt"))
    sent_s = list(timing.sent_s.values())
    edges_s = np.linspace(sent_s[0], sent_s[-1], _STRETCHES + 1)
    latencies_ms = np.array_split(timing.latencies_ms(), _STRETCHES)
    curves = {
        "Surfels, thousands": _reported(timing, edges_s, "mapping", "surfels") / 1e3,
        "Memory of the nodes, MB": sum(_reported(timing, edges_s, n, "memory_mb") for n in _NODES),
        "p95 latency, ms": np.array([np.percentile(each, 95) for each in latencies_ms]),
    }
    minutes = (edges_s[1:] - edges_s[0]) / 60
    yield Row("Frames with a pose", f"{timing.answered_share:.1%} of {len(sent_s)}")
    creep_m, creep_deg = _creep(trajectory, np.reshape(list(timing.sent_s), (_LAPS, -1)))
    yield Row("Creep of the whole map", f"{100 * creep_m:.0f} cm, {creep_deg:.1f}°")
    shown = [0, _STRETCHES // 3 - 1, 2 * _STRETCHES // 3 - 1, -1]
    when = ", ".join(f"{minute:.0f}" for minute in minutes[shown])
    with panels("endurance", *curves) as row:
        for axes, (name, values) in zip(row, curves.items(), strict=True):
            measured = ", ".join(f"{value:.0f}" for value in np.take(values, shown))
            yield Row(f"{name}, at {when} minutes", measured, "level off")
            axes.plot(minutes, values, "o-")
            axes.set(xlabel="Minutes", xlim=0, ylim=(0, 1.2 * np.max(values)))


def _creep(trajectory: Trajectory, stamps_by_lap: np.ndarray) -> np.ndarray:
    """How far one image's pose drifts between an early lap and the last, in metres and degrees."""
    early, late = nearest(trajectory.stamps, stamps_by_lap[[2, -1], ::10])
    pairs = zip(trajectory.poses[early], trajectory.poses[late], strict=True)
    return np.asarray(np.median([separation(*pair) for pair in pairs], axis=0))


def _reported(timing: Timing, edges_s: np.ndarray, node: str, key: str) -> np.ndarray:
    """A figure's mean in each stretch."""
    found = [(when_s, float(all_[key])) for when_s, name, all_ in timing.reports if name == node]
    times_s, values = np.transpose(found)
    sums = np.histogram(times_s, edges_s, weights=values)[0]
    return np.asarray(sums / np.histogram(times_s, edges_s)[0])


if __name__ == "__main__":
    show(figures)
