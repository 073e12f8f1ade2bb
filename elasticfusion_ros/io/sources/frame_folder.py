"""Folders of `frame-000000.depth.png` and its like: 7-Scenes, 3DMatch and BundleFusion."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.io.sources import stamps
from elasticfusion_ros.io.sources.calibration import SEVEN_SCENES, Intrinsics
from elasticfusion_ros.io.sources.calibration_files import find_intrinsics, read_intrinsics
from elasticfusion_ros.io.sources.files import child, entries
from elasticfusion_ros.io.sources.images import read_images
from elasticfusion_ros.io.sources.pose_files import find_ground_truth, read_matrix_files
from elasticfusion_ros.io.sources.source import Shot, Source, stamps_by_number
from elasticfusion_ros.io.sources.text import read_text

DESCRIPTION = "frame-000000.depth.png and .color.png"

_NAME = re.compile(r"frame-(\d+)\.(depth|color|pose)\.(?:png|jpe?g|tiff?|txt)", re.IGNORECASE)


def suits(folder: Path) -> bool:
    """Whether the folder's names are those of this layout."""
    matches = (_NAME.fullmatch(path.name) for path in folder.iterdir())
    return any(match[2].lower() == "depth" for match in matches if match)


def read(folder: Path) -> Source:
    """Read a folder for which `suits` is true."""
    files: dict[str, dict[int, Path]] = {"depth": {}, "color": {}, "pose": {}}
    for path in entries(folder):
        if match := _NAME.fullmatch(path.name):
            files[match[2].lower()][int(match[1])] = path
    stamp_of = {number: index * stamps.FRAME_S for index, number in enumerate(files["depth"])}
    if files["color"]:
        stamps.warn_of_bare_depth(np.array([n in files["color"] for n in stamp_of]))
    shots = [
        Shot(stamp, None, partial(read_images, files["depth"][n], files["color"].get(n)), number=n)
        for n, stamp in stamp_of.items()
    ]
    poses = list(files["pose"].values())
    info = child(folder, "info.txt")
    bundle_info = info if info and "m_calibrationDepthIntrinsic" in read_text(info) else None
    return Source(
        layout="BundleFusion" if bundle_info else "frame folder",
        shots=shots,
        depth_scale=1000.0,
        read_intrinsics=partial(_intrinsics, folder.resolve(), bundle_info),
        read_ground_truth=lambda: (
            read_matrix_files(poses, stamps_by_number(shots))
            if poses
            else find_ground_truth([folder], shots)
        ),
    )


def _intrinsics(folder: Path, bundle_info: Path | None) -> Intrinsics | None:
    if bundle_info:
        return read_intrinsics(bundle_info)
    # 3DMatch keeps one calibration above all of a scene's sequences; 7-Scenes has none.
    is_sequence = re.fullmatch(r"seq-\d+", folder.name, re.IGNORECASE)
    return find_intrinsics(folder, folder.parent, known=SEVEN_SCENES if is_sequence else None)
