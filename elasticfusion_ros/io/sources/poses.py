"""Pose files, as TUM lines or as matrices, and poses between their lines."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    to_twist,
)
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.stamps import guess_unit_s, typical_step
from elasticfusion_ros.io.sources.text import Row, Table, read_table

BODY_FROM_OPTICAL = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]], np.float64)

_COLUMNS = "timestamp tx ty tz qx qy qz qw"
_EXPECTED = f"eight numbers, '{_COLUMNS}', with a quaternion of length 1"
_SYNONYMS = dict.fromkeys(("t", "time", "stamp"), "timestamp") | {"w": "qw"}
_SYNONYMS |= {prefix + axis: f"t{axis}" for prefix in ("", "p") for axis in "xyz"}
_POSES_AT_ONCE = 4096  # which stay in the cache
_MAX_GAP_S = 0.25
_MAX_GAP_STEPS = 2.5  # so that a sparse file is usable, even with a line missing
_ROUNDING_S = 1e-4  # files often give stamps to four decimals


def read_trajectory(path: str | Path) -> Trajectory:
    """The poses of a TUM file, sorted by stamp. Lines with NaN or infinity are gaps."""
    return to_trajectory(read_table(Path(path)), path)


def to_trajectory(table: Table, path: str | Path) -> Trajectory:
    """The same for a file that has been read."""
    named = named_columns(table.header)
    if named is None and re.search(r"\bq\w*w\b.*\bq\w*x\b", table.header, re.IGNORECASE):
        raise InputError(f"{path} has qw before qx: put its columns in the order '{_COLUMNS}'.")
    columns = list(map(named.index, _COLUMNS.split())) if named else None
    lines = table.rows.matrix()
    if lines is None or lines.shape[1] != len(named or _COLUMNS.split()):
        lines = np.reshape([_values(row, named, columns) for row in table.rows], (-1, 8))
    elif columns:
        lines = lines[:, columns]
    known = np.flatnonzero(np.isfinite(lines).all(axis=1))
    if not len(known):
        raise InputError(f"{path} holds no pose: give a file with lines of '{_COLUMNS}'.")
    lengths = np.sqrt(np.einsum("ij,ij->i", lines[:, 4:], lines[:, 4:]))[known]
    if len(bad := known[np.abs(lengths - 1) > 0.05]):
        raise table.rows[bad[0]].error(_EXPECTED)
    stamps, first = np.unique(lines[known, 0], return_index=True)
    return Trajectory(stamps, to_poses(lines[known[first], 1:]))


def _values(row: Row, named: list[str] | None, columns: list[int] | None) -> list[float]:
    """A line's eight numbers in TUM's order. Columns after the last that is needed may be empty."""
    if named and columns and max(columns) < len(row.fields) <= len(named):
        row = replace(row, fields=[row.fields[column] for column in columns])
    elif named and named[:8] != _COLUMNS.split():
        raise row.error(f"the {len(named)} columns that the header names")
    if len(values := row.numbers(_EXPECTED)) != 8:
        raise row.error(_EXPECTED)
    return values


def named_columns(header: str) -> list[str] | None:
    """The names in the header's last line, if all eight are among them."""
    words = re.findall(r"\w+", header.strip().rpartition("\n")[2].lower())
    names = [_SYNONYMS.get(word, word) for word in words]
    is_complete = all(names.count(name) == 1 for name in _COLUMNS.split())
    # "Format: timestamp tx ..." names no ninth column.
    in_order = _COLUMNS in " ".join(names) and names[0] != "timestamp"
    return names if is_complete and not in_order else None


def in_unit_of(stamps: Array, trajectory: Trajectory, unit_s: float | None = None) -> Trajectory:
    """The trajectory with its stamps in the unit of `stamps`, if it had another."""
    stamps = np.unique(stamps)
    unit_s = unit_s or guess_unit_s(stamps)

    def overlap(theirs: Array) -> float:
        ends = sorted([theirs[0], theirs[-1], stamps[0], stamps[-1]])
        shared = min(theirs[-1], stamps[-1]) - max(theirs[0], stamps[0])
        return float(max(shared, 0) / (ends[3] - ends[0] or 1))

    converted = trajectory.stamps * guess_unit_s(trajectory.stamps) / unit_s
    if overlap(converted) > 2 * overlap(trajectory.stamps):
        return Trajectory(converted, trajectory.poses)
    return trajectory


def to_poses(rows: Array) -> Array:
    """Rows of `tx ty tz qx qy qz qw` as 4x4 matrices."""
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    for start in range(0, len(rows), _POSES_AT_ONCE):
        part = slice(start, start + _POSES_AT_ONCE)
        poses[part, :3, :3] = _rotations(rows[part, 3:])
    poses[:, :3, 3] = rows[:, :3]
    return poses


def to_quaternion(pose: Transform) -> Array:
    """The rotation as `qx qy qz qw`."""
    from scipy.spatial.transform import Rotation  # slow to import, and needed only for writing

    return np.asarray(Rotation.from_matrix(pose[:3, :3]).as_quat())


def _rotations(quaternions: Array) -> Array:
    """Quaternions as matrices. SciPy has this, but importing it would delay the first frame."""
    unit = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
    cross = np.cross(np.eye(3), unit[:, None, :3])
    return np.asarray(np.eye(3) + 2 * (unit[:, 3, None, None] * cross + cross @ cross), np.float64)


def format_trajectory(trajectory: Trajectory) -> str:
    """The text of a TUM file."""
    lines = [f"# {_COLUMNS}"]
    for stamp, pose in zip(trajectory.stamps, trajectory.poses, strict=True):
        values = (*pose[:3, 3], *to_quaternion(pose))
        lines.append(f"{stamp:.6f} " + " ".join(f"{value:.7f}" for value in values))
    return "\n".join(lines) + "\n"


class PoseInterpolator:
    """A trajectory's pose at any stamp that it covers."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory = trajectory
        unit_s = guess_unit_s(trajectory.stamps)
        self._rounding = _ROUNDING_S / unit_s
        self._longest_gap = max(
            _MAX_GAP_S / unit_s, _MAX_GAP_STEPS * typical_step(trajectory.stamps)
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
