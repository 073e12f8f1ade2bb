"""Scans of the Stray Scanner app: depth/, confidence/, rgb.mp4 and three CSV files."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import decode_file
from elasticfusion_ros.io.sources import phones, stamps
from elasticfusion_ros.io.sources.calibration import Intrinsics, Size
from elasticfusion_ros.io.sources.calibration_files import read_intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import Images, read_bytes, read_colour, read_depth
from elasticfusion_ros.io.sources.numbering import by_number, numbered_files
from elasticfusion_ros.io.sources.pose_files import read_poses
from elasticfusion_ros.io.sources.poses import named_columns
from elasticfusion_ros.io.sources.source import Shot, Source, stamps_by_number
from elasticfusion_ros.io.sources.streams import find_streams
from elasticfusion_ros.io.sources.text import read_table
from elasticfusion_ros.io.sources.video import Video

DESCRIPTION = "a Stray Scanner scan"

_log = logging.getLogger(__name__)
_ODOMETRY_LINE = "'timestamp, frame, x, y, z, qx, qy, qz, qw'"
_IMU_LINE = "'timestamp, a_x, a_y, a_z, alpha_x, alpha_y, alpha_z'"
_VIDEO_WIDTHS = (1920, 3840, 1440, 1280, 960, 640)  # ARKit's, for a scan without its video
_OPTICAL_FROM_DEVICE = np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]])
_GRAVITY = 9.81


def suits(folder: Path) -> bool:
    """Whether the folder has depth, the app's calibration or poses, and more of its files."""
    marks = ("camera_matrix.csv", "odometry.csv", "confidence", "rgb.mp4")
    has = [child(folder, name) is not None for name in marks]
    return any(has[:2]) and sum(has) > 1 and _is_own_odometry(folder) and bool(find_streams(folder))


def _is_own_odometry(folder: Path) -> bool:
    """Not so a robot's, in a folder that happens to have the same names."""
    if (path := child(folder, "odometry.csv")) is None or child(folder, "confidence"):
        return True
    return "frame" in read_table(path).header.lower()


def read(folder: Path) -> Source:
    """Read a folder for which `suits` is true."""
    streams = find_streams(folder)
    assert streams is not None
    depths, stills = by_number(streams.depth), by_number(streams.colour)
    odometry, sure = child(folder, "odometry.csv"), child(folder, "confidence")
    confidences = by_number(numbered_files(sure, (".png",))) if sure else {}
    video = None if stills else _video(folder)
    times_s, own_intrinsics = _frame_table(odometry, np.array(list(depths)))

    def has_colour(number: float) -> bool:
        return number < video.count if video else number in stills

    def images(number: float) -> Images:
        depth = read_depth(depths[number])
        if path := confidences.get(number):
            depth = phones.confident(
                depth, decode_file(read_bytes(path), cv2.IMREAD_GRAYSCALE, path)
            )
        if not has_colour(number):
            return depth, None
        return depth, video.rgb(int(number)) if video else read_colour(stills[number])

    if video or stills:
        stamps.warn_of_bare_depth(np.array(list(map(has_colour, depths))))
    shots = [
        Shot(time_s, None, partial(images, number), number=number)
        for number, time_s in zip(depths, times_s.tolist(), strict=True)
    ]

    def poses() -> Trajectory | None:
        # A phone without LiDAR has depth or poses, but not both: it writes NaN for these.
        rows = read_table(odometry).rows if odometry else ()
        if odometry is None or not rows or "nan" in rows[-1].fields:
            return None
        return read_poses(odometry, stamps_by_number(shots))

    return Source(
        layout="Stray Scanner",
        shots=shots,
        depth_scale=1000.0,
        states_depth_scale=True,
        read_intrinsics=partial(_intrinsics, folder, own_intrinsics, streams.depth),
        read_ground_truth=poses,
        read_robot=partial(_readings, folder, poses),
        is_sequential=video is not None,
        details={
            "colour": "rgb.mp4"
            if video
            else f"{streams.colour[0].parent.name}/"
            if stills
            else "none"
        },
    )


def _video(folder: Path) -> Video | None:
    try:
        return Video(path) if (path := child(folder, "rgb.mp4")) else None
    except InputError as error:
        _log.warning("The scan is tracked by depth alone. %s", error)
        return None


def _frame_table(path: Path | None, numbers: Array) -> tuple[Array, tuple[float, ...] | None]:
    """The time of each frame, and the median of the intrinsics, which follow the autofocus."""
    table = read_table(path) if path else None
    names = named_columns(table.header) if table else None
    if not (table and names and table.rows and "frame" in names):  # as in the app's first versions
        return stamps.counted(len(numbers)), None

    def columns(*wanted: str) -> Array:
        places = [names.index(name) for name in wanted if name in names]
        # A crash cuts the last line short.
        whole = (row for row in table.rows if len(row.fields) > max(places, default=0))
        return np.array([[row.number(at, _ODOMETRY_LINE) for at in places] for row in whole])

    if not len(timed := columns("timestamp", "frame")):
        raise table.rows[0].error(_ODOMETRY_LINE)
    times_s, frames = timed[np.unique(timed[:, 1], return_index=True)[1]].T
    step_s = stamps.typical_step(times_s) / (stamps.typical_step(frames) or 1) or stamps.FRAME_S
    beyond = numbers - numbers.clip(frames[0], frames[-1])
    lenses = columns("fx", "fy", "cx", "cy")
    lens = tuple(np.median(lenses, axis=0).tolist()) if lenses.shape[1:] == (4,) else None
    return np.interp(numbers, frames, times_s) + beyond * step_s, lens


def _intrinsics(
    folder: Path, own: tuple[float, ...] | None, depths: list[Path]
) -> Intrinsics | None:
    """They are the video's, whose size they tell even where it is missing or has been shrunk."""
    if own:
        intrinsics = Intrinsics(own, "odometry.csv")
    elif path := child(folder, "camera_matrix.csv"):
        intrinsics = read_intrinsics(path)
    else:
        return None
    for path in depths[:30]:
        with suppress(InputError):
            height, width = read_depth(path).shape
            return replace(intrinsics, size=_full_size(width, height, intrinsics), is_scalable=True)
    return intrinsics


def _full_size(width: int, height: int, intrinsics: Intrinsics) -> Size:
    longer = max(width, height)
    scales = (side / longer for side in (*_VIDEO_WIDTHS, longer))
    scale = min(scales, key=lambda each: abs(each * width - 2 * intrinsics.values[2]))
    return round(scale * width), round(scale * height)


def _readings(
    folder: Path, read_own: Callable[[], Trajectory | None], times_s: list[float]
) -> Iterator[RobotReadings | None]:
    poses = imu = None
    with suppress(InputError):  # told when they are read as the ground truth
        poses = read_own()
    try:
        imu = _read_imu(path) if (path := child(folder, "imu.csv")) else None
    except InputError as error:
        _log.warning("The IMU is set aside. %s", error)
    return phones.readings(poses, imu, times_s)


def _read_imu(path: Path) -> Array | None:
    """Core Motion gives gravity itself, not the reaction to it; in g, or in old scans in m/s²."""
    rows = [row.numbers(_IMU_LINE) for row in read_table(path).rows if len(row.fields) == 7]
    if not rows:
        return None
    times_s, gravity, rates = np.split(np.array(rows), [1, 4], axis=1)
    unit = _GRAVITY if np.median(np.linalg.norm(gravity, axis=1)) < 3 else 1
    optical = (vectors @ _OPTICAL_FROM_DEVICE.T for vectors in (rates, -unit * gravity))
    return np.hstack([times_s, *optical])
