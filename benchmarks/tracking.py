"""Tracking and the map.

Surface error is the mean distance of the surfels from the simulated room's exact surface, after a
rigid fit. The last three rows time and weigh the whole command, in a process of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.harness import (
    Row,
    ate_cm,
    mapped,
    recording,
    recording_path,
    show,
    side_by_side,
    spread,
    surface_error_mm,
)
from elasticfusion_ros import Config
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Sensor, simulate

_NO_LOOPS = Config(loops={"enabled": False})


def figures() -> Iterator[Row]:
    """With default settings, but for loops."""
    for name, target in (("fr1/rpy", "≤ 2.2 cm"), ("kt2", "≤ 1.0 cm")):
        frames = recording(name)
        slam = mapped(frames, _NO_LOOPS)
        tracked = f"{slam.report()['tracked']} of {len(frames)} frames"
        ate = f"{ate_cm(slam, frames.ground_truth):.2f} cm, {tracked}"
        yield Row(f"ATE, {name}, no loops", ate, target)
        model = slam.backend.model
        size = model.saved_bytes() / len(model)
        yield Row(f"Saved size per stable surfel, {name}", f"{size:.1f} bytes", "≤ 64")

    thinned = recording("fr1/rpy", every=3)
    slam = mapped(thinned)
    tracked = f"{slam.report()['tracked']} of {len(thinned)} frames"
    ate = f"{ate_cm(slam, thinned.ground_truth):.2f} cm, {tracked}"
    yield Row("ATE, every third frame of fr1/rpy", ate, "≤ 3 cm, never lost")

    for name in ("fr1/rpy", "kt2"):
        yield _backwards(name)
    yield _out_of_register()

    errors_mm = [_room_error_mm(seed) for seed in range(3)]
    yield Row("Mean surface error, simulated room, 3 seeds", f"{spread(errors_mm, 1)} mm", "≤ 5 mm")
    yield from _whole_process()


def _backwards(name: str) -> Row:
    source = recording(name)
    truth, frames = source.ground_truth, list(source)
    end = frames[0].stamp + frames[-1].stamp
    assert truth is not None
    slam = mapped(
        replace(
            each, stamp=end - each.stamp, colour_stamp=each.colour_stamp and end - each.colour_stamp
        )
        for each in reversed(frames)
    )
    error_cm = ate_cm(slam, Trajectory(end - truth.stamps[::-1], truth.poses[::-1]))
    tracked = f"{slam.report()['tracked']} of {len(source)} frames"
    return Row(f"ATE, {name} backwards", f"{error_cm:.2f} cm, {tracked}")


def _out_of_register() -> Row:
    askew = Sensor(colour_offset_m=(0.025, 0, 0), colour_focal_error=0.03)
    room = simulate("room", width=320, sensor=askew)
    slams = side_by_side(room, Config(), Config(tracking={"colour_weight": 0}))
    both_cm, depth_cm = (ate_cm(slam, room.ground_truth) for slam in slams)
    what = "ATE, simulated room with colour 2.5 cm and 3% in focal length off its depth"
    return Row(what, f"{both_cm:.2f} cm; by depth alone {depth_cm:.2f} cm")


def _room_error_mm(seed: int) -> float:
    room = simulate("room", seed=seed)
    slam = mapped(room)
    world_from_map = evaluate(slam.trajectory(), room.ground_truth).world_from_map
    return surface_error_mm(slam.cloud().positions, room.scene, world_from_map)


def _whole_process() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "elasticfusion_ros", "run", "-o", folder]
        command.append(str(recording_path("fr1/rpy")))

        def seconds(*options: str, **environment: str) -> float:
            start, variables = time.perf_counter(), {**os.environ, **environment}
            subprocess.run([*command, *options], check=True, capture_output=True, env=variables)
            return time.perf_counter() - start

        seconds()
        peak_mb = json.loads(Path(folder, "report.json").read_text())["peak_memory_mb"]
        yield Row("Peak memory of `run`, fr1/rpy", f"{peak_mb:.0f} MB", "≤ 600 MB")
        one_frame = "--max-frames", "1"
        warm_s = sorted(seconds(*one_frame) for _ in range(3))[1]
        yield Row("A whole `run` of one frame, kernels cached", f"{warm_s:.1f} s", "≤ 3 s")
        cold_s = seconds(*one_frame, NUMBA_CACHE_DIR=str(Path(folder, "cache")))
        yield Row("The same on the first run, which compiles", f"{cold_s:.0f} s", "≤ 45 s")


if __name__ == "__main__":
    show(figures)
