"""Folders of `frame-000000.depth.png`, `.color.png` and `.pose.txt`, as 3DMatch has them."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.recordings.calibration import read_intrinsics
from elasticfusion_ros.recordings.images import read_images
from elasticfusion_ros.recordings.source import Shot, Source
from elasticfusion_ros.recordings.stamps import FRAME_S
from elasticfusion_ros.recordings.text import read_table

DESCRIPTION = "frame-000000.depth.png and .color.png with camera-intrinsics.txt"

_NAME = re.compile(r"frame-(\d+)\.(depth|color|pose)\.(?:png|jpe?g|txt)", re.IGNORECASE)
_MATRIX = "a 4x4 matrix, one row per line"


def find(folder: Path) -> Source | None:
    """The recording in `folder`, if it has this layout."""
    files: dict[str, dict[int, Path]] = {"depth": {}, "color": {}, "pose": {}}
    for path in sorted(folder.iterdir()):
        if match := _NAME.fullmatch(path.name):
            files[match[2].lower()][int(match[1])] = path
    if not files["depth"]:
        return None
    stamps = {number: index * FRAME_S for index, number in enumerate(sorted(files["depth"]))}
    pose_files = {stamps[n]: path for n, path in sorted(files["pose"].items()) if n in stamps}
    # 3DMatch keeps one calibration above all of a scene's sequences.
    places = (place / "camera-intrinsics.txt" for place in (folder, folder.resolve().parent))
    calibration = next(filter(Path.is_file, places), None)
    return Source(
        layout="frame folder",
        shots=[
            Shot(stamp, None, partial(read_images, files["depth"][n], files["color"].get(n)))
            for n, stamp in stamps.items()
        ],
        depth_scale=1000.0,
        read_intrinsics=lambda: read_intrinsics(calibration) if calibration else None,
        read_ground_truth=partial(_read_poses, pose_files),
    )


def _read_poses(files: dict[float, Path]) -> Trajectory | None:
    poses = {}
    for stamp, path in files.items():
        values = [value for row in read_table(path).rows for value in row.numbers(_MATRIX)]
        if len(values) != 16:
            raise InputError(f"{path} holds {len(values)} numbers: write {_MATRIX}.")
        if np.isfinite(values).all():  # the publishers mark untracked frames with -inf
            poses[stamp] = np.reshape(values, (4, 4))
    return Trajectory(np.array(list(poses)), np.array(list(poses.values()))) if poses else None
