"""Stereo pairs in EuRoC's layout (Burri et al., The EuRoC micro aerial vehicle datasets)."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, nearest_rotation
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import phones, stamps
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB
from elasticfusion_ros.io.sources.calibration_files import parse_fields, read_intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import COLOUR_SUFFIXES
from elasticfusion_ros.io.sources.numbering import by_number, numbered_files
from elasticfusion_ros.io.sources.poses import to_poses
from elasticfusion_ros.io.sources.source import Choices, Source
from elasticfusion_ros.io.sources.stereo_folder import StereoFolder
from elasticfusion_ros.io.sources.text import read_table, read_text

DESCRIPTION = "EuRoC's cam0 and cam1"

_log = logging.getLogger(__name__)
_CAMERAS = "cam0", "cam1"
_POSE_LINE = "the time in ns, x y z, and a quaternion of length 1 as w x y z"
_IMU_LINE = "the time in ns, three rates in rad/s and three accelerations in m/s²"


def suits(folder: Path) -> bool:
    """Whether it, or `mav0` in it, has a folder of images for each camera."""
    root = child(folder, "mav0") or folder
    return all((root / name / "data").is_dir() for name in _CAMERAS)


def read(folder: Path, choices: Choices) -> Source:
    """Read a folder for which `suits` is true. Stamps become seconds."""
    root = child(folder, "mav0") or folder
    files = [root / name / "sensor.yaml" for name in _CAMERAS]
    body_from_left, body_from_right = map(_body_from_sensor, files)
    stated = [replace(read_intrinsics(f), origin=f"{f.parent.name}/{f.name}") for f in files]
    pairs = StereoFolder(stated, inverse(body_from_left) @ body_from_right, choices)
    (left_s, lefts), (right_s, rights) = (_images(root / name / "data") for name in _CAMERAS)
    shots = [
        pairs.shot(float(stamp_s), left, None if partner < 0 else rights[partner])
        for stamp_s, left, partner in zip(
            left_s, lefts, stamps.pair_sides(left_s, right_s), strict=True
        )
    ]
    source = pairs.source("EuRoC", shots, partial(_ground_truth, root, body_from_left))
    return replace(source, read_robot=partial(_readings, root / "imu0", body_from_left))


def _images(folder: Path) -> tuple[Array, list[Path]]:
    """Each file is named by its time in ns, which data.csv only repeats."""
    if not (named := by_number(numbered_files(folder, COLOUR_SUFFIXES))):
        raise InputError(f"{folder} holds no image: restore them, each named by its time in ns.")
    return np.array(list(named)) / 1e9, list(named.values())


def _body_from_sensor(path: Path) -> Transform:
    error = InputError(f"{path} states no pose: write T_BS as a rigid 4x4 matrix, row after row.")
    try:
        stated = parse_fields(read_text(path, MAX_KB))["T_BS"]
        pose = np.array(stated["data"] if isinstance(stated, dict) else stated, float).reshape(4, 4)
    except (yaml.YAMLError, LookupError, TypeError, ValueError) as cause:
        raise error from cause
    if not np.isfinite(pose).all() or not np.allclose(pose[3], (0, 0, 0, 1)):
        raise error
    rotation = nearest_rotation(pose[:3, :3])
    if not np.allclose(rotation, pose[:3, :3], atol=0.01):
        raise error
    pose[:3, :3] = rotation
    return pose


def _sensor_from_camera(folder: Path, body_from_camera: Transform) -> Transform:
    """A sensor with no file of its own is the body."""
    file = child(folder, "sensor.yaml")
    return inverse(_body_from_sensor(file)) @ body_from_camera if file else body_from_camera


def _lines(path: Path, columns: int, expected: str) -> Array:
    """The first columns, in order of time, which becomes seconds."""
    rows = read_table(path).rows
    lines = rows.matrix()
    if lines is None or lines.shape[1] < columns or not np.isfinite(lines).all():
        if short := next((row for row in rows if len(row.fields) < columns), None):
            raise short.error(expected)
        lines = np.array([[row.number(at, expected) for at in range(columns)] for row in rows])
    if not len(lines):
        raise InputError(f"{path} is empty: write lines of {expected}.")
    times_ns, first = np.unique(lines[:, 0], return_index=True)
    return np.column_stack([times_ns / 1e9, lines[first, 1:columns]])


def _ground_truth(root: Path, body_from_camera: Transform) -> Trajectory | None:
    folder = child(root, "state_groundtruth_estimate0", "mocap0")
    if folder is None or (path := child(folder, "data.csv")) is None:
        return None
    lines = _lines(path, 8, _POSE_LINE)
    if (np.abs(np.linalg.norm(lines[:, 4:], axis=1) - 1) > 0.05).any():
        raise InputError(f"{path} holds a line that is no pose: write {_POSE_LINE}.")
    world_from_sensor = to_poses(lines[:, [1, 2, 3, 5, 6, 7, 4]])
    return Trajectory(
        lines[:, 0], world_from_sensor @ _sensor_from_camera(folder, body_from_camera)
    )


def _readings(
    folder: Path, body_from_camera: Transform, times_s: list[float]
) -> Iterator[RobotReadings | None]:
    imu = None
    try:
        if path := child(folder, "data.csv"):
            lines, turn = _lines(path, 7, _IMU_LINE), _sensor_from_camera(folder, body_from_camera)
            imu = np.hstack(
                [lines[:, :1], lines[:, 1:4] @ turn[:3, :3], lines[:, 4:] @ turn[:3, :3]]
            )
    except InputError as error:
        _log.warning("The IMU is set aside. %s", error)
    return phones.readings(None, imu, times_s)
