"""Obstacles.

The simulated robot stands and looks at 30 Hz and 320x240, while someone crosses its view 1.5 m
ahead at up to 1 m/s, waits, and goes. A delay counts from the first frame in which the sensor has
50 readings of them, or from the first in which it has none again; it is in the recording's time,
so add that of one frame. The costmap is a model of Nav2's obstacle layer as `config/nav2.yaml` sets
it, not Nav2 itself. The real recordings are hand-held, and have no stairs.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from benchmarks.harness import LOUNGE, Row, recording, show
from elasticfusion_ros import Config, Frame, RobotReadings
from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Array, Transform, transform_points
from elasticfusion_ros.layers.obstacles.finder import ObstacleFinder, Obstacles
from elasticfusion_ros.simulation import Scene, Sensor, Simulation, box
from elasticfusion_ros.simulation.levels import EDGE_M, ramp, stairs_down
from elasticfusion_ros.simulation.paints import BARE, COLLAGE
from elasticfusion_ros.simulation.person import walker
from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA
from elasticfusion_ros.simulation.shapes import placement
from elasticfusion_ros.tracking.rig import Rig

_SENSORS = {"Kinect": Sensor(), "RealSense": Sensor.stereo()}
_RECORDINGS = {
    LOUNGE: None,
    "fr3/cabinet": None,
    "realsense_unregistered": (384, 384, 321.7, 236.8),
}
_FLOOR = box((-3, 9), (-6, 6), (-1, 0), BARE)
_WALL = box((3.0, 3.1), (-3, 3), (0, 2.5), COLLAGE)
_READINGS = RobotReadings(base_from_camera=BASE_FROM_CAMERA)


class Watcher:
    """Odometry and obstacles, as the node has them."""

    def __init__(self, config: Config) -> None:
        self._config, self._rig, self._finder = config, Rig(config, Workers(1)), ObstacleFinder()
        self.tracking_s = self.finding_s = 0.0

    def see(self, frame: Frame) -> Obstacles:
        """Those of this frame."""
        started_s = time.process_time()
        self._rig.track(frame)
        tracked_s, sight = time.process_time(), self._rig.sight()
        assert sight
        found = self._finder.find(sight, self._config.grid)
        self.tracking_s += tracked_s - started_s
        self.finding_s += time.process_time() - tracked_s
        return found


class Costmap:
    """10 m square. Each update clears along rays in the plane, and then marks."""

    _SIDE_M, _CELLS, _CLEARS_FROM_M, _MARKS_TO_M = 0.05, 200, 0.8, 3.0

    def __init__(self) -> None:
        self._cells = np.zeros((self._CELLS, self._CELLS), np.uint8)

    def update(self, found: Obstacles, world_from_camera: Transform) -> None:
        """With the two clouds of one frame."""
        origin = world_from_camera[:2, 3]
        for ray in _placed(world_from_camera, found.clear_to)[:, :2] - origin:
            if (share := self._CLEARS_FROM_M / np.linalg.norm(ray)) < 1:
                start, end = self._cell(origin + np.outer((share, 1), ray)).tolist()
                cv2.line(self._cells, start, end, (0,))
        near = found.points[np.linalg.norm(found.points, axis=1) < self._MARKS_TO_M]
        columns, rows = self._cell(_placed(world_from_camera, near)[:, :2]).T
        self._cells[rows, columns] = 1

    def marked(self) -> Array:
        """The centres of the lethal cells, 0.2 m above the floor."""
        centres = (np.argwhere(self._cells)[:, ::-1] + 0.5 - self._CELLS / 2) * self._SIDE_M
        return np.column_stack([centres, np.full(len(centres), 0.2)])

    def _cell(self, positions_m: Array) -> np.ndarray:
        return np.asarray(np.floor(positions_m / self._SIDE_M + self._CELLS / 2), int)


def figures() -> Iterator[Row]:
    """People, changes of level, and real floors."""
    for name, sensor in _SENSORS.items():
        for behind, shapes in {"a wall": [_FLOOR, _WALL], "only floor": [_FLOOR]}.items():
            yield Row(
                f"A person steps in, and leaves: {name}, {behind} behind",
                _visit(Scene(shapes, light_cell_m=1), sensor),
                "in ≤ 0.2 s; gone ≤ 0.5 s",
            )
    for name, sensor in _SENSORS.items():
        flight, step = (_approach(stairs_down(steps), sensor) for steps in (10, 1))
        yield Row(f"Stairs down, and one step of 17 cm: {name}", f"{flight}; {step}")
        down, up = (_approach(ramp(slope), sensor) for slope in (-1 / 12, 1 / 12))
        yield Row(f"A ramp of 1:12 down, and up: {name}", f"{down}; {up}")
    for name, intrinsics in _RECORDINGS.items():
        watcher, frames = Watcher(Config()), recording(name, intrinsics=intrinsics)
        floating = sum(_has_drops(frame, watcher.see(frame).points) for frame in frames)
        measured = f"false drops in {floating} of {len(frames)} frames; "
        yield Row(name, measured + f"{watcher.finding_s / watcher.tracking_s:.2f}x tracking's time")


def _visit(room: Scene, sensor: Sensor) -> str:
    scene = replace(room, movers=walker(1.4, (0, 2, 3, 5), (-1.6, 0, 0, 1.6)))
    poses = np.array([BASE_FROM_CAMERA] * 170)
    visit = Simulation(scene, poses, width=320, sensor=sensor, readings=[_READINGS] * len(poses))
    watcher, costmap, rows = Watcher(Config()), Costmap(), []
    for frame in visit:
        costmap.update(found := watcher.see(frame), BASE_FROM_CAMERA)
        depth_m = frame.depth * frame.metres_per_unit
        v, u = np.nonzero(depth_m)
        read = np.column_stack([u, v, np.ones_like(u)]) * depth_m[v, u, None]
        clouds = read @ np.linalg.inv(frame.camera.matrix).T, found.points
        placed = [*(_placed(BASE_FROM_CAMERA, each) for each in clouds), costmap.marked()]
        rows.append([np.count_nonzero((each[:, 2] > 0.1) & (each[:, 0] < 2)) for each in placed])
    readings, points, cells = np.transpose(rows)
    came, left = np.flatnonzero(readings >= 50)[0], np.flatnonzero(readings)[-1]
    in_s = np.flatnonzero(points[came:])[0] / 30
    gone_s = max(np.flatnonzero(points)[-1] - left, 0) / 30
    measured = f"in after {in_s:.2f} s; gone after {gone_s:.2f} s; "
    return measured + f"cells left in the costmap: {cells[min(left + 15, len(cells) - 1)]}"


def _approach(scene: Scene, sensor: Sensor) -> str:
    """From 3.5 m before the edge to 1 m."""
    gaps_m = np.linspace(3.5, 1, 51)
    poses = np.array([placement(EDGE_M - gap_m) @ BASE_FROM_CAMERA for gap_m in gaps_m])
    drive = Simulation(scene, poses, width=320, sensor=sensor, readings=[_READINGS] * len(poses))
    watcher, nearest_m = Watcher(Config()), []
    for frame, pose in zip(drive, poses, strict=True):
        x, y, _ = _placed(pose, watcher.see(frame).points).T
        nearest_m.append(x[np.abs(y) < 1].min(initial=np.inf) - EDGE_M)
    if np.isinf(nearest_m).all():
        return "no obstacle"
    missed = np.flatnonzero(np.abs(nearest_m) > 0.15)
    since = missed[-1] + 1 if len(missed) else 0
    if since == len(gaps_m):
        return f"obstacles in {np.isfinite(nearest_m).sum()} of {len(gaps_m)} frames"
    return f"the edge within 15 cm from {gaps_m[since]:.1f} m on"


def _placed(world_from_camera: Transform, points: Floats2) -> Array:
    return transform_points(world_from_camera, points.astype(float))


def _has_drops(frame: Frame, points: Floats2) -> bool:
    """Their points float in the air, well before all that is read about their pixels."""
    depth_m = np.where(frame.depth > 0, frame.depth * frame.metres_per_unit, 99).astype(np.float32)
    pixels = points @ frame.camera.matrix[1::-1].T / points[:, 2:]
    v, u = np.rint(pixels).astype(int).clip(0, np.subtract(depth_m.shape, 1)).T
    nearest_m = cv2.erode(depth_m, np.ones((9, 9), np.uint8))[v, u]
    return bool(((nearest_m < 99) & (nearest_m > points[:, 2] + 0.2)).any())


if __name__ == "__main__":
    show(figures)
