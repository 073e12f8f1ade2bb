"""Departures from the papers.

Each row undoes one [departure](../docs/architecture.md#where-it-departs-from-the-paper) of the
model `tsdf`, and maps the same frames in turns with and without it. The gradient is the central
difference over two voxels. The wall is simulated, bare and 160 pixels wide, and a robot with wheel
odometry drives 12 m along it. The seams are those of the simulated figure of eight at 160 pixels.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.harness import Row, ate_cm, frame_ms, in_turns, mapped, recording, show
from elasticfusion_ros import Config, RobotReadings, Slam, TrackingState
from elasticfusion_ros.core.geometry.transforms import Transform, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.graph.seams import close_seams
from elasticfusion_ros.maps.tsdf.combining import filled
from elasticfusion_ros.maps.tsdf.field import DISTANCE, SUMS, WEIGHT, add_samples
from elasticfusion_ros.simulation import Scene, Simulation, box, camera_pose, simulate
from elasticfusion_ros.simulation.paints import BARE


def figures() -> Iterator[Row]:
    """Ours comes first in each row."""
    for name in ("fr1/rpy", "kt2"):
        frames = recording(name)
        ours, marching, by_gradient = slams = [_slam() for _ in range(3)]
        _predict_by(marching, _marching)
        _predict_by(by_gradient, _with_gradient)
        for _ in in_turns(frames, slams):
            pass
        errors = [f"{ate_cm(slam, frames.ground_truth):.2f}" for slam in slams]
        ratio = frame_ms(marching) / frame_ms(ours)
        measured = f"ATE {errors[0]} and {errors[1]} cm; {ratio:.2f}x the frame time"
        yield Row(f"{name}, `tsdf`: ours, and with every ray marched", measured)
        measured = f"ATE {errors[0]} and {errors[2]} cm"
        yield Row(f"{name}, `tsdf`: ours, and with the gradient's normals", measured)
    yield _wall()
    yield _seams()


def _slam() -> Slam:
    return Slam(Config(mapping={"model": "tsdf"}))


def _predict_by(slam: Slam, draw: Callable[[Any, View, Transform], View]) -> None:
    model: Any = slam.backend.model

    def predict(background: View, map_from_camera: Transform, whole: bool = False) -> TimedView:
        view = draw(model, background, map_from_camera)
        return TimedView(view, np.full(view.depth.shape, model.primary.born_s, np.float32))

    model.predict = predict


def _cast(model: Any, guide: View, background: View, pose: Transform) -> View:
    return filled(model.primary.cast(guide, pose, model._far_m, model._workers), background)


def _marching(model: Any, background: View, pose: Transform) -> View:
    nothing = np.zeros_like(background.vertices)
    return _cast(model, replace(background, vertices=nothing, normals=nothing), background, pose)


def _with_gradient(model: Any, background: View, pose: Transform) -> View:
    view, volume = _cast(model, background, background, pose), model.primary
    points = transform_points(pose, view.vertices.reshape(3, -1).T.astype(np.float64))
    sums = np.zeros((2, 3, len(points), SUMS), np.float32)
    for side, axis in np.ndindex(2, 3):
        moved = points + (2 * side - 1) * volume.voxel_m * pose[:3, axis]
        moved = np.ascontiguousarray(moved, np.float32)
        add_samples(volume, volume.voxels_from_map, moved, sums[side, axis])
    distances = sums[..., DISTANCE] / np.maximum(sums[..., WEIGHT], 1e-9)
    lengths = np.linalg.norm(gradient := distances[1] - distances[0], axis=0)
    known = (sums[..., WEIGHT] > 0).all(axis=(0, 1)) & (lengths > 0) & (view.depth.ravel() > 0)
    normals = view.normals.copy()
    normals.reshape(3, -1)[:, known] = gradient[:, known] / lengths[known]
    return replace(view, normals=normals)


def _wall() -> Row:
    poses = np.array([camera_pose(0, 0.04 * index, 1.4) for index in range(300)])
    images = Simulation(Scene([box((1.5, 2), (-5, 20), (-3, 6), BARE)]), poses, width=160)
    wall = (
        replace(frame, robot=RobotReadings(wheels_from_camera=pose))
        for frame, pose in zip(images, poses, strict=True)
    )
    ours, strict = slams = [_slam(), _slam()]
    _fuse_only_constrained(strict)
    for _ in in_turns(wall, slams):
        pass
    counts = f"{ours.surfel_count:,} and {strict.surfel_count:,} points"
    return Row("Wall, `tsdf`: ours, and fusing only frames with no free direction", counts)


def _fuse_only_constrained(slam: Slam) -> None:
    backend: Any = slam.backend
    fuse = backend._fuse
    backend._fuse = lambda frame: (
        frame if frame.pose.state is TrackingState.DEGENERATE else fuse(frame)
    )


def _seams() -> Row:
    backend = mapped(simulate("eight", width=160)).backend
    nodes, started = backend.model.sample_nodes(), time.process_time()
    found = close_seams(backend.atlas, backend.layout.standing, nodes, np.inf)
    measured = f"{1e3 * (time.process_time() - started):.0f} ms" if found else "no seam to close"
    return Row(f"Closing the seams over all {len(nodes)} nodes", measured)


if __name__ == "__main__":
    show(figures)
