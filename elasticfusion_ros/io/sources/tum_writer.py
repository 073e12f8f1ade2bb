"""Writes frames as a TUM RGB-D folder that opens with no options."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cv2
from numpy.typing import NDArray

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.sources.images import stored_depth
from elasticfusion_ros.io.sources.poses import format_trajectory
from elasticfusion_ros.io.sources.text import read_table
from elasticfusion_ros.io.sources.tum import DEPTH_SCALE
from elasticfusion_ros.wording import Option

_SIGNATURE = "# written by elasticfusion"
_STREAMS = ("rgb", "depth")
_NAMES = (*_STREAMS, "rgb.txt", "depth.txt", "calibration.txt", "groundtruth.txt")
_REMEDY = f"choose another folder{Option.WITH_OUTPUT}"


def write_tum(folder: Path, frames: Iterable[Frame], ground_truth: Trajectory) -> None:
    """Write a recording. It replaces one that was written here before, and no other file."""
    try:
        earlier = _earlier_images(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".part", ".", folder) as name:
            draft = Path(name)
            _write(draft, frames, ground_truth)
            for path in earlier:
                path.unlink()
            for path in sorted(filter(Path.is_file, draft.rglob("*"))):
                target = folder / path.relative_to(draft)
                target.parent.mkdir(exist_ok=True)
                path.replace(target)
    except OSError as error:
        raise OutputError(
            f"Cannot write the recording to {folder} ({error.strerror}): {_REMEDY}."
        ) from error


def _earlier_images(folder: Path) -> list[Path]:
    taken = [name for name in _NAMES if os.path.lexists(folder / name)]
    if not taken:
        return []
    images = []
    for stream in _STREAMS:
        listing = folder / f"{stream}.txt"
        table = read_table(listing) if listing.is_file() else None
        if table is None or not table.header.startswith(_SIGNATURE):
            raise OutputError(f"{folder} already holds {', '.join(taken)}: {_REMEDY}.")
        listed = {folder / row.fields[-1] for row in table.rows}
        images += [path for path in (folder / stream).glob("*.png") if path in listed]
    return images


def _write(folder: Path, frames: Iterable[Frame], ground_truth: Trajectory) -> None:
    lists = {stream: [_SIGNATURE, "# timestamp filename"] for stream in _STREAMS}

    def add(stream: str, stamp: float, image: NDArray[Any]) -> None:
        name = f"{stream}/{stamp:.6f}.png"
        (folder / stream).mkdir(exist_ok=True)
        (folder / name).write_bytes(cv2.imencode(".png", image)[1].tobytes())
        lists[stream].append(f"{stamp:.6f} {name}")

    camera = None
    for frame in frames:
        camera = frame.camera
        add("depth", frame.stamp, stored_depth(frame, DEPTH_SCALE))
        if frame.colour is not None:
            stamp = frame.stamp if frame.colour_stamp is None else frame.colour_stamp
            add("rgb", stamp, cv2.cvtColor(frame.colour, cv2.COLOR_RGB2BGR))
    for stream, lines in lists.items():
        (folder / f"{stream}.txt").write_text("\n".join(lines) + "\n")
    if camera is not None:
        intrinsics = f"{camera.fx} {camera.fy} {camera.cx} {camera.cy}\n"
        (folder / "calibration.txt").write_text(intrinsics)
    (folder / "groundtruth.txt").write_text(format_trajectory(ground_truth))
