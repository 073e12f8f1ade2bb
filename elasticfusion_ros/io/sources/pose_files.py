"""Poses in whatever form a recording comes with, told apart by their content."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.files import child, entries
from elasticfusion_ros.io.sources.numbering import by_number, numbered_files
from elasticfusion_ros.io.sources.poses import named_columns, to_poses, to_trajectory
from elasticfusion_ros.io.sources.source import Shot, stamps_by_number
from elasticfusion_ros.io.sources.streams import by_wording
from elasticfusion_ros.io.sources.text import Row, Rows, read_table

_log = logging.getLogger(__name__)
_MATRIX = "a rigid 4x4 matrix, row after row"
_LAST_ROW = [0.0, 0.0, 0.0, 1.0]
_USUAL_NAMES = ("pose", "poses", "groundtruth.txt", "traj.txt", "trajectory.log", "groundtruth.log")
_SUFFIXES = (".txt", ".csv", ".tsv", ".log", ".tum", ".freiburg", ".gt", ".traj", ".npy")
_TRUE = re.compile(r"truth|(?<![a-z])gt(?![a-z])|mocap|vicon|optitrack")
_TELLING_NAME = re.compile(r"(?i)(poses|gt|ground_?truth)\.")
_POSE = re.compile("pose|traj|extrinsic")
# Lists of images, other sensors, and what other trackers write.
_OTHER = re.compile(
    r"^(rgb|depth|color|associat)|imu|accel|gyro|odom|estimat|result|slam"
    r"|^(camera|keyframe)trajectory"
)
_MAX_TRIED = 20


def find_ground_truth(folders: Sequence[Path], shots: Sequence[Shot]) -> Trajectory | None:
    """The poses that come with a recording. Raises InputError if those of a usual name are bad."""
    stamp_of = stamps_by_number(shots)
    for folder in folders:
        if (usual := child(folder, *_USUAL_NAMES)) and (usual.is_file() or _pose_files(usual)):
            return read_poses(usual, stamp_of)
        for name, files in sorted(_candidates(folder), key=_rank)[:_MAX_TRIED]:
            try:
                if isinstance(files, Path):
                    poses = read_poses(files, stamp_of)
                else:
                    poses = read_matrix_files(files, stamp_of)
            except InputError as error:
                if _TELLING_NAME.match(name):
                    _log.warning("%s is not taken as the ground truth. %s", name, error)
                continue
            if len(poses) >= min(len(shots), 3):  # fewer are a rig's extrinsics
                if not _TRUE.search(name.lower()):
                    _log.info("The poses in %s are taken as the ground truth.", name)
                return poses
    return None


def _candidates(folder: Path) -> Iterator[tuple[str, Path | list[Path]]]:
    """Files, folders, and files that lie beside the images, one for each frame."""
    is_output = child(folder, "report.json", "map.efmap") is not None
    series = [files for files in by_wording(_pose_files(folder)) if len(files) > 2]
    yield from ((files[0].name, files) for files in series)
    in_series = {path for files in series for path in files}
    for path in entries(folder):
        name = path.name.lower()
        is_other = _OTHER.search(name) or (is_output and name.startswith("trajectory"))
        if is_other and not _TRUE.search(name):
            continue
        if path.suffix.lower() in _SUFFIXES and path not in in_series:
            if path.suffix.lower() != ".npy" or _POSE.search(name):
                yield path.name, path
        elif _POSE.search(name) and path.is_dir():
            yield path.name, path


def _rank(candidate: tuple[str, object]) -> tuple[bool, bool]:
    name = candidate[0].lower()
    return not _TRUE.search(name), not _POSE.search(name)


def _pose_files(folder: Path) -> list[Path]:
    return numbered_files(folder, (".txt",))


def read_poses(path: Path, stamp_of: Mapping[float, float]) -> Trajectory:
    """Stamped poses, or one for each frame. `stamp_of` has the frames' numbers, in order."""
    if path.is_dir():
        return read_matrix_files(_pose_files(path), stamp_of)
    if path.suffix.lower() == ".npy":
        return _for_frames(_read_array(path), stamp_of, path)
    table = read_table(path)
    widths = Counter(len(row.fields) for row in table.rows[:100])
    width = (
        4
        if widths[4] > len(table.rows[:100]) / 2
        else max(widths, key=widths.__getitem__, default=0)
    )
    if named_columns(table.header):
        return to_trajectory(table, path)
    if width in (13, 17):
        rows = _numbers(table.rows, width)
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        return _stamped(rows[:, 0], _matrices(rows[:, 1:], path), path)
    if width in (12, 16):
        return _for_frames(_matrices(_numbers(table.rows, width), path), stamp_of, path)
    if width == 4:  # Open3D's log has three integers above each matrix, and others have one
        rows = _numbers([row for row in table.rows if len(row.fields) not in (1, 3)], 4)
        has_last_rows = len(rows) % 4 == 0 and np.mean(np.abs(rows[3::4, 3] - 1) < 1e-6) > 0.5
        if len(rows) % (height := 4 if has_last_rows else 3):
            raise InputError(f"{path} holds {rows.size} numbers: write {_MATRIX} for each frame.")
        return _for_frames(_matrices(rows.reshape(-1, 4 * height), path), stamp_of, path)
    if width == 7 and len(table.rows) == len(stamp_of):  # TUM's lines without their stamps
        rows = _numbers(table.rows, 7)
        if not (np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > 0.01).any():
            return _for_frames(to_poses(rows), stamp_of, path)
    return to_trajectory(table, path)


def read_matrix_files(files: list[Path], stamp_of: Mapping[float, float]) -> Trajectory:
    """One matrix in each file, which is numbered like its frame."""
    stamps, matrices = [], []
    for number, path in by_number(files).items():
        if number in stamp_of:
            values = [value for row in read_table(path).rows for value in row.numbers(_MATRIX)]
            if len(values) not in (12, 16):
                raise InputError(f"{path} holds {len(values)} numbers: write {_MATRIX}.")
            stamps.append(stamp_of[number])
            matrices.append(_matrices(np.array([values]), path)[0])
    name = files[0].parent if files else "The folder"
    return _stamped(np.array(stamps), np.reshape(matrices, (-1, 4, 4)), name)


def _numbers(rows: Sequence[Row], width: int) -> Array:
    if isinstance(rows, Rows) and (plain := rows.matrix()) is not None and plain.shape[1] == width:
        return plain
    expected = f"{width} numbers, as on the other lines"
    for row in rows:
        if len(row.fields) != width:
            raise row.error(expected)
    return np.array([row.numbers(expected) for row in rows])


def _read_array(path: Path) -> Array:
    try:
        mapped = np.load(path, mmap_mode="r")
        if mapped.shape[1:] in ((4, 4), (3, 4), (16,), (12,)):
            return _matrices(np.array(mapped, np.float64).reshape(len(mapped), -1), path)
    except (OSError, ValueError, EOFError, AttributeError):
        pass
    raise InputError(f"{path} is no array of poses: save {_MATRIX} for each frame.")


def _matrices(rows: Array, path: Path) -> Array:
    """Rows of 12 or 16 numbers. Those with NaN or infinity mark untracked frames, and pass."""
    if rows.shape[1] == 12:
        rows = np.hstack([rows, np.tile(_LAST_ROW, (len(rows), 1))])
    matrices = rows.reshape(-1, 4, 4)
    is_known = np.isfinite(rows).all(axis=1)
    if not matrices[is_known, :3, 3].any() and matrices[is_known, 3, :3].any():
        matrices = matrices.swapaxes(1, 2)  # by columns, as OpenGL and phones write them
    known = matrices[is_known].clip(-1e9, 1e9)
    bent = np.abs(known[:, :3, :3] @ known[:, :3, :3].swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
    is_bad = np.maximum(bent, np.abs(known[:, 3] - _LAST_ROW).max(axis=1)) > 0.05
    if is_bad.any():
        number = np.flatnonzero(is_known)[is_bad.argmax()] + 1
        raise InputError(f"Matrix {number} of {path} is no pose: write {_MATRIX}.")
    return matrices


def _for_frames(poses: Array, stamp_of: Mapping[float, float], path: Path) -> Trajectory:
    """In the frames' order if there are as many; else by the frames' numbers."""
    numbers, stamps = np.array(list(stamp_of)), np.array(list(stamp_of.values()))
    if len(poses) == len(stamps):
        return _stamped(stamps, poses, path)
    is_listed = (numbers % 1 == 0) & (numbers >= 0) & (numbers < len(poses))
    if not is_listed.any():
        raise InputError(
            f"{path} holds {len(poses)} poses for {len(stamps)} frames: give one for each, or "
            "begin each line with its frame's stamp."
        )
    return _stamped(stamps[is_listed], poses[numbers[is_listed].astype(int)], path)


def _stamped(stamps: Array, poses: Array, name: object) -> Trajectory:
    known = np.flatnonzero(np.isfinite(poses).all(axis=(1, 2)) & np.isfinite(stamps))
    if not len(known):
        raise InputError(f"{name} holds no pose of these frames: write {_MATRIX} for each.")
    known = known[np.argsort(stamps[known])]
    return Trajectory(stamps[known], poses[known])
