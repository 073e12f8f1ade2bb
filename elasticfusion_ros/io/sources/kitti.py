"""Rectified pairs in KITTI's layouts: a sequence of its odometry set, or a synced raw drive."""

import re
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.stereo import beside
from elasticfusion_ros.io.sources import stamps
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.calibration_fields import from_matrix
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import COLOUR_SUFFIXES
from elasticfusion_ros.io.sources.numbering import by_number, numbered_files
from elasticfusion_ros.io.sources.pose_files import read_poses
from elasticfusion_ros.io.sources.source import Choices, Source, stamps_by_number
from elasticfusion_ros.io.sources.stereo_folder import StereoFolder
from elasticfusion_ros.io.sources.text import read_table, read_text

DESCRIPTION = "KITTI's image_0 and image_1, or image_2 and image_3"

_LEFT_CAMERAS = 2, 0  # colour, and else grey
_CALIBRATIONS = "calib.txt", "calib_cam_to_cam.txt"


def suits(folder: Path) -> bool:
    """Whether it has the folders of both cameras of a pair."""
    return _pair(folder) is not None


def read(folder: Path, choices: Choices) -> Source:
    """Read a folder for which `suits` is true."""
    pair, whole = _pair(folder), folder.resolve()
    assert pair
    camera, left_home, right_home = pair
    calibration = child(folder, *_CALIBRATIONS) or child(whole.parent, *_CALIBRATIONS)
    if calibration is None:
        raise InputError(f"{folder} has no calib.txt: restore it, with each camera's matrix P.")
    (left, left_m), (right, right_m) = (_camera(calibration, camera + side) for side in (0, 1))
    pairs = StereoFolder((left, right), beside(right_m[0] - left_m[0]), choices)
    lefts, rights = (
        by_number(numbered_files(child(home, "data") or home, COLOUR_SUFFIXES))
        for home in (left_home, right_home)
    )
    if not lefts:
        raise InputError(f"{left_home} holds no image: restore them, each named by its number.")
    shots = [
        pairs.shot(float(stamp_s), path, rights.get(number), number)
        for stamp_s, (number, path) in zip(
            _times_s(folder, left_home, list(lefts)), lefts.items(), strict=True
        )
    ]

    def read_ground_truth() -> Trajectory | None:
        """KITTI's poses are those of camera 0, from which the matrices count."""
        name = f"{whole.name}.txt"
        path = child(folder, "poses.txt", name) or child(whole.parent.parent / "poses", name)
        if path is None:
            return None
        poses, first_from_left = read_poses(path, stamps_by_number(shots)), np.eye(4)
        first_from_left[:3, 3] = left_m
        return Trajectory(poses.stamps, poses.poses @ first_from_left)

    return pairs.source("KITTI", shots, read_ground_truth)


def _pair(folder: Path) -> tuple[int, Path, Path] | None:
    """The left camera's number, and the two folders."""
    for camera in _LEFT_CAMERAS:
        left, right = (child(folder, f"image_{n}", f"image_0{n}") for n in (camera, camera + 1))
        if left and right and left.is_dir() and right.is_dir():
            return camera, left, right
    return None


def _camera(path: Path, number: int) -> tuple[Intrinsics, Array]:
    """Its intrinsics and its position, from the matrix K [I | -position]."""
    line = re.search(rf"(?m)^\s*P(?:_rect_0)?{number}\b\W(.*)", read_text(path, MAX_KB))
    try:
        matrix = np.array(re.findall(r"[^\s,;:]+", line[1] if line else ""), float).reshape(3, 4)
        if np.isfinite(matrix).all() and (values := from_matrix(matrix.ravel().tolist())):
            return Intrinsics(values, path.name), -np.linalg.solve(matrix[:, :3], matrix[:, 3])
    except ValueError:
        pass
    raise InputError(
        f"{path} has no matrix for camera {number}: write 'P{number}:' and the 12 numbers of its "
        "projection, on one line."
    )


def _times_s(folder: Path, left_home: Path, numbers: list[float]) -> Array:
    """Line N has the time of frame N."""
    if path := child(folder, "times.txt"):
        expected = "a frame's time in seconds"
        times_s = np.array([row.number(-1, expected) for row in read_table(path).rows])
    elif path := child(left_home, "timestamps.txt"):
        try:
            dates = np.array(re.findall(r"\S.*\S", read_text(path)), "datetime64[ns]")
        except ValueError as error:
            raise InputError(f"{path} is malformed ({error}): restore it.") from error
        times_s = dates.astype(np.int64) / 1e9
    else:
        return stamps.counted(len(numbers))
    if len(times_s) != len(numbers):
        if not all(each % 1 == 0 and each < len(times_s) for each in numbers):
            raise InputError(
                f"{path} has {len(times_s)} times for frames up to number {numbers[-1]:g}: give "
                "one a line, from frame 0 on."
            )
        times_s = times_s[np.array(numbers, int)]
    if (np.diff(times_s) <= 0).any():
        raise InputError(f"The times in {path} do not rise: give each frame's own, in seconds.")
    return times_s
