"""Navigation.

Everything is simulated and compared with the scene's true shapes; a figure is the mean, with the
range in brackets. Levelling starts in three scenes, with no mount and no IMU, and up to 8° of roll.
The robot explores the flat in one process, with the nodes' explorer and driver, from a new heading
for each seed. The reachable floor is what its body can cover. Its wheels are miscalibrated and
slip, and its gyro has a bias. The bare corridor has one colour and no end in range; drift is the
error of the last position. Images are 320 pixels wide unless a row says otherwise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from benchmarks.harness import PICTURES, Row, ate_cm, mapped, show, spread
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.exploration.explorer import Explorer
from elasticfusion_ros.exploration.planning import Pose2
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Scene, Simulation, camera_pose, simulate
from elasticfusion_ros.simulation.exploration import explore
from elasticfusion_ros.simulation.flats import bare_corridor, flat
from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA, BODY, SimulatedRobot

SEEDS = range(5)
_EXPLORING_WIDTH, _EXPLORING_HZ, _LONGEST_S = 160, 10, 600.0
_TRUE_CELL_M = 0.05


def clearance_m(scene: Scene, positions_m: Array, heights_m: tuple[float, float]) -> Array:
    """The least signed distance from the furniture and walls, over a band above each x and y."""
    standing = [s for s in scene.shapes if s.world_from_shape[2, 3] > 0.01]  # no floor, no rug
    levels = [
        np.column_stack([positions_m, np.full(len(positions_m), z)])
        for z in np.arange(*heights_m, 0.03)
    ]
    return np.asarray(np.min([Scene(standing).signed_distance(at) for at in levels], axis=0))


def _seen_from_above(a_from_b: Transform, positions_m: Array) -> Array:
    return transform_points(a_from_b, np.pad(positions_m, ((0, 0), (0, 1))))[:, :2]


def grid_errors(
    grid: OccupancyGrid, scene: Scene, world_from_map: Transform
) -> tuple[float, float]:
    """The shares of free cells over 10 cm inside an obstacle, and of occupied over 15 cm off."""
    band = Config().grid
    free_m, occupied_m = (
        clearance_m(
            scene,
            _seen_from_above(world_from_map, grid.centres_m(np.argwhere(grid.cells == kind))),
            (band.min_height_m, band.max_height_m),
        )
        for kind in (FREE, OCCUPIED)
    )
    return float(np.mean(free_m < -0.1)), float(np.mean(occupied_m > 0.15))


def known_share(grid: OccupancyGrid, scene: Scene, world_from_map: Transform) -> float:
    """The known share of the floor that the robot can reach from the origin."""
    axis_m = np.arange(-8, 8, _TRUE_CELL_M)
    positions_m = np.dstack(np.meshgrid(axis_m, axis_m))
    room_m = clearance_m(scene, positions_m.reshape(-1, 2), (0.05, 0.65))
    fits = (room_m > BODY.radius_m).reshape(positions_m.shape[:2]).astype(np.uint8)
    labels = cv2.connectedComponents(fits)[1]
    elsewhere = (labels != labels[len(axis_m) // 2, len(axis_m) // 2]).astype(np.uint8)
    steps = cv2.distanceTransform(elsewhere, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    reachable_m = positions_m[steps * _TRUE_CELL_M <= BODY.radius_m]
    values = grid.values_at(_seen_from_above(inverse(world_from_map), reachable_m))
    return float(np.mean(values != UNKNOWN))


@dataclass(frozen=True, eq=False)
class Exploration:
    """A finished run."""

    robot: SimulatedRobot
    slam: Slam
    explorer: Explorer
    truth: Trajectory

    @classmethod
    def of(cls, scene: Scene, seed: int, width: int = _EXPLORING_WIDTH) -> "Exploration":
        """Explore. The seed sets the patterns, the noise, the wheels' faults and the heading."""
        robot = SimulatedRobot(scene, Pose2(0, 0, 1.3 * seed), seed=seed, width=width)
        slam, explorer = Slam(), Explorer(BODY)
        return cls(robot, slam, explorer, explore(robot, slam, explorer, _EXPLORING_HZ, _LONGEST_S))

    @property
    def known(self) -> float:
        """The share of the reachable floor."""
        world_from_map = evaluate(self.slam.trajectory(), self.truth).world_from_map
        return known_share(self.slam.grid(), self.robot.scene, world_from_map)

    def picture(self, zoom: int = 4) -> np.ndarray:
        """The grid with the robot's path, in BGR."""
        grid = self.slam.grid()
        image = np.full((*grid.cells.shape, 3), (196, 188, 180), np.uint8)
        image[grid.cells == FREE], image[grid.cells == OCCUPIED] = (255, 255, 255), (60, 48, 40)
        image = image.repeat(zoom, axis=0).repeat(zoom, axis=1)
        path_m = (self.slam.trajectory().poses @ inverse(BASE_FROM_CAMERA))[:, :2, 3]
        pixels = np.rint((path_m - grid.origin_m) * zoom / grid.resolution_m).astype(np.int32)
        cv2.polylines(image, [pixels], False, (200, 110, 20), 2, cv2.LINE_AA)
        for end, colour in ((pixels[0], (70, 160, 40)), (pixels[-1], (40, 70, 220))):
            cv2.circle(image, end.tolist(), 6, colour, -1, cv2.LINE_AA)
        return image[::-1]


def corridor_drift_m(seed: int, width: int, length_m: float = 5.0) -> tuple[float, float, int]:
    """How far off the suite and the wheels alone end, and how many frames were lost."""
    robot, slam, lost = SimulatedRobot(bare_corridor(), seed=seed, width=width), Slam(), 0
    while robot.pose.x < length_m:
        robot.drive(0.4, 0, 1 / 30)
        lost += slam.process(robot.frame()).pose is None
    ends = slam.trajectory().poses[-1] @ inverse(BASE_FROM_CAMERA), robot.wheel_pose.matrix
    ours_m, wheels_m = (math.dist(end[:2, 3], robot.pose[:2]) for end in ends)
    return ours_m, wheels_m, lost


def tilt_deg(map_from_camera: Transform, world_from_camera: Transform) -> float:
    """The angle between the map's z and the world's."""
    return math.degrees(math.acos(min(np.dot(map_from_camera[2, :3], world_from_camera[2, :3]), 1)))


def _levelling() -> Iterator[Row]:
    tilts_deg, heights_cm = [], []
    for name, x, y in (("room", 0.3, -0.4), ("corridor", -1.5, -2), ("eight", 0, -0.8)):
        template = simulate(name)
        for seed in SEEDS:
            turn = [camera_pose(x, y, 1.3, 72 * seed + 2 * i, -30, 4 * seed - 8) for i in range(20)]
            shot = Simulation(
                template.scene, np.array(turn), seed=seed, width=320, sensor=template.sensor
            )
            pose = mapped(shot).trajectory().poses[0]
            tilts_deg.append(tilt_deg(pose, turn[0]))
            heights_cm.append(100 * abs(pose[2, 3] - 1.3))
    what = f"from the floor alone, 30° down, {len(tilts_deg)} starts"
    yield Row(f"Levelling {what}: tilt, °", spread(tilts_deg), "≤ 1.5")
    yield Row("The same: error of the floor's height, cm", spread(heights_cm, 1))


def _grid() -> Iterator[Row]:
    walk = simulate("corridor", width=320)
    slam = mapped(walk)
    world_from_map = evaluate(slam.trajectory(), walk.ground_truth).world_from_map
    inside, stray = grid_errors(slam.grid(), walk.scene, world_from_map)
    what = "Grid after the corridor loop"
    yield Row(f"{what}: free cells over 10 cm inside an obstacle, %", f"{100 * inside:.2f}", "≤ 1")
    yield Row(f"{what}: occupied cells over 15 cm from one, %", f"{100 * stray:.2f}", "≤ 3")


def _exploring() -> Iterator[Row]:
    figures = []
    for seed in SEEDS:
        run = Exploration.of(flat(), seed)
        ate = ate_cm(run.slam, run.truth)
        figures.append(
            (100 * run.known, ate, run.robot.time_s, run.robot.collisions, run.explorer.done)
        )
        if seed == 0:
            PICTURES.mkdir(exist_ok=True)
            cv2.imwrite(str(PICTURES / "explored-flat.png"), run.picture())
    known, ates, times_s, collisions, done = zip(*figures, strict=True)
    what = f"Exploring the flat at {_EXPLORING_WIDTH} px and {_EXPLORING_HZ} Hz, {len(SEEDS)} seeds"
    yield Row(f"{what}: reachable floor known, %", spread(known, 1), "≥ 95")
    yield Row("The same: ATE, cm", spread(ates), "≤ 5")
    yield Row("The same: collisions", str(sum(collisions)), "0")
    yield Row("The same: runs that stop by themselves", f"{sum(done)} of {len(done)}", "all")
    yield Row("The same: simulated time, s", spread(times_s, 0))


def _bare_corridor() -> Iterator[Row]:
    ours_m, wheels_m, lost = zip(*(corridor_drift_m(seed, 320) for seed in SEEDS), strict=True)
    what = f"5 m along a bare corridor, {len(SEEDS)} seeds"
    yield Row(f"{what}: frames lost", str(sum(lost)), "0")
    yield Row("The same: drift, cm", spread(np.multiply(ours_m, 100), 1), "≤ the wheels'")
    yield Row("The same: drift of the wheels alone, cm", spread(np.multiply(wheels_m, 100), 1))
    no_worse = np.count_nonzero(np.less_equal(ours_m, wheels_m))
    yield Row("The same: seeds no worse than the wheels", f"{no_worse} of {len(SEEDS)}")


def figures() -> Iterator[Row]:
    """Every row but that of two machines, which needs ROS."""
    for part in (_levelling, _grid, _exploring, _bare_corridor):
        yield from part()


if __name__ == "__main__":
    show(figures)
