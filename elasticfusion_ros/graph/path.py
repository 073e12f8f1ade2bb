"""Every frame's pose, as odometry gave it and relative to a keyframe."""

from array import array
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.correction import Ownership
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.state import State, checked_records, require
from elasticfusion_ros.core.tracking import OdometryPose

# From `start_s` on, the camera's pose is relative to one keyframe. A segment is a piece of odometry
# without a break.
STRETCH = np.dtype(
    [
        ("start_s", "f8"),
        ("segment", "i8"),
        ("keyframe", "i4"),
        ("keyframe_from_odom", "f8", (4, 4)),
    ]
)
FRAME = np.dtype(
    [("stamp", "f8"), ("clock_s", "f8"), ("segment", "f8"), ("odom_from_camera", "f8", (4, 4))]
)
NO_SEGMENT = -1


@dataclass(frozen=True, eq=False)
class Placed:
    """Frames with their poses now."""

    stamps: Array
    poses: Array  # each in its keyframe's map
    keyframes: NDArray[np.int32]  # -1 for a frame that has no pose


class Path:
    """It holds no pose in any map, so no correction has to reach it."""

    def __init__(self) -> None:
        self.stretches = np.zeros(0, STRETCH)
        self._frames = array("d")
        self.loaded = 0  # frames of earlier sessions

    @property
    def ownership(self) -> Ownership:
        """Which keyframe owns what was mapped when."""
        starts_s, owners = self.stretches["start_s"], self.stretches["keyframe"]
        return Ownership(starts_s.astype(np.float32), owners.astype(np.int32))

    def refer(self, start_s: float, segment: int, keyframe: int, from_odom: Transform) -> None:
        """Start a stretch. `from_odom` is the keyframe's frame from odometry's."""
        stretch = np.array((start_s, segment, keyframe, from_odom), STRETCH)
        self.stretches = np.append(self.stretches[self.stretches["start_s"] < start_s], stretch)

    def append(self, pose: OdometryPose) -> None:
        """Add a frame. It may come before the stretch that it belongs to."""
        self._frames.extend((pose.stamp, pose.clock_s, pose.segment, *pose.odom_from_lead.flat))

    def placed(self, keyframe_poses: Array, earlier_sessions: bool = False) -> Placed:
        """The frames, in the order in which they were added.

        Two successive stretches disagree a little after a correction. The frames of the first
        share that out evenly, so that the trajectory has no step.
        """
        frames = np.array(self._frames).view(FRAME)[0 if earlier_sessions else self.loaded :]
        stretches, poses = self.stretches, frames["odom_from_camera"]
        if not len(stretches) or not len(frames):
            return Placed(frames["stamp"], poses, np.full(len(frames), -1, np.int32))
        own = np.searchsorted(stretches["start_s"][1:], frames["clock_s"], side="right")
        following = np.minimum(own + 1, len(stretches) - 1)
        own = np.where(stretches["segment"][own] == frames["segment"], own, following)
        following = np.where(stretches["segment"][following] == frames["segment"], following, own)
        map_from_odom = keyframe_poses[stretches["keyframe"]] @ stretches["keyframe_from_odom"]
        start_s, end_s = stretches["start_s"][own], stretches["start_s"][following]
        shares = ((frames["clock_s"] - start_s) / np.maximum(end_s - start_s, 1e-9)).clip(0, 1)
        poses = _between(map_from_odom[own] @ poses, map_from_odom[following] @ poses, shares)
        has_pose = stretches["segment"][own] == frames["segment"]
        return Placed(frames["stamp"], poses, np.where(has_pose, stretches["keyframe"][own], -1))

    def turn_keyframes(self, new_from_old: Array) -> None:
        """Each keyframe's frame has proved to lie otherwise on the body, which did not move."""
        self.stretches = stretches = self.stretches.copy()
        moves = new_from_old[stretches["keyframe"]]
        stretches["keyframe_from_odom"] = moves @ stretches["keyframe_from_odom"]

    def settle(self, poses: Array, keyframe_poses: Array) -> None:
        """Give all frames these poses in their maps, whose keyframes now have those."""
        frames = np.array(self._frames).view(FRAME)
        frames["odom_from_camera"], self.stretches = poses, self.stretches.copy()
        self.stretches["keyframe_from_odom"] = np.linalg.inv(keyframe_poses)[
            self.stretches["keyframe"]
        ]
        self._frames = array("d", frames.tobytes())

    def state(self) -> State:
        """A copy of everything."""
        return {"stretches": self.stretches.copy(), "frames": np.array(self._frames).view(FRAME)}

    def restore(self, state: State, keyframes: int) -> None:
        """Go on after the frames of earlier sessions."""
        self.stretches = stretches = checked_records(state, "stretches", STRETCH)
        owners, frames = stretches["keyframe"], checked_records(state, "frames", FRAME)
        require(((owners >= 0) & (owners < keyframes)).all(), "stretches")
        require((np.diff(stretches["start_s"]) > 0).all(), "stretches")
        require(len(stretches) > 0 or not keyframes, "stretches")
        self._frames, self.loaded = array("d", frames.tobytes()), len(frames)


def _between(first: Array, second: Array, shares: Array) -> Array:
    turns = Rotation.from_matrix(first[:, :3, :3].swapaxes(1, 2) @ second[:, :3, :3]).as_rotvec()
    poses = first.copy()
    poses[:, :3, :3] = first[:, :3, :3] @ Rotation.from_rotvec(shares[:, None] * turns).as_matrix()
    poses[:, :3, 3] += shares[:, None] * (second - first)[:, :3, 3]
    return poses
