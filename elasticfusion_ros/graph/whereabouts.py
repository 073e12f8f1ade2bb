"""What the atlas knows of one robot. A fleet has one of these for each."""

import math
from dataclasses import dataclass, field

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, adjoint, inverse
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.edge import Edge, EdgeKind, drift, information_of, to_other_camera
from elasticfusion_ros.graph.loop import Break, Expectation
from elasticfusion_ros.graph.robot_edges import RobotEdges

MATCH_VARIANCES = 2.0  # a frame's covariance describes its match; its error lasts for longer
SILENT_S = 0.6
_VELOCITY_MEMORY_S = 0.7
_LEAST_DRIFT_SHARE = 0.1  # of the variance, as the simulated office has it with a rear camera


@dataclass
class Reference:
    """The keyframe that the camera's pose is relative to."""

    keyframe: int
    keyframe_from_odom: Transform
    pose: OdometryPose  # the latest that was followed
    made_at: OdometryPose | None  # that of the keyframe itself, if the camera has just made it
    covariance: Array  # what the frames since have added, in the latest camera's frame


@dataclass(eq=False)
class Whereabouts:
    """Its place in the graph, and how its odometry came there."""

    number: int  # in the order in which the robots were first heard
    reference: Reference | None = None
    start: int | None = None  # its first keyframe, unless it began in a loaded map
    breaks: list[Break] = field(default_factory=list)
    hint: Expectation | None = None
    strayed: Expectation | None = None  # of a localising camera that has lost its place
    velocity: Array = field(default_factory=lambda: np.zeros(3))  # along the camera's axes
    heard: dict[str, OdometryPose] = field(default_factory=dict)  # the latest of each camera
    # For each of odometry's segments, the atlas's number for it and the offset of its clock.
    segments: dict[int, tuple[int, float]] = field(default_factory=dict)
    _robot_edges: RobotEdges = field(default_factory=RobotEdges)

    def advance(self, pose: OdometryPose) -> None:
        """Gather the uncertainty and the velocity of the step to a frame of the guiding camera."""
        reference = self.reference
        assert reference
        step = inverse(reference.pose.odom_from_camera) @ pose.odom_from_camera
        carry = adjoint(inverse(step))
        reference.covariance = carry @ reference.covariance @ carry.T
        reference.covariance += MATCH_VARIANCES * pose.covariance
        if (elapsed_s := pose.time_s - reference.pose.time_s) > 0:
            share = -math.expm1(-elapsed_s / _VELOCITY_MEMORY_S)
            self.velocity += share * (step[:3, 3] / elapsed_s - self.velocity)
        reference.pose = pose

    def delay(self, time_s: float) -> None:
        """Its frames come so much later on the atlas's clock from now on."""
        self.segments = {key: (n, at_s + time_s) for key, (n, at_s) in self.segments.items()}

    def edges_to(self, keyframe: int, pose: OdometryPose, before: Reference) -> list[Edge]:
        """To a new keyframe. Drift is gathered along the way of the reference's own camera."""
        is_own = pose.camera_name == before.pose.camera_name
        guide_from_camera = np.eye(4) if is_own else before.pose.camera_from(pose)
        step = before.keyframe_from_odom @ pose.odom_from_camera @ inverse(guide_from_camera)
        information = information_of(self._drift_share(pose) * drift(step) + before.covariance)
        edge = Edge(before.keyframe, keyframe, step, information, EdgeKind.ODOMETRY)
        if not is_own:
            return [to_other_camera(edge, guide_from_camera)]
        if before.made_at:
            return self._robot_edges.with_robot(edge, before.made_at, pose)
        return [edge]

    def _drift_share(self, now: OdometryPose) -> float:
        """Most of the drift comes from a bias, which cancels as far as cameras look apart."""
        heard = [each for each in self.heard.values() if now.clock_s - each.clock_s < SILENT_S]
        ahead = np.mean([now.camera_from(each)[:3, 2] for each in heard], axis=0)
        return 1.0 if len(heard) == 1 else max(float(ahead @ ahead), _LEAST_DRIFT_SHARE)
