"""Ten days in one flat.

To be quick, the camera has 160x120 and 10 Hz. It walks 31 m through three furnished rooms, each day
by a slightly other way. Every morning a fifth of the furniture moves and the light changes. Each
day is first localised in the map of the day before, with no hint, and then goes on mapping in it.
Poses are held against the truth in the frame that day 1 gave the map, and frames without one count
as misses. A wall's place is the median of its surfels in each square metre that no furniture is
near. The flat also served to choose the defaults.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, mapped, show
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    separation,
    transform_points,
)
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Scene
from elasticfusion_ros.simulation.building import HEIGHT_M
from elasticfusion_ros.simulation.scenarios import simulate_flat

_EVERY, _NEAR_M = 3, 0.05
_ON_WALL_M, _CLEAR_M, _MIN_POINTS, _SAMPLING = 0.1, 0.15, 100, 4
_CONFIG = Config(compute={"threads": 1})


def figures(days: int = 10, width: int = 160) -> Iterator[Row]:
    """Nothing here is timed."""
    sizes_mb, shares, moves_cm, grades, retracted = [], [], [], [], 0
    with tempfile.TemporaryDirectory() as folder:
        first_file, file = Path(folder, "first.efmap"), Path(folder, "latest.efmap")
        flat = simulate_flat(width=width)
        slam = mapped(map(flat.frame, range(0, len(flat), _EVERY)), _CONFIG)
        slam.save(first_file)
        world_from_map = evaluate(slam.trajectory(), flat.ground_truth).world_from_map
        first_walls = walls(slam, flat.scene, world_from_map)
        for day in range(2, days + 1):
            flat, before = simulate_flat(width=width, day=day), file if day > 2 else first_file
            frames = [flat.frame(index) for index in range(0, len(flat), _EVERY)]
            truth = np.linalg.inv(world_from_map) @ flat.ground_truth.poses[::_EVERY]
            shares.append(localised(before, frames, truth))
            slam = mapped(frames, _CONFIG, load=before)
            slam.save(file)
            report, now = slam.report(), walls(slam, flat.scene, world_from_map)
            sizes_mb.append(file.stat().st_size / 1e6)
            moves_cm.append([100 * abs(now[k] - at) for k, at in first_walls.items() if k in now])
            grades.append(report["verdict"]["grade"])
            retracted += sum(each["retracted"] for each in report["closures"])
            print(
                f"Day {day}: {shares[-1]:.1f}%, {sizes_mb[-1]:.0f} MB, {report['keyframes']} "
                f"keyframes, {max(moves_cm[-1]):.2f} cm, {grades[-1]}",
                flush=True,
            )
        in_first = localised(first_file, frames, truth)
        measured = f"{np.mean(shares):.1f}%; on the worst day {min(shares):.1f}%"
    yield Row("Frames localised within 5 cm", measured, "≥ 98%")
    yield Row(f"The same for day {days} in the map of day 1", f"{in_first:.1f}%")
    measured = f"{sizes_mb[-1] / sizes_mb[0]:.2f}x ({sizes_mb[-1]:.0f} MB)"
    measured += f"; at most {max(sizes_mb) / sizes_mb[0]:.2f}x"
    yield Row(f"The file of day {days}, against that of day 2", measured, "≤ 1.3x")
    measured = f"{np.mean(moves_cm[-1]):.2f} cm on day {days}"
    measured += f"; the worst square metre on any day {max(map(max, moves_cm)):.2f} cm"
    yield Row("How far the walls have moved since day 1", measured, "≤ 1 cm")
    measured = f"{grades.count('good')} of {len(grades)}; {retracted} closures retracted"
    yield Row("Later days with a good verdict", measured)


def localised(file: Path, frames: list[Frame], truth: Array) -> float:
    """The percentage of the frames whose live pose is near the true one."""
    slam = Slam(_CONFIG, load=file, localize=True)
    poses = (slam.process(frame).pose for frame in frames)
    near = [
        pose is not None and separation(pose, true)[0] < _NEAR_M
        for pose, true in zip(poses, truth, strict=True)
    ]
    return 100 * float(np.mean(near))


def walls(slam: Slam, scene: Scene, world_from_map: Transform) -> dict[tuple[int, ...], float]:
    """By square metre and the way that it faces: how far its surfels lie before the true wall."""
    cloud = slam.cloud()
    points = transform_points(world_from_map, cloud.positions[::_SAMPLING].astype(float))
    facing = np.rint(0.6 * cloud.normals[::_SAMPLING] @ world_from_map[:3, :3].T)
    masonry = [each for each in scene.shapes if 2 * each.half_size_m[2] == HEIGHT_M]
    rest = Scene([each for each in scene.shapes if each not in masonry])
    offsets_m = Scene(masonry).signed_distance(points)
    is_wall = (abs(offsets_m) < _ON_WALL_M) & facing[:, :2].any(axis=1)
    is_wall &= rest.signed_distance(points) > _CLEAR_M
    cells = np.floor(points) * (facing == 0) + np.rint(points + 0.25 * facing) * (facing != 0)
    keys, rows, counts = np.unique(
        np.column_stack([cells, facing])[is_wall].astype(int),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    return {
        tuple(keys[index].tolist()): float(np.median(offsets_m[is_wall][rows.ravel() == index]))
        for index in np.flatnonzero(counts >= _MIN_POINTS)
    }


if __name__ == "__main__":
    show(figures)
