"""What a robot has to send over a network that may fail. It needs no ROS."""

import math
from dataclasses import dataclass, field
from typing import Any

from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.io.exports.thinning import spread

WINDOW = 3  # frames under way, for each camera
_RESEND_S = 1.5
_APART_M, _APART_DEG = 0.1, 6.0  # between frames that have to wait
_SLOW_FRAMES, _WIDEST = 25, 3.0  # so many that wait for a slow station double that, up to a limit
_MAX_FRAMES, _MAX_POSES = 1000, 150  # the poses are those between two frames


@dataclass(eq=False)
class Parcel:
    """A frame's message, and those of the poses that go before it."""

    pose: OdometryPose
    frame: Any
    poses: list[Any] = field(default_factory=list)
    sent_poses: int = 0


class Outbox:
    """Keeps each frame until its receipt comes, and sends again from the oldest if none does.

    While frames queue, it takes only those from a new place, and the poses queue with them.
    """

    def __init__(self, cameras: int = 1) -> None:
        self._window = WINDOW * cameras
        self._parcels: list[Parcel] = []
        self._under_way = 0  # the first so many
        self._poses: list[Any] = []  # since the last frame
        self._sent_poses = 0
        self._latest: dict[str, OdometryPose] = {}  # of each camera's frames
        self._progress_s = -math.inf  # when a receipt came, or frames were sent afresh
        self._awaited_s: float | None = None  # since when a receipt is due
        self._spacing, self._resends = 1.0, 0  # the latter since the last receipt

    def __len__(self) -> int:
        """How many frames wait to be sent."""
        return len(self._parcels) - self._under_way

    def waited_s(self, now_s: float) -> float:
        """For a receipt."""
        return 0.0 if self._awaited_s is None else now_s - self._awaited_s

    def wants(self, pose: OdometryPose, interval_s: float = 0.0) -> bool:
        """Whether a frame at this pose is worth sending."""
        last = self._latest.get(pose.camera_name)
        if last is None or last.segment != pose.segment:
            return True
        if pose.clock_s - last.clock_s < interval_s:
            return False
        moved_m, turned_deg = separation(last.odom_from_camera, pose.odom_from_camera)
        # A station that answers, but slower than frames come, would fall behind for ever.
        spacing = min(1 + len(self) // _SLOW_FRAMES, _WIDEST) if self._resends < 2 else 1
        moved = max(moved_m / _APART_M, turned_deg / _APART_DEG)
        is_elsewhere = moved >= max(spacing, self._spacing)
        return is_elsewhere or len(self._parcels) < self._window

    def add_frame(self, pose: OdometryPose, message: Any) -> None:
        """One that it `wants`."""
        self._parcels.append(Parcel(pose, message, self._poses, self._sent_poses))
        self._poses, self._sent_poses, self._latest[pose.camera_name] = [], 0, pose
        if len(self._parcels) > _MAX_FRAMES:
            self._thin_out()

    def add_pose(self, message: Any) -> None:
        """That of every frame."""
        self._poses.append(message)
        if len(self._poses) > 2 * _MAX_POSES:  # of a robot that waits, or is lost
            del self._poses[: self._sent_poses]
            self._poses, self._sent_poses = _thinned(self._poses), 0

    def receive(self, segment: int, clock_s: float, now_s: float) -> None:
        """The frame of this time has arrived."""
        for index, parcel in enumerate(self._parcels):
            if (parcel.pose.segment, parcel.pose.clock_s) == (segment, clock_s):
                del self._parcels[: index + 1]
                self._under_way, self._progress_s = max(self._under_way - index - 1, 0), now_s
                self._spacing = self._spacing if self._parcels else 1.0
                self._awaited_s, self._resends = now_s if self._parcels else None, 0
                return

    def due(self, now_s: float) -> list[Any]:
        """The messages to send now, in order. A frame `is_late` if others queue behind it."""
        if self._under_way and now_s - self._progress_s > _RESEND_S:
            for parcel in self._parcels[: self._window]:
                parcel.sent_poses = 0
            self._under_way = self._sent_poses = 0
            self._resends += 1
        messages = []
        for parcel in self._parcels[self._under_way : self._window]:
            self._progress_s = self._progress_s if self._under_way else now_s
            self._awaited_s = now_s if self._awaited_s is None else self._awaited_s
            self._under_way += 1
            parcel.frame.is_late = len(self) >= self._window
            messages += [*parcel.poses[parcel.sent_poses :], parcel.frame]
        if len(self._parcels) < self._window:
            messages += self._poses[self._sent_poses :]
            self._sent_poses = len(self._poses)
        return messages

    def _thin_out(self) -> None:
        """Drop every other frame that waits, but for the first of a segment."""
        kept, waiting = self._parcels[: self._window], self._parcels[self._window :]
        carried: list[Any] = []
        for index, parcel in enumerate(waiting):
            carried += parcel.poses
            if (len(waiting) - index) % 2 or parcel.pose.segment != kept[-1].pose.segment:
                kept.append(Parcel(parcel.pose, parcel.frame, _thinned(carried)))
                carried = []
        self._parcels, self._spacing = kept, 2 * self._spacing


def _thinned(poses: list[Any]) -> list[Any]:
    return [poses[index] for index in spread(len(poses), _MAX_POSES)]
