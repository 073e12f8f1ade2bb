"""Every frame's pose, as odometry gave it and relative to a keyframe."""

from array import array
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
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
_LAST_STRETCH_S = 600.0  # room for one that has no end yet


@dataclass(frozen=True, eq=False)
class Placed:
    """Frames with their poses now."""

    stamps: Array
    poses: Array  # each in its keyframe's map
    keyframes: NDArray[np.int32]  # -1 for a frame that has no pose


class Path:
    """It holds no pose in any map, so no correction has to reach it."""

    def __init__(self) -> None:
        self._room = self.stretches = np.zeros(0, STRETCH)
        self._frames = array("d")
        self._robots = array("H")  # that took each of this session's frames
        self.loaded = 0  # frames of earlier sessions
        self._owned: tuple[NDArray[np.void], Ownership] | None = None  # of those stretches

    @property
    def ownership(self) -> Ownership:
        """Which keyframe owns what was mapped when."""
        if self._owned is None or self._owned[0] is not self.stretches:
            starts_s, owners = self.stretches["start_s"], self.stretches["keyframe"]
            ownership = Ownership(starts_s.astype(np.float32), owners.astype(np.int32))
            self._owned = self.stretches, ownership
        return self._owned[1]

    def refer(self, start_s: float, segment: int, keyframe: int, from_odom: Transform) -> None:
        """Start a stretch. `from_odom` is the keyframe's frame from odometry's."""
        kept = int(np.searchsorted(self.stretches["start_s"], start_s))
        # A fleet adds one with every frame, so they are not copied each time.
        if self.stretches.base is not self._room or kept == len(self._room):
            self._room = np.concatenate([self.stretches[:kept], np.zeros(kept + 1, STRETCH)])
        self._room[kept] = start_s, segment, keyframe, from_odom
        self.stretches = self._room[: kept + 1]

    def append(self, pose: OdometryPose, robot: int = 0) -> None:
        """Add a frame. It may come before the stretch that it belongs to."""
        self._frames.extend((pose.stamp, pose.clock_s, pose.segment, *pose.odom_from_lead.flat))
        self._robots.append(robot)

    def frames(self, by_robot: bool = True) -> NDArray[np.void]:
        """A copy of all. Those of a fleet come one robot after another, or else as they came."""
        frames = np.array(self._frames).view(FRAME)
        if by_robot and np.any(self._robots):
            own = frames[len(frames) - len(self._robots) :]
            own[:] = own[np.argsort(self._robots, kind="stable")]
        return frames

    def placed(self, keyframe_poses: Array, earlier_sessions: bool = False) -> Placed:
        """The `frames`, with their poses.

        Two successive stretches disagree a little after a correction. The frames of the first
        share that out evenly, so that the trajectory has no step.
        """
        frames = self.frames()[0 if earlier_sessions else self.loaded :]
        (stretches, ends_s), poses = _by_segment(self.stretches), frames["odom_from_camera"]
        if not len(stretches) or not len(frames):
            return Placed(frames["stamp"], poses, np.full(len(frames), -1, np.int32))
        segments, last = stretches["segment"], len(stretches) - 1
        # Complex numbers sort by their real part first.
        keys = segments + 1j * stretches["start_s"], frames["segment"] + 1j * frames["clock_s"]
        own = (np.searchsorted(*keys, side="right") - 1).clip(0)
        is_past = (segments[own] != frames["segment"]) | (frames["clock_s"] >= ends_s[own])
        has_pose = ~is_past | (segments[np.minimum(own + 1, last)] == frames["segment"]) & (
            own < last
        )
        own = np.minimum(own + is_past, last)
        following = np.minimum(own + 1, last)
        goes_on = (segments[following] == frames["segment"]) & np.isinf(ends_s[own])
        following = np.where(goes_on, following, own)
        map_from_odom = keyframe_poses[stretches["keyframe"]] @ stretches["keyframe_from_odom"]
        start_s, end_s = stretches["start_s"][own], stretches["start_s"][following]
        shares = ((frames["clock_s"] - start_s) / np.maximum(end_s - start_s, 1e-9)).clip(0, 1)
        poses = _between(map_from_odom[own] @ poses, map_from_odom[following] @ poses, shares)
        return Placed(frames["stamp"], poses, np.where(has_pose, stretches["keyframe"][own], -1))

    def unfolded_s(self, times_s: ArrayLike) -> Array:
        """Times as they would be had the robots of a fleet gone one after another."""
        stretches = self.stretches
        known = np.where(stretches["segment"] == NO_SEGMENT, 0, np.arange(len(stretches)))
        order = np.argsort(stretches["segment"][np.maximum.accumulate(known)], kind="stable")
        if (np.diff(order) > 0).all():
            return np.asarray(times_s)
        starts_s = stretches["start_s"]
        lengths_s = np.diff(starts_s, append=starts_s[-1] + _LAST_STRETCH_S)
        shifts_s = np.empty(len(order))
        shifts_s[order] = np.cumsum(lengths_s[order]) - lengths_s[order] - starts_s[order]
        return np.asarray(np.add(times_s, shifts_s[self.ownership.stretch_at(times_s)]))

    def turn_keyframes(self, new_from_old: Array) -> None:
        """Each keyframe's frame has proved to lie otherwise on the body, which did not move."""
        self.stretches = stretches = self.stretches.copy()
        moves = new_from_old[stretches["keyframe"]]
        stretches["keyframe_from_odom"] = moves @ stretches["keyframe_from_odom"]

    def settle(self, poses: Array, keyframe_poses: Array) -> None:
        """Give all frames these poses in their maps, whose keyframes now have those."""
        frames, self._robots = self.frames(), array("H")
        frames["odom_from_camera"], self.stretches = poses, self.stretches.copy()
        self.stretches["keyframe_from_odom"] = np.linalg.inv(keyframe_poses)[
            self.stretches["keyframe"]
        ]
        self._frames = array("d", frames.tobytes())

    def state(self, by_robot: bool = True) -> State:
        """A copy of everything."""
        return {"stretches": self.stretches.copy(), "frames": self.frames(by_robot)}

    def restore(self, state: State, keyframes: int) -> None:
        """Go on after the frames of earlier sessions."""
        self.stretches = stretches = checked_records(state, "stretches", STRETCH)
        owners, frames = stretches["keyframe"], checked_records(state, "frames", FRAME)
        require(((owners >= 0) & (owners < keyframes)).all(), "stretches")
        require((np.diff(stretches["start_s"]) > 0).all(), "stretches")
        require(len(stretches) > 0 or not keyframes, "stretches")
        self._frames, self.loaded = array("d", frames.tobytes()), len(frames)


def _by_segment(stretches: NDArray[np.void]) -> tuple[NDArray[np.void], Array]:
    """Each segment's stretches in turn, and when each was cut short by a loss of the pose.

    One that only takes up again after another robot's turn is counted with the one before.
    """
    is_cut = stretches["segment"][1:] == NO_SEGMENT
    ends_s = np.append(np.where(is_cut, stretches["start_s"][1:], np.inf), np.inf)
    order = np.argsort(stretches["segment"], kind="stable")
    order = order[stretches["segment"][order] != NO_SEGMENT]
    before, after = stretches[order[:-1]], stretches[order[1:]]
    is_same = (np.diff(order) > 1) & np.isinf(ends_s[order[:-1]])
    is_same &= (before["segment"] == after["segment"]) & (before["keyframe"] == after["keyframe"])
    is_same &= (before["keyframe_from_odom"] == after["keyframe_from_odom"]).all(axis=(1, 2))
    is_first, is_last = np.append(True, ~is_same), np.append(~is_same, True)
    return stretches[order[is_first[: len(order)]]], ends_s[order[is_last[: len(order)]]]


def _between(first: Array, second: Array, shares: Array) -> Array:
    turns = Rotation.from_matrix(first[:, :3, :3].swapaxes(1, 2) @ second[:, :3, :3]).as_rotvec()
    poses = first.copy()
    poses[:, :3, :3] = first[:, :3, :3] @ Rotation.from_rotvec(shares[:, None] * turns).as_matrix()
    poses[:, :3, 3] += shares[:, None] * (second - first)[:, :3, 3]
    return poses
