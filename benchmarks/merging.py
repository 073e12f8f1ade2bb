"""Merging.

A recording is cut in the middle. Each half is mapped by itself and the two are merged, against one
run through all of it. The office is simulated at 320x240, with people and the camera alone. Its
twin corridors look the same and lie 9 m apart. A time is that of `merge_maps`, files included.
"""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, ate_cm, lounge, mapped, show
from elasticfusion_ros import Frame, Slam, merge_maps
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.simulation import simulate

_TARGET = "one map; ≤ 1.2x"
_TWINS = {"first": (0, 0.26), "second": (0.74, 1), "piece": (0.82, 0.92)}  # shares of the route


def figures() -> Iterator[Row]:
    """The office takes most of the time."""
    with TemporaryDirectory() as name:
        frames, truth = lounge()
        yield Row("Two halves of `hololens_lounge`", _halves(frames, truth, Path(name)), _TARGET)
        office = simulate("office", width=320)
        measured = _halves(office, office.ground_truth, Path(name))
        yield Row("Two halves of the 100 m route", measured, _TARGET)
        yield Row("A corridor, and its twin or 4 m of that", _twins(Path(name)), "none")


def _halves(frames: Iterable[Frame], truth: Trajectory, folder: Path) -> str:
    whole, second, middle = Slam(), Slam(), len(truth) // 2
    halves = folder / "first.efmap", folder / "second.efmap"
    for index, frame in enumerate(frames):
        if index == middle:
            whole.save(halves[0])
        for slam in (whole, second)[: 1 + (index >= middle)]:
            slam.process(frame)
    second.save(halves[1])
    started = time.perf_counter()
    maps = merge_maps(halves, folder / "out")["maps"]
    taken_s, path = time.perf_counter() - started, read_trajectory(folder / "out/trajectory.txt")
    merged_cm, one_cm = 100 * evaluate(path, truth).ate_rmse_m, ate_cm(whole, truth)
    return (
        f"{maps} map{'s' * (maps > 1)} in {taken_s:.0f} s; ATE {merged_cm:.2f} cm against "
        f"{one_cm:.2f} cm, {merged_cm / one_cm:.2f}x"
    )


def _twins(folder: Path) -> str:
    twins = simulate("office-twins", width=320)
    for name, shares in _TWINS.items():
        start, end = (int(share * len(twins)) for share in shares)
        mapped(map(twins.frame, range(start, end, 2))).save(folder / name)
    pairs = ("first", "second"), ("first", "piece"), ("piece", "first")
    reports = (merge_maps([folder / name for name in pair], folder / "out") for pair in pairs)
    return f"{sum(each['maps'] == 1 for each in reports)} false merges of {len(pairs)}"


if __name__ == "__main__":
    show(figures)
