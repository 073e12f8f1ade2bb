"""The simulated robot explores, in one process: the same seed gives the same run."""

from typing import Protocol

import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.core.tracking import Tracking
from elasticfusion_ros.exploration.explorer import Explorer
from elasticfusion_ros.exploration.planning import Pose2
from elasticfusion_ros.simulation.driver import Driver
from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA, BODY, SimulatedRobot


class Mapping(Protocol):
    """What exploring needs of `Slam`."""

    def process(self, frame: Frame) -> Tracking: ...

    def grid(self) -> OccupancyGrid: ...


def explore(
    robot: SimulatedRobot, slam: Mapping, explorer: Explorer, rate_hz: int, longest_s: float
) -> Trajectory:
    """Until the explorer is done or the time is up. Gives the camera's true poses."""
    driver, poses = Driver(BODY), []
    stamps: list[float] = []
    while not explorer.done and robot.time_s < longest_s:
        tracking = slam.process(robot.frame())
        pose = (
            None if tracking.pose is None else Pose2.of(tracking.pose @ inverse(BASE_FROM_CAMERA))
        )
        if pose and len(stamps) % rate_hz == 0:  # once a second, as the nodes do
            grid = slam.grid()
            driver.use(grid)
            if goal := explorer.update(grid, pose, robot.time_s):
                driver.go_to(goal)
        stamps.append(robot.time_s)
        poses.append(robot.world_from_camera)
        robot.drive(*driver.command(pose), 1 / rate_hz)
    return Trajectory(np.array(stamps), np.array(poses))
