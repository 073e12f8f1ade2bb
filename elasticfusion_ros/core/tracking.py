"""What passes between the tracker and the back end."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.directions import RankedSurfels
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Upright
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.core.robot import RobotReadings


class TrackingState(str, Enum):
    """How far a frame's pose can be trusted."""

    TRACKING = "tracking"
    DEGENERATE = "degenerate"  # the view leaves some directions free; they follow the motion prior
    LOST = "lost"  # there is no pose


@dataclass(frozen=True, eq=False)
class Tracking:
    """Where the camera was when it took a frame.

    Attributes:
        stamp: The frame's stamp.
        state: How far the pose can be trusted.
        pose: 4x4, the optical frame in the map; None when lost.
        covariance: 6x6, of the pose against the surface in view: translation in metres, then
            rotation in radians, along the camera's axes. None when lost.
    """

    stamp: float
    state: TrackingState
    pose: Transform | None = None
    covariance: Array | None = None


@dataclass(frozen=True, eq=False)
class OdometryPose:
    """A frame's pose in `odom`, which never jumps.

    When odometry loses its way it goes on from its last pose, in a new `segment`. How far the
    camera moved between two segments is unknown, so each has its own `map_from_odom`.
    """

    stamp: float
    clock_s: float  # time that never runs backwards and does not count pauses
    segment: int
    state: TrackingState
    odom_from_camera: Transform
    covariance: Array
    upright: Upright = field(default_factory=Upright)
    loss_cause: str | None = None  # if it is lost
    time_s: float = 0.0  # the stamp in seconds
    robot: RobotReadings = field(default_factory=RobotReadings)  # of the wheels and the gyro
    bridge: Array | None = None  # if sensors crossed the break before its segment: how uncertainly
    doubts: tuple[str, ...] = ()  # what the tracker found wrong with the frame, each a `Cause`
    camera_name: str = ""
    lead_from_camera: Transform | None = None  # of each camera of a rig but the first
    robot_name: str = ""  # in a fleet

    @property
    def odom_from_lead(self) -> Transform:
        """The pose of the rig's first camera, whose path stands for all."""
        mount = self.lead_from_camera
        return self.odom_from_camera if mount is None else self.odom_from_camera @ inverse(mount)

    def camera_from(self, other: "OdometryPose") -> Transform:
        """Where another pose's camera is mounted, as seen from this one's."""
        mounts = (each.lead_from_camera for each in (self, other))
        own, theirs = (np.eye(4) if each is None else each for each in mounts)
        return inverse(own) @ theirs


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """A frame that is worth fusing, at working resolution."""

    pose: OdometryPose
    view: View
    exposure: float | None = None  # how many times brighter than the map it is, if it was tracked
    surfels_used: int | None = None  # to track it against a sparse map
    is_given: bool = False  # whether its pose came from outside, in place of tracking
    moving_m: Floats2 | None = None  # the depth of what was left out since it moves; 0 elsewhere
    photo: Photo | None = None  # it is not sent to a node, and may share the frame's memory


@dataclass(frozen=True, eq=False)
class Sight:
    """All that the latest frame shows, moving or not, even if it is lost."""

    pose: OdometryPose
    view: View
    depth_m: Floats2  # the view's, with the thin things and the outlines that have no normals
    own_body: NDArray[np.bool_]  # pixels that are masked, or have come along with the camera


@dataclass(frozen=True, eq=False)
class Prediction:
    """The active map as seen from a tracked frame's pose. That frame fills its holes."""

    pose: OdometryPose
    view: View
    surfels: RankedSurfels | None = None  # of a sparse map: they are tracked in place of the view
