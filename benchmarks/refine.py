"""Refining.

Each map is refined with its recording, and from its keyframes alone. A time is that of
`refine_map` on two threads, files included, against the recording's length. The simulations are 320
pixels wide; the office has people and a stereo sensor. The flawed camera has all three flaws at
once, and its depth bias is 2% at 1 m and 45° off the axis. Only walls that the plan draws from
corner to corner are scored, against the distance between the nearest true corners.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.floor_plan import plan_rows
from benchmarks.harness import Row, ate_cm, mapped, recording, show, surface_error_mm
from elasticfusion_ros import Slam, open_recording, refine_map
from elasticfusion_ros.core.calibration import BIAS_NODES, Calibration
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import Recording, read_trajectory
from elasticfusion_ros.io.sources.tum_writer import write_tum
from elasticfusion_ros.simulation import Sensor, Simulation, simulate

_REAL = {
    "fr1/rpy": "≤ 1.4 cm",
    "rgbd_dataset_freiburg3_teddy_start": "≤ 0.7 cm",
    "hololens_lounge": "≤ 3 cm",
    "rgbd_dataset_freiburg3_cabinet_keyframes": "",
    "kt2": "",
}
_ALWAYS = "≤ 1.05x online; ≤ 3x the length"
FLAWED = Sensor(depth_bowl_per_m=0.02, colour_offset_m=(0.03, 0, 0), readout_s=0.03)


@dataclass(frozen=True)
class _Result:
    words: str
    path: Trajectory
    cloud: Cloud
    calibration: Calibration


def figures() -> Iterator[Row]:
    """The office takes most of the time."""
    for name, target in _REAL.items():
        online, *results = _both_ways(recording(name))
        what = name.replace("rgbd_dataset_freiburg3_", "fr3/")
        yield Row(what, _told(online, results), f"{target}; {_ALWAYS}".lstrip("; "))
    room = simulate("room", width=320, sensor=FLAWED)
    online, *results = _simulated(room)
    yield Row("A room, by a flawed camera", _told(online, results), _ALWAYS)
    found = results[1].calibration
    measured = f"bias {100 * bowl_per_m(found.bias_per_m, room.camera):.2f}%; "
    measured += f"offset {100 * found.colour.x_m:.2f} cm; shutters "
    measured += f"{1e3 * found.depth_readout_s:.1f} and {1e3 * found.colour_readout_s:.1f} ms"
    yield Row("Its 2%, 3 cm and 30 ms, from keyframes alone", measured, "each within 20%")
    for seed in range(2):
        office = simulate("office", seed=seed, width=320)
        online, *results = _simulated(office)
        yield Row(f"100 m, camera alone, seed {seed}", _told(online, results), f"≤ 3 cm; {_ALWAYS}")
        errors = (f"{_surface_cm(each, office):.2f}" for each in (online, *results))
        yield Row("Its mean surface error, likewise", f"{', '.join(errors)} cm", "≤ 1 cm")
        yield from plan_rows(results[0].cloud, results[0].path, office, "Its refined plan")


def bowl_per_m(bias_per_m: np.ndarray, camera: Camera) -> float:
    """The simulator's `depth_bowl_per_m` that fits a grid of bias best."""
    v, u = (np.linspace(0, 1, nodes) for nodes in BIAS_NODES)
    x = (u * (camera.width - 1) - camera.cx) / camera.fx
    y = (v * (camera.height - 1) - camera.cy) / camera.fy
    squares = np.add.outer(y**2, x**2)
    return float((bias_per_m * squares).sum() / (squares**2).sum())


def _told(online: _Result, results: list[_Result]) -> str:
    return f"ATE {online.words} online; {results[0].words}; alone {results[1].words}"


def _surface_cm(result: _Result, simulation: Simulation) -> float:
    world_from_map = evaluate(result.path, simulation.ground_truth).world_from_map
    return surface_error_mm(result.cloud.positions, simulation.scene, world_from_map) / 10


def _simulated(simulation: Simulation) -> list[_Result]:
    with TemporaryDirectory() as folder:
        write_tum(Path(folder), simulation, simulation.ground_truth)
        return _both_ways(open_recording(folder))


def _both_ways(frames: Recording) -> list[_Result]:
    """Online, refined with the recording, and refined without."""
    slam, truth = mapped(frames), frames.ground_truth
    assert truth is not None
    online = _Result(
        f"{ate_cm(slam, truth):.2f} cm", slam.trajectory(), slam.cloud(), Calibration()
    )
    results, length_s = [online], np.ptp(slam.backend.statistics.tracked_times_s)
    with TemporaryDirectory() as folder:
        slam.save(saved := Path(folder, "online.efmap"))
        del slam
        for given in ([frames], []):
            started = time.perf_counter()
            report = refine_map(saved, out := Path(folder, "out"), *given)
            taken_s, path = time.perf_counter() - started, read_trajectory(out / "trajectory.txt")
            words = f"{100 * evaluate(path, truth).ate_rmse_m:.2f} cm in {taken_s:.0f} s"
            words += f", {taken_s / length_s:.1f}x"
            words += " (kept online)" * (report["refinement"]["kept"] == "online")
            loaded = Slam(load=out)
            photo = loaded.backend.atlas.keyframes[-1].photo
            assert photo
            results.append(_Result(words, path, loaded.cloud(), photo.taken.calibration))
    return results


if __name__ == "__main__":
    show(figures)
