"""Numbered images with no list: ScanNet, Replica, Open3D, the RealSense recorder, plain folders."""

from functools import partial
from pathlib import Path

from elasticfusion_ros.io.sources import calibration, tum
from elasticfusion_ros.io.sources.calibration_files import find_intrinsics, read_intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.numbering import to_shots
from elasticfusion_ros.io.sources.pose_files import find_ground_truth
from elasticfusion_ros.io.sources.source import Source
from elasticfusion_ros.io.sources.streams import DEPTH_FOLDERS, find_streams

DESCRIPTION = "depth/ and color/ folders of numbered images"

_REPLICA_SCALE = 6553.5
_INNER_FOLDERS = (*DEPTH_FOLDERS, "images", "frames", "data", "rgbd")


def suits(folder: Path) -> bool:
    """Whether the folder holds numbered depth images in one of these layouts."""
    return find_streams(folder) is not None


def read(folder: Path) -> Source:
    """Read a folder for which `suits` is true."""
    streams = find_streams(folder)
    assert streams is not None
    shots, unit_s = to_shots(streams.depth, streams.colour)
    found = partial(Source, shots=shots, stamp_unit_s=unit_s, details=streams.details)
    home = streams.depth[0].parent.resolve()
    if home.name.lower() == "results":
        return found(
            layout="Replica",
            depth_scale=_REPLICA_SCALE,
            read_intrinsics=partial(find_intrinsics, *home.parents[:2], known=calibration.REPLICA),
            read_ground_truth=partial(find_ground_truth, [home.parent], shots),
        )
    known = calibration.freiburg_intrinsics(folder.resolve().name)
    scannet = child(folder, "intrinsic")
    stated = scannet and child(scannet, "intrinsic_depth.txt")
    # What goes with a lone folder of images lies beside it.
    folders = [
        folder,
        *[folder.resolve().parent] * (folder.resolve().name.lower() in _INNER_FOLDERS),
    ]
    return found(
        layout="ScanNet" if stated else "image folders" if streams.colour else "depth images",
        depth_scale=tum.DEPTH_SCALE if known else 1000.0,
        read_intrinsics=lambda: (
            read_intrinsics(stated) if stated else find_intrinsics(*folders, known=known)
        ),
        read_ground_truth=partial(find_ground_truth, folders, shots),
    )
