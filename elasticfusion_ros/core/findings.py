"""What is wrong with a run or its input, in a form that scripts can test for."""

from dataclasses import dataclass
from enum import Enum


class Cause(str, Enum):
    """Why a result may be wrong. The causes of a loss are findings too."""

    INCONSISTENT = "inconsistent"  # the map contradicts itself
    UNMERGED = "unmerged"
    POSES = "poses"
    CLOCK = "clock"
    UP = "up"
    IMU = "imu"
    COLOUR_FIT = "colour_fit"
    DEPTH_SHAPE = "depth_shape"
    INTRINSICS = "intrinsics"
    DARK = "dark"
    PROJECTOR = "projector"
    ODOMETRY = "odometry"
    MOUNT = "mount"  # of one of several cameras
    COVERED = "covered"  # one of several cameras saw nothing
    SILENT = "silent"  # one of several cameras stopped
    SELF_VIEW = "self_view"
    DEGENERATE = "degenerate"  # many views were too bare to fix the pose
    UNCHECKED = "unchecked"
    GROUND_TRUTH = "ground_truth"  # the recording's own shows the path to be wrong


@dataclass(frozen=True)
class Finding:
    """One fault. Its `message` is a template of `wording.py`, and names the remedy."""

    cause: str
    message: str
    stamps: tuple[float, ...] = ()  # of the frames concerned, if not all are
