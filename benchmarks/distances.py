"""The distance field.

Errors are against the simulator's true geometry, at a sample of the known 5 cm voxels within 1 m
of a surface. They include surfaces that the camera never saw. The room has a Kinect, and is tracked
and placed by its first frame. The office has a stereo camera, its true poses and no people. An
update brings every voxel up to date, and times are the CPU's, on one thread.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.ndimage import distance_transform_edt

from benchmarks.harness import Row, recording, show
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.core.compute.arrays import Floats1
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.layers.distances.field import DistanceField
from elasticfusion_ros.simulation import Scene, simulate

_CONFIG = Config(compute={"threads": 1})
_PERIOD_S, _SAMPLES, _QUERIES = 0.2, 300_000, 10_000
_EVERY = 9  # frames, which the robot takes for a scan's 0.2 m


def _field(slam: Slam) -> DistanceField:
    return slam.backend.distance_field(slam.backend.atlas.home)


def _cpu_ms(work: Callable[..., object], *arguments: object) -> float:
    started_s = time.process_time()
    work(*arguments)
    return 1e3 * (time.process_time() - started_s)


def _sample(slam: Slam) -> tuple[Array, Floats1]:
    """The centres of known voxels in a random order, and their distances."""
    grid = _field(slam).grid()
    indices = np.argwhere(np.isfinite(grid.distances_m))
    indices = indices[np.random.default_rng(0).permutation(len(indices))[:_SAMPLES]]
    return (indices + 0.5) * grid.voxel_m + grid.origin_m, grid.distances_m[tuple(indices.T)]


def _errors(name: str, slam: Slam, scene: Scene, world_from_map: Transform) -> Iterator[Row]:
    centres, distances_m = _sample(slam)
    true_m = scene.signed_distance(transform_points(world_from_map, centres))
    errors_cm = 100 * np.abs(distances_m - true_m)[np.abs(true_m) < 1]
    measured = f"mean {errors_cm.mean():.2f} cm, median {np.median(errors_cm):.2f} cm"
    yield Row(f"{name}: error", measured, "mean ≤ 2 cm")
    inside = (true_m[distances_m > 0] < 0).mean()
    yield Row(f"{name}: free voxels inside an obstacle", f"{inside:.3%}", "≤ 0.1%")


def _cost(name: str, slam: Slam, frames: Iterable[Frame]) -> Row:
    frames_ms, updates_ms, due_s = [], [], -np.inf
    for frame in frames:
        frames_ms.append(_cpu_ms(slam.process, frame))
        if frame.stamp >= due_s:
            updates_ms.append(_cpu_ms(_field(slam).refresh))
            due_s = max(due_s, frame.stamp - _PERIOD_S) + _PERIOD_S
    measured = f"{sum(updates_ms) / sum(frames_ms):.0%} on {np.mean(frames_ms):.1f} ms a frame"
    measured += f"; the longest update {max(updates_ms):.0f} ms"
    return Row(f"{name}, tracked: more time with 5 updates a second", measured, "≤ 25%")


def _whole_floor() -> Iterator[Row]:
    office, slam, updates_ms = simulate("office"), Slam(_CONFIG), []
    office.scene = replace(office.scene, movers=())
    for index in range(0, len(office), _EVERY):
        slam.process(office.frame(index), office.ground_truth.poses[index])
        updates_ms.append(_cpu_ms(_field(slam).refresh))
    yield from _errors("Office, 100 m", slam, office.scene, np.eye(4))

    points = _sample(slam)[0][:_QUERIES] + np.random.default_rng(1).uniform(-0.025, 0.025, 3)
    query_ms = np.median([_cpu_ms(slam.distances, points) for _ in range(21)])
    yield Row("`Slam.distances` of 10,000 points all over it", f"{query_ms:.1f} ms", "≤ 5 ms")

    is_open = ~(_field(slam).grid().distances_m < 0)
    scipy_ms, update_ms = _cpu_ms(distance_transform_edt, is_open), np.mean(updates_ms)
    measured = f"{update_ms:.1f} ms against {scipy_ms:.0f} ms: {scipy_ms / update_ms:.0f}x"
    what = (
        f"An update after 0.2 m, against SciPy's transform of its {is_open.size / 1e6:.0f} M voxels"
    )
    yield Row(what, measured, "≥ 10x")

    backend = slam.backend
    afresh = DistanceField(backend.scans, _CONFIG.distances, lambda: backend.layout.part(0))
    yield Row(
        "All of it afresh, as after a large closure", f"{_cpu_ms(afresh.refresh) / 1e3:.1f} s"
    )


def figures() -> Iterator[Row]:
    load_kernels(DistanceField)
    room, slam = simulate("room"), Slam(_CONFIG)
    yield _cost("Room", slam, room)
    world_from_map = room.ground_truth.poses[0] @ inverse(slam.trajectory().poses[0])
    yield from _errors("Room", slam, room.scene, world_from_map)
    yield _cost("fr1/rpy", Slam(_CONFIG), recording("fr1/rpy"))
    yield _cost("Office, 20 m", Slam(_CONFIG), islice(simulate("office"), 900))
    yield from _whole_floor()


if __name__ == "__main__":
    show(figures)
