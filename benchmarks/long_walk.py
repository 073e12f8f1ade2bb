"""A long walk in bounded memory.

`submaps` walks ten times the corridor loop's length, all of it over new ground: a straight passage
whose 6 m bay repeats, seen at 10 frames a second, each of which is fused. The last tenth takes
turns with a new map that sees the same images. `mapping.memory_mb` has its default, and covers
voxels, keyframes and scans; voxels within the last few views' range stay even beyond it. The
process also holds its code, the images, the path's poses and the grid.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.harness import Row, show
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.maps.submaps.submap_map import SubmapMap
from elasticfusion_ros.simulation import SCENES, Scene, Simulation
from elasticfusion_ros.simulation.building import against, shell
from elasticfusion_ros.simulation.furniture import bookcase, cartons, door, picture, plant, window
from elasticfusion_ros.simulation.paths import camera_pose
from elasticfusion_ros.simulation.shapes import place

_BAY_M, _FRAMES_PER_BAY, _PERIOD_S = 6.0, 86, 0.1  # 0.7 m/s, as in the corridor
_CONFIG = Config(mapping={"model": "submaps"})


def _bay() -> list[Frame]:
    """One bay's frames. The next two stand beyond it, alike down to their patterns."""
    x, y = (0.0, _BAY_M), (-1.1, 1.1)
    floor_to_walls = shell(x, y)[:2] + shell((0.8, _BAY_M - 0.8), y)[2:4]
    bay = [
        *floor_to_walls,
        *against("-y", y[1], x, {0.8: door(), 2.6: bookcase(1.0, 4), 4.8: window()}),
        *against("+y", y[0], x, {1.2: picture(1.1, 0.7), 3.4: plant(), 5.0: cartons()}),
    ]
    bay = [replace(shape, design=number) for number, shape in enumerate(bay)]
    shapes = [shape for index in range(-1, 3) for shape in place(bay, index * _BAY_M)]
    lights = [(along, 0.0, 2.1) for along in np.arange(-4.5, 18, 3)]
    phases = np.linspace(0, 2 * np.pi, _FRAMES_PER_BAY, endpoint=False)
    poses = [
        camera_pose(_BAY_M * at / (2 * np.pi), 0.1 * np.sin(at), 1.4, 15 * np.sin(2 * at), -14)
        for at in phases
    ]
    return list(Simulation(Scene(shapes, lights), np.array(poses), width=320))


def _corridor_m() -> float:
    strides = np.diff(SCENES["corridor"].poses(0)[::15, :3, 3], axis=0)
    return float(np.linalg.norm(strides, axis=1).sum())


def figures() -> Iterator[Row]:
    """Pages take some gigabytes of /var/tmp meanwhile."""
    bay, tenth = _bay(), round(_corridor_m() / _BAY_M * _FRAMES_PER_BAY)
    long, short = Slam(_CONFIG), Slam(_CONFIG)
    model, pager = long.backend.model, long.backend.pager
    assert isinstance(model, SubmapMap)
    map_mb, process_mb = [], []
    for index in range(10 * tenth):
        frame = replace(bay[index % len(bay)], stamp=index * _PERIOD_S)
        long.process(frame)
        if index >= 9 * tenth:
            short.process(frame)
        else:
            process_mb.append(psutil.Process().memory_info().rss / 1e6)
        map_mb.append(model.nbytes / 1e6 + pager.report()["memory_mb"])

    facts, path = model.report()["volume"], long.trajectory()
    walked_m = np.linalg.norm(path.poses[-1, :3, 3] - path.poses[0, :3, 3])
    yield Row(
        f"{10 * tenth * _BAY_M / _FRAMES_PER_BAY:.0f} m in {10 * tenth} frames",
        f"{len(path)} tracked, over {walked_m:.0f} m; {facts['volumes']} submaps"
        + ("; growth stopped" if facts["halt"] else ""),
    )
    yield Row(
        "The map in memory, at most; its file",
        f"{max(map_mb):.0f} MB, with a setting of {_CONFIG.mapping.memory_mb:.0f}; "
        f"{pager.report()['file_mb']:.0f} MB",
    )
    early_mb, late_mb = max(process_mb[: 2 * tenth]), max(process_mb)
    yield Row("The process's peak, by two tenths and by nine", f"{early_mb:.0f}, {late_mb:.0f} MB")
    long_ms, short_ms = (
        np.median(slam.backend.statistics._frame_ms[-tenth:]) for slam in (long, short)
    )
    yield Row("Median frame time, against the new map's", f"{long_ms / short_ms:.2f}x", "≤ 1.2x")


if __name__ == "__main__":
    show(figures)
