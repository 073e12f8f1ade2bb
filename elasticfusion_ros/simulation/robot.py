"""A differential-drive robot with cameras, wheel odometry that slips, and an IMU."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    adjoint,
    inverse,
    transform_points,
)
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.exploration.planning import Body, Pose2
from elasticfusion_ros.io.decoding.stereo import StereoPair
from elasticfusion_ros.simulation.flats import flat
from elasticfusion_ros.simulation.odometry import GRAVITY, Chassis, Odometry, advanced
from elasticfusion_ros.simulation.office import office_floor
from elasticfusion_ros.simulation.paths import camera_pose
from elasticfusion_ros.simulation.rig import rear_mount
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.sensor import Sensor
from elasticfusion_ros.simulation.simulation import Simulation

BODY = Body(radius_m=0.18)
BASE_FROM_CAMERA = camera_pose(-0.1, 0, 0.6, pitch_deg=-15)
BASE_FROM_REAR = rear_mount(BASE_FROM_CAMERA)
BASE_FROM_REAR[0, 3] = -0.15  # within the hull
HULL = np.array(
    [
        (BODY.radius_m * math.cos(angle), BODY.radius_m * math.sin(angle), z)
        for angle, z in itertools.product(
            np.arange(32) * math.tau / 32, np.linspace(0.05, 0.65, 16)
        )
    ]
)
_CHASSIS = Chassis(BASE_FROM_CAMERA, track_m=0.3, slip_ratio=0.6)
_ACCELERATIONS = np.array([1.0, 3.0])  # limits, in m/s² and rad/s²
_FRONT_FROM_REAR = inverse(BASE_FROM_CAMERA) @ BASE_FROM_REAR
_ORIGIN = Pose2(0, 0, 0)
STARTS = {
    "living_room": (flat, _ORIGIN),
    "doorway": (flat, Pose2(1.0, 0.6, 2.5)),
    "bedroom": (flat, Pose2(3.3, 0.95, 1.0)),
    "kitchen": (flat, Pose2(3.6, -1.2, 2.5)),
    "office_desks": (office_floor, Pose2(12.0, 11.0, 0.5)),
    "office_lounge": (office_floor, Pose2(21.0, 7.0, -0.5)),
}


class SimulatedRobot:
    """It moves as it is told, within its acceleration, unless something is in the way.

    Attributes:
        pose: Where it really is.
        collisions: How many times it has run into something.
    """

    def __init__(
        self,
        scene: Scene,
        pose: Pose2 = _ORIGIN,
        *,
        seed: int = 0,
        width: int = 320,
        sensor: Sensor | None = None,
    ) -> None:
        self.scene, self.pose = scene, pose
        self.time_s, self.collisions = 0.0, 0
        poses = self.world_from_camera[None]
        self._simulation = Simulation(scene, poses, seed=seed, width=width, sensor=sensor)
        self._odometry = Odometry(_CHASSIS, seed)
        self._velocity, self._touching = np.zeros(2), False

    @property
    def wheel_pose(self) -> Pose2:
        """Where its wheels say that it is; they start at the origin."""
        return self._odometry.wheel_pose

    @property
    def angular_velocity(self) -> Array:
        """What its gyro reads, along the base's axes."""
        return self._odometry.angular_velocity

    @property
    def acceleration(self) -> Array:
        """What its accelerometer reads, along the base's axes."""
        return self._odometry.acceleration

    @property
    def world_from_camera(self) -> Transform:
        """The optical frame's true pose."""
        return self.pose.matrix @ BASE_FROM_CAMERA

    def drive(self, speed_m_per_s: float, turn_rad_per_s: float, duration_s: float) -> None:
        """One short step of time."""
        limits = _ACCELERATIONS * duration_s
        change = np.clip((speed_m_per_s, turn_rad_per_s) - self._velocity, -limits, limits)
        self._velocity += change
        self.time_s += duration_s
        ahead_m, turn_rad = (self._velocity * duration_s).tolist()
        moved = advanced(self.pose, ahead_m, turn_rad)
        touching = self.scene.signed_distance(transform_points(moved.matrix, HULL)).min() < 0
        self.collisions += touching and not self._touching
        self._touching = bool(touching)
        self.pose = self.pose._replace(yaw=moved.yaw) if touching else moved
        self._odometry.roll(ahead_m, turn_rad, duration_s)
        speed, turning = self._velocity
        specific_force = change[0] / duration_s, speed * turning, GRAVITY
        self._odometry.sample_imu((0, 0, turning), specific_force, duration_s)

    def frame(self, rear: bool = False) -> Frame:
        """What its camera, or its rear one, sees now, with its other readings."""
        simulation, moment, readings = self._camera(rear)
        return replace(simulation.render(*moment), robot=readings)

    def pair(self, rear: bool = False) -> StereoPair:
        """The same through a stereo head, whose left camera is in that camera's place."""
        simulation, moment, readings = self._camera(rear)
        return replace(simulation.render_pair(*moment), robot=readings)

    @cached_property
    def _rear(self) -> Simulation:
        return self._simulation.twin(None, None, self._simulation.seed + 1)

    def _camera(
        self, rear: bool
    ) -> tuple[Simulation, tuple[Transform, float, Array], RobotReadings]:
        pose, twist, readings = self.world_from_camera, self._twist(), self._odometry.readings()
        if not rear:
            return self._simulation, (pose, self.time_s, twist), readings
        moment = pose @ _FRONT_FROM_REAR, self.time_s, adjoint(inverse(_FRONT_FROM_REAR)) @ twist
        return self._rear, moment, readings.of_other(_FRONT_FROM_REAR)

    def _twist(self) -> Array:
        camera_from_base = BASE_FROM_CAMERA[:3, :3].T
        return np.asarray((camera_from_base[:, [0, 2]] * self._velocity).T.ravel())
