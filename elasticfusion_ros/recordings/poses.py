"""Pose files in the TUM format, and poses between their lines."""

import re
from pathlib import Path

import numpy as np

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.geometry.transforms import Array, Transform, from_twist, inverse, to_twist
from elasticfusion_ros.recordings.stamps import guess_unit_s, typical_step
from elasticfusion_ros.recordings.text import read_table

_COLUMNS = "timestamp tx ty tz qx qy qz qw"
_EXPECTED = f"eight numbers, '{_COLUMNS}', with a quaternion of length 1"
_LONGEST_GAP_S = 0.25
_LONGEST_GAP_STEPS = 2.5  # so that a sparse file is usable, even with a line missing
_ROUNDING_S = 1e-4  # files often give stamps to four decimals


def read_trajectory(path: str | Path) -> Trajectory:
    """The poses of a TUM file, sorted by stamp. Lines with NaN or infinity are gaps."""
    table = read_table(Path(path))
    if re.search(r"\bq\w*w\b.*\bq\w*x\b", table.header, re.IGNORECASE):
        raise InputError(f"{path} has qw before qx: put its columns in the order '{_COLUMNS}'.")
    lines = []
    for row in table.rows:
        values = row.numbers(_EXPECTED)
        if len(values) != 8:
            raise row.error(_EXPECTED)
        if np.isfinite(values).all():
            if abs(np.linalg.norm(values[4:]) - 1) > 0.05:
                raise row.error(_EXPECTED)
            lines.append(values)
    if not lines:
        raise InputError(f"{path} holds no pose: give a file with lines of '{_COLUMNS}'.")
    stamps, first = np.unique([line[0] for line in lines], return_index=True)
    columns = np.array(lines)[first]
    poses = np.tile(np.eye(4), (len(stamps), 1, 1))
    poses[:, :3, :3] = _rotations(columns[:, 4:])
    poses[:, :3, 3] = columns[:, 1:4]
    return Trajectory(stamps, poses)


def _rotations(quaternions: Array) -> Array:
    """SciPy does this too, but importing it would delay the first frame."""
    unit = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
    cross = np.cross(np.eye(3), unit[:, None, :3])
    return np.asarray(np.eye(3) + 2 * (unit[:, 3, None, None] * cross + cross @ cross), np.float64)


def format_trajectory(trajectory: Trajectory) -> str:
    """The text of a TUM file."""
    from scipy.spatial.transform import Rotation  # slow to import, and needed only at the end

    lines = [f"# {_COLUMNS}"]
    for stamp, pose in zip(trajectory.stamps, trajectory.poses, strict=True):
        values = (*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat())
        lines.append(f"{stamp:.6f} " + " ".join(f"{value:.7f}" for value in values))
    return "\n".join(lines) + "\n"


class PoseInterpolator:
    """A trajectory's pose at any stamp that it covers."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory = trajectory
        unit_s = guess_unit_s(trajectory.stamps)
        self._rounding = _ROUNDING_S / unit_s
        self._longest_gap = max(
            _LONGEST_GAP_S / unit_s, _LONGEST_GAP_STEPS * typical_step(trajectory.stamps)
        )

    def at(self, stamp: float) -> Transform | None:
        """None before the first pose, after the last, and in a long gap."""
        stamps, poses = self.trajectory.stamps, self.trajectory.poses
        after = int(np.searchsorted(stamps, stamp - self._rounding))
        if after == len(stamps):
            return None
        world_from_after: Transform = poses[after]
        if stamps[after] <= stamp + self._rounding:
            return world_from_after.copy()
        gap = stamps[after] - stamps[after - 1]
        if after == 0 or gap > self._longest_gap:
            return None
        twist = to_twist(inverse(world_from_after) @ poses[after - 1])
        return world_from_after @ from_twist(twist * (stamps[after] - stamp) / gap)
