"""A building.

The [simulated office](simulator.md), with people and a stereo depth sensor, at 320x240. Its routes
also served to choose the defaults. A false loop is a closure that stands at the end and is wrong by
more than 0.5 m in a direction that it holds. "In one map" counts the frames that were not blind.

![The office from above, with the true and the estimated path](images/office.png)
"""

import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from benchmarks.harness import PICTURES, Row, mapped, show, spread, surface_error_mm
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import (
    Transform,
    inverse,
    to_twist,
    transform_points,
)
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources.stamps import nearest
from elasticfusion_ros.simulation import Sensor, Simulation, simulate

_SEEDS = range(5)
_FALSE_M, _FALSE_SIGMAS = 0.5, 10
_PIXELS_PER_M = 40


@dataclass(frozen=True)
class Drive:
    """One run through the office."""

    seed: int
    scene: str = "office"
    odometry: Any = None
    is_blinded: bool = False
    model: str = "surfels"


def figures() -> Iterator[Row]:
    """Nothing here is timed, so the runs share the cores."""
    with ProcessPoolExecutor(os.cpu_count()) as pool:

        def measure(seeds: range, **choices: Any) -> dict[str, list[float]]:
            runs = list(pool.map(run, [Drive(seed, **choices) for seed in seeds]))
            return {name: [each[name] for each in runs] for name in runs[0]}

        long = pool.submit(run, Drive(0, "office-long", "wheels+imu"))
        others = {
            name: pool.submit(run, Drive(0, model=name)) for name in ("submaps", "directional")
        }
        alone = measure(_SEEDS)
        yield Row("100 m, camera alone, 5 seeds", _errors(alone), "≤ 6 cm; ≤ 2.5 cm")
        yield Row("With wheels", _errors(measure(_SEEDS, odometry="wheels")), "≤ 3 cm; ≤ 2.5 cm")
        blind = measure(_SEEDS, is_blinded=True)
        measured = f"{spread(blind['share'], 0)}% in one map; ATE {spread(blind['ate_cm'], 1)} cm"
        measured += f"; {sum(blind['false']):.0f} false loops"
        yield Row("Camera alone, blind for 3 s at five new places", measured, "≥ 95%; ≤ 12 cm")
        twins = measure(range(20), scene="office-twins")
        measured = f"{sum(twins['false']):.0f} false loops; ATE {spread(twins['ate_cm'], 1)} cm"
        yield Row("Twin corridors, 20 seeds", measured, "none")
        for model in ("submaps", "directional"):
            found = others[model].result()
            measured = (
                f"ATE {found['ate_cm']:.1f} cm, {found['ate_cm'] / alone['ate_cm'][0]:.1f}x that"
            )
            measured += f" of `surfels`; surface {found['surface_cm']:.1f} cm"
            yield Row(f"100 m, `{model}`, one seed", measured, "≤ 1.5x; a mesh within 3 cm")
        found = long.result()
        measured = f"ATE {found['ate_cm']:.1f} cm; height within {found['floor_cm']:.1f} cm"
        measured += f"; {found['false']:.0f} false loops"
        yield Row("500 m, with wheels and gyro, one seed", measured, "≤ 10 cm; ≤ 5 cm")


def _errors(found: dict[str, list[float]]) -> str:
    return f"ATE {spread(found['ate_cm'], 1)} cm; surface {spread(found['surface_cm'], 1)} cm"


def run(drive: Drive) -> dict[str, float]:
    """Its figures by name."""
    cv2.setNumThreads(1)
    choices = {"seed": drive.seed, "width": 320, "odometry": drive.odometry}
    office = simulate(drive.scene, **choices)
    if drive.is_blinded:
        sensor = Sensor.stereo(covered_s=office.spells_in_new_ground(5, duration_s=3.0))
        office = simulate(drive.scene, sensor=sensor, **choices)
    slam = mapped(office, Config(mapping={"model": drive.model}, compute={"threads": 1}))
    path, truth = slam.trajectory(), office.ground_truth
    found = evaluate(path, truth)
    points = slam.mesh().vertices if drive.model == "submaps" else slam.cloud().positions
    heights_m = path.poses[:, 2, 3] - truth.poses[nearest(truth.stamps, path.stamps), 2, 3]
    if drive == Drive(0):
        _draw(slam, office, found.world_from_map)
    return {
        "ate_cm": 100 * found.ate_rmse_m,
        "surface_cm": surface_error_mm(points, office.scene, found.world_from_map) / 10,
        "floor_cm": 100 * float(np.abs(heights_m).max()),
        "share": 100 * len(path) / sum(not office.sensor.is_covered(t) for t in truth.stamps),
        "false": false_loops(slam, office),
    }


def false_loops(slam: Slam, office: Simulation) -> int:
    """How many of the closures that stand are wrong."""
    atlas, truth = slam.backend.atlas, office.ground_truth
    true = truth.poses[nearest(truth.stamps, np.array([each.stamp for each in atlas.keyframes]))]
    standing = [each["id"] for each in slam.report()["closures"] if not each["retracted"]]
    false = 0
    for edge in atlas.graph.edges[standing]:
        step = inverse(true[edge["first"]]) @ true[edge["second"]]
        gap = to_twist(inverse(step) @ edge["first_from_second"])
        is_held = gap @ edge["information"] @ gap > _FALSE_SIGMAS**2
        false += bool(is_held and np.linalg.norm(gap[:3]) > _FALSE_M)
    return false


def _draw(slam: Slam, office: Simulation, world_from_map: Transform) -> None:
    """Every upright surfel, the true path in green and ours in red."""
    cloud = slam.cloud()
    walls = cloud.positions[np.abs(cloud.normals[:, 2]) < 0.4].astype(float)
    walls = transform_points(world_from_map, walls)
    corner = walls[:, :2].min(axis=0)
    u, v = ((walls[:, :2] - corner) * _PIXELS_PER_M).astype(int).T
    counts = np.zeros((v.max() + 1, u.max() + 1))
    np.add.at(counts, (v, u), 1)
    picture = np.dstack([255 - np.clip(45 * np.log1p(counts), 0, 255)] * 3).astype(np.uint8)
    ours = world_from_map @ slam.trajectory().poses
    for poses, colour in ((office.ground_truth.poses, (60, 170, 60)), (ours, (40, 40, 220))):
        line = ((poses[:, :2, 3] - corner) * _PIXELS_PER_M).astype(np.int32)
        cv2.polylines(picture, [line], False, colour, 1, cv2.LINE_AA)
    cv2.imwrite(str(PICTURES / "office.png"), picture[::-1])


if __name__ == "__main__":
    show(figures)
