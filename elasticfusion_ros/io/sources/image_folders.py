"""Numbered images with no list: ScanNet, Replica, Open3D, the RealSense recorder, plain folders."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import calibration, stamps, tum
from elasticfusion_ros.io.sources.calibration_files import find_intrinsics, read_intrinsics
from elasticfusion_ros.io.sources.files import child, entries
from elasticfusion_ros.io.sources.images import (
    COLOUR_SUFFIXES,
    DEPTH_SUFFIXES,
    read_depth,
    read_images,
)
from elasticfusion_ros.io.sources.poses import read_matrices, read_matrix_files, read_trajectory
from elasticfusion_ros.io.sources.source import Shot, Source

DESCRIPTION = "depth/ and color/ folders of numbered images"

_DEPTH_FOLDERS = ("depth", "depths", "depth_images", "aligned_depth_to_color")
_COLOUR_FOLDERS = ("image", "rgb", "color", "colour", "images", "rgb_images", "color_images")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_REPLICA_SCALE = 6553.5
_Images = dict[float, Path]


def suits(folder: Path) -> bool:
    """Whether the folder holds numbered depth images in one of these layouts."""
    return bool(_streams(folder)[0])


def read(folder: Path) -> Source:
    """Read a folder for which `suits` is true."""
    depth_files, colour_files = _streams(folder)
    depths, colours = _numbered(depth_files), _numbered(colour_files)
    home = depth_files[0].parent.resolve()
    if home.name.lower() == "results":
        return _replica(home.parent, depths, colours)
    return _two_folders(folder, depths, colours)


def _streams(folder: Path) -> tuple[list[Path], list[Path]]:
    """The depth images and the colour images: in two folders, or told apart by name in one."""
    if depth_folder := _subfolder(folder, *_DEPTH_FOLDERS):
        colour_folder = _subfolder(folder, *_COLOUR_FOLDERS)
        colours = _images(colour_folder, COLOUR_SUFFIXES) if colour_folder else []
        return _images(depth_folder, DEPTH_SUFFIXES), colours
    images = _images(_subfolder(folder, "results") or folder, DEPTH_SUFFIXES + COLOUR_SUFFIXES)
    depths = [path for path in images if "depth" in path.name.lower()]
    if not depths:
        return images if images and _holds_depth(images[0]) else [], []
    others = (path for path in images if "depth" not in path.name.lower())
    return depths, [path for path in others if re.search("frame|rgb|colou?r", path.name.lower())]


def _two_folders(folder: Path, depths: _Images, colours: _Images) -> Source:
    shots, unit_s = _shots(depths, colours)
    known = calibration.freiburg_intrinsics(folder.resolve().name)
    scannet = _subfolder(folder, "intrinsic")
    stated = scannet and child(scannet, "intrinsic_depth.txt")
    # The calibration of a lone depth folder lies beside it.
    above = [folder.resolve().parent] if folder.resolve().name.lower() in _DEPTH_FOLDERS else []
    return Source(
        layout="ScanNet" if stated else "image folders" if colours else "depth images",
        shots=shots,
        depth_scale=tum.DEPTH_SCALE if known else 1000.0,
        stamp_unit_s=unit_s,
        read_intrinsics=lambda: (
            read_intrinsics(stated) if stated else find_intrinsics(folder, *above) or known
        ),
        read_ground_truth=_ground_truth(folder, depths, shots),
    )


def _replica(folder: Path, depths: _Images, colours: _Images) -> Source:
    shots, _ = _shots(depths, colours)
    return Source(
        layout="Replica",
        shots=shots,
        depth_scale=_REPLICA_SCALE,
        read_intrinsics=lambda: find_intrinsics(folder, folder.parent) or calibration.REPLICA,
        read_ground_truth=_ground_truth(folder, depths, shots),
    )


def _ground_truth(
    folder: Path, depths: _Images, shots: list[Shot]
) -> Callable[[], Trajectory | None]:
    stamp_of = {number: shot.stamp for number, shot in zip(depths, shots, strict=True)}

    def read() -> Trajectory | None:
        if poses := _subfolder(folder, "pose", "poses"):
            files = _numbered(_images(poses, (".txt",)))
            return read_matrix_files({stamp_of[n]: files[n] for n in files if n in stamp_of})
        if listing := child(folder, "groundtruth.txt"):
            return read_trajectory(listing)
        if listing := child(folder, "traj.txt", "trajectory.log", "groundtruth.log", "poses.txt"):
            return read_matrices(listing, stamp_of)
        return None

    return read


def _shots(depths: _Images, colours: _Images) -> tuple[list[Shot], float]:
    """The frames, and their stamps' unit. Names hold either times or frame numbers."""
    numbers, colour_numbers = np.array(list(depths)), np.array(list(colours))
    is_timed = bool(np.any(numbers % 1)) or (numbers[0] >= 1e7 and stamps.typical_step(numbers) > 5)
    unit_s = stamps.guess_unit_s(numbers) if is_timed else 1.0
    if is_timed:
        remedy = "name both by one clock, or remove the colour images to track by depth alone"
        partners = stamps.pair_images(numbers * unit_s, colour_numbers * unit_s, remedy)
    else:
        partners = stamps.pair_numbers(numbers, colour_numbers)
    colour_paths = [*colours.values(), None]  # a partner of -1 is none
    shots = [
        Shot(
            number if is_timed else index * stamps.FRAME_S,
            float(colour_numbers[partner]) if is_timed and partner >= 0 else None,
            partial(read_images, path, colour_paths[partner]),
        )
        for index, ((number, path), partner) in enumerate(
            zip(depths.items(), partners, strict=True)
        )
    ]
    return shots, unit_s


def _subfolder(folder: Path, *names: str) -> Path | None:
    found = (child(folder, name) for name in names)
    return next((path for path in found if path and path.is_dir()), None)


def _images(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    named = (path for path in entries(folder) if path.suffix.lower() in suffixes)
    return [path for path in named if _NUMBER.search(path.stem)]


def _holds_depth(path: Path) -> bool:
    try:
        read_depth(path)
    except InputError:
        return False
    return True


def _numbered(paths: list[Path]) -> _Images:
    """Sorted by the last number in the names that tells them all apart; else counted in order."""
    found = [[float(number) for number in _NUMBER.findall(path.stem)] for path in paths]
    for place in range(1, min(map(len, found), default=0) + 1):
        numbered = {numbers[-place]: path for numbers, path in zip(found, paths, strict=True)}
        if len(numbered) == len(paths):
            return dict(sorted(numbered.items()))
    seen: dict[tuple[float, ...], Path] = {}
    for numbers, path in zip(found, paths, strict=True):
        twin = seen.setdefault(tuple(numbers), path)
        if twin != path or len(numbers) != len(found[0]):
            other = twin if twin != path else paths[0]
            raise InputError(
                f"{other} and {path.name} are not numbered as frames of one sequence: remove one."
            )
    return {float(index): path for index, path in enumerate(paths)}
