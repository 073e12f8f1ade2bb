"""What the benchmarks share: their rows, their recordings and their measures of error."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.optimize import least_squares

from elasticfusion_ros import Config, Frame, Slam, open_recording
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, from_twist, transform_points
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import Recording
from elasticfusion_ros.simulation import Scene, Simulation, simulate

RECORDINGS = {
    "fr1/rpy": "rgbd_dataset_freiburg1_rpy",
    "kt2": "living_room_traj2_frei_png",
    "fr3/cabinet": "rgbd_dataset_freiburg3_cabinet_keyframes",
}
TEDDY, LOUNGE = "rgbd_dataset_freiburg3_teddy_start", "hololens_lounge"
PICTURES = Path(__file__).parents[1] / "docs" / "images"
FRAME_PERIOD_S = 1 / 30
_SURFACE_SAMPLES = 5000


@dataclass(frozen=True)
class Row:
    """A line of a table."""

    what: str
    measured: str
    target: str = ""


def show(figures: Callable[[], Iterable[Row]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    cv2.setNumThreads(1)  # as the command does
    print("| What | Measured | Target |\n|---|---|---|")
    for row in figures():
        print(f"| {row.what} | {row.measured} | {row.target} |", flush=True)


def recording_path(name: str) -> Path:
    """The folder of one of `RECORDINGS`, or the one of this name."""
    if not (folder := os.environ.get("ELASTICFUSION_DATA")):
        raise SystemExit("Set ELASTICFUSION_DATA to the folder of the public recordings.")
    return Path(folder, RECORDINGS.get(name, name))


def recording(name: str, **choice: Any) -> Recording:
    """One of `RECORDINGS`; `choice` is as for `open_recording`."""
    return open_recording(recording_path(name), **choice)


def lounge() -> tuple[list[Frame], Trajectory]:
    """The HoloLens walk, and its reference poses."""
    recording = open_recording(recording_path("hololens_lounge"))
    assert recording.ground_truth is not None
    return list(recording), recording.ground_truth


def replayed(frame: Frame, stamp: float, backwards: bool = False) -> Frame:
    """A frame with a new stamp, and the same lag between its colour and its depth."""
    if frame.colour_stamp is None:
        return replace(frame, stamp=stamp)
    lag = frame.colour_stamp - frame.stamp
    return replace(frame, stamp=stamp, colour_stamp=stamp + (-lag if backwards else lag))


def mapped(frames: Iterable[Frame], config: Config | None = None, **options: Any) -> Slam:
    """A `Slam` that has seen the frames."""
    slam = Slam(config, **options)
    for frame in frames:
        slam.process(frame)
    return slam


def side_by_side(frames: Iterable[Frame], *configs: Config) -> list[Slam]:
    """One `Slam` for each setting, fed in turns, so that all are timed under the same load."""
    slams = [Slam(config) for config in configs]
    for _ in in_turns(frames, slams):
        pass
    return slams


def in_turns(frames: Iterable[Frame], slams: list[Slam]) -> Iterator[Frame]:
    """Feed the frames to the `slams` in turns, a second at a time, and yield them too."""
    remaining = iter(frames)
    while batch := list(islice(remaining, 30)):
        for slam in slams:
            for frame in batch:
                slam.process(frame)
            slam.pipeline.at_rest()
        yield from batch


def tiled_map(surfels: int) -> Slam:
    """A map of at least this size: one view of a room, fused at every step along a wide spiral."""
    slam, room, step = Slam(), simulate("room", width=320), 0
    view = room.frame(0)
    while slam.surfel_count < surfels:
        reach_m, angle = 6 * (step + 1) ** 0.5, 2 * (step + 1) ** 0.5
        pose = room.ground_truth.poses[0].copy()
        pose[:2, 3] = reach_m * np.cos(angle), reach_m * np.sin(angle)
        for visit in range(6):
            slam.process(replace(view, stamp=step + visit / 10), pose=pose)
        step += 1
    return slam


def ate_cm(slam: Slam, truth: Trajectory | None) -> float:
    """The root mean square of the absolute trajectory error."""
    assert truth is not None
    return 100 * evaluate(slam.trajectory(), truth).ate_rmse_m


def frame_ms(slam: Slam, figure: str = "mean") -> float:
    """A figure of the report's `frame_ms`."""
    return float(slam.report()["frame_ms"][figure])


def surface_error_mm(positions: np.ndarray, scene: Scene, world_from_map: Transform) -> float:
    """The mean distance from the true surface, after a rigid fit that starts at `world_from_map`.

    The ICL-NUIM benchmark fits too: a short path fixes the map's rotation poorly.
    """
    sample = positions[:: max(len(positions) // _SURFACE_SAMPLES, 1)].astype(np.float64)
    points = transform_points(world_from_map, sample)

    def distances_m(twist: np.ndarray) -> np.ndarray:
        return scene.distance(transform_points(from_twist(twist), points))

    fit = least_squares(distances_m, np.zeros(6), loss="soft_l1", f_scale=0.01, max_nfev=10)
    return 1e3 * float(distances_m(fit.x).mean())


def mesh_error_mm(slam: Slam, simulation: Simulation) -> float:
    """The surface error of the mesh's vertices."""
    world_from_map = evaluate(slam.trajectory(), simulation.ground_truth).world_from_map
    return surface_error_mm(slam.mesh().vertices, simulation.scene, world_from_map)


def spread(values: Iterable[float], digits: int = 2) -> str:
    """Several seeds' values as their mean and their range."""
    found = list(values)
    return f"{np.mean(found):.{digits}f} ({min(found):.{digits}f} to {max(found):.{digits}f})"
