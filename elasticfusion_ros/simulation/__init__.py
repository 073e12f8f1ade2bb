"""Rooms and an office floor with exact geometry, seen by a simulated RGB-D camera."""

from elasticfusion_ros.simulation.paths import camera_pose
from elasticfusion_ros.simulation.rig import WithRear
from elasticfusion_ros.simulation.scenarios import SCENES, Scenario, simulate
from elasticfusion_ros.simulation.scene import Mover, Scene
from elasticfusion_ros.simulation.sensor import Sensor
from elasticfusion_ros.simulation.shapes import Shape, box, cylinder, place, sphere
from elasticfusion_ros.simulation.simulation import Simulation

__all__ = [
    "SCENES",
    "Mover",
    "Scenario",
    "Scene",
    "Sensor",
    "Shape",
    "Simulation",
    "WithRear",
    "box",
    "camera_pose",
    "cylinder",
    "place",
    "simulate",
    "sphere",
]
