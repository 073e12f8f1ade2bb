"""Tells which reader a path needs."""

import re
from pathlib import Path

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import (
    euroc,
    frame_folder,
    image_folders,
    kitti,
    klg,
    record3d,
    stray_scanner,
    tum,
)
from elasticfusion_ros.io.sources.files import bag_files, child, entries, is_bag_file
from elasticfusion_ros.io.sources.frame_rate import at_rate
from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.source import Choices, Source
from elasticfusion_ros.wording import Option

# A reader of folders is a module with a DESCRIPTION, `suits` and `read`.
_READERS = (tum, stray_scanner, record3d, frame_folder, image_folders)
_STEREO_READERS = (euroc, kitti)  # whose `read` takes the `Choices` too
_LAYOUTS = "a ROS bag, a .klg log, a .r3d file, or a folder with " + "; or ".join(
    reader.DESCRIPTION for reader in (*_READERS, *_STEREO_READERS)
)
_BAG_MAGICS = (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3")
_PART_NUMBER = re.compile(r"(_\d+)?\.(bag|mcap|db3).*", re.IGNORECASE)


def find_source(path: Path, choices: Choices | None = None) -> Source:
    """The recording at `path`, or the only one directly below it."""
    choices = choices or Choices()
    try:
        return at_rate(_search(path, choices), choices.fps)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): check the path.") from error


def read_ground_truth(path: Path, fps: float | None = None) -> Trajectory:
    """The poses in a TUM file, or those that come with a recording."""
    if not path.is_dir() and not _may_be_recording(path):
        return read_trajectory(path)
    truth = find_source(path, Choices(fps=fps)).read_ground_truth()
    if truth is None:
        raise InputError(f"{path} has no ground truth: give a TUM trajectory file.")
    return truth


def _search(path: Path, choices: Choices) -> Source:
    if not path.exists():
        raise InputError(f"{path} does not exist: give the path of a recording.")
    if source := _recognise(path, choices):
        return source
    if not path.is_dir():
        raise InputError(f"{path} is a file of no known kind: give {_LAYOUTS}. Unpack archives.")
    below = [entry for entry in entries(path) if _may_be_recording(entry)]
    if len(below) == 1:
        return _search(below[0], choices)
    if below:
        names = ", ".join(entry.name for entry in below)
        raise InputError(f"{path} holds several recordings: give one of {names}.")
    state = "holds no recording" if entries(path) else "is empty"
    raise InputError(f"{path} {state}: give {_LAYOUTS}.")


def _recognise(path: Path, choices: Choices) -> Source | None:
    source = None
    if _is_log(path):
        source = klg.read_log(path, choices)
    elif record3d.is_scan_file(path):
        source = record3d.read(path)
    elif path.is_dir() and (reader := next((r for r in _READERS if r.suits(path)), None)):
        source = tum.read(path, choices.frames_needed) if reader is tum else reader.read(path)
    elif path.is_dir() and (reader := next((r for r in _STEREO_READERS if r.suits(path)), None)):
        source = reader.read(path, choices)
    if source is None and _is_bag(path):
        from elasticfusion_ros.io.sources.bags.reader import read_bag  # only bags wait for rosbags

        return read_bag(path, choices)
    if source and choices.cameras:
        raise InputError(f"{path} is no bag, and has one camera: leave out {Option.CAMERAS}.")
    if source and (choices.rgb_topic or choices.depth_topic):
        raise InputError(
            f"{path} is no bag: leave out {Option.RGB_TOPIC} and {Option.DEPTH_TOPIC}."
        )
    return source


def _is_log(path: Path) -> bool:
    return path.suffix.lower() == ".klg" and path.is_file()


def _is_bag(path: Path) -> bool:
    if path.is_dir():
        files = bag_files(path)
        names = {_PART_NUMBER.sub("", file.name) for file in files}
        return bool(files) and (len(names) == 1 or child(path, "metadata.yaml") is not None)
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return is_bag_file(path) or file.read(16).startswith(_BAG_MAGICS)


def _may_be_recording(entry: Path) -> bool:
    """A test by names alone, since reading a recording is slow and may warn."""
    try:
        if not entry.is_dir():
            return _is_log(entry) or is_bag_file(entry) or record3d.is_scan_file(entry)
        return _is_bag(entry) or any(
            reader.suits(entry) for reader in (*_READERS, *_STEREO_READERS)
        )
    except OSError:  # a folder such as lost+found
        return False
