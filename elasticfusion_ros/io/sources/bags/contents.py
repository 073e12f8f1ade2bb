"""What a bag says that it holds, which is known before any message is read."""

import logging
import re
from collections import Counter
from pathlib import Path

import yaml

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.bags.mcap import McapStorage
from elasticfusion_ros.io.sources.bags.ros1 import Ros1Storage
from elasticfusion_ros.io.sources.bags.sqlite import SqliteStorage
from elasticfusion_ros.io.sources.bags.storage import Channel, Storage
from elasticfusion_ros.io.sources.bounded_yaml import TypedLoader
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.text import read_text

KINDS: dict[type[Storage], str] = {
    Ros1Storage: "ROS 1 bag",
    McapStorage: "rosbag2 (mcap)",
    SqliteStorage: "rosbag2 (sqlite3)",
}
_log = logging.getLogger(__name__)


def magic(file: Path) -> bytes:
    """Its first bytes."""
    with file.open("rb") as stream:
        return stream.read(16)


def kind_of(file: Path) -> type[Storage] | None:
    """None if it is no bag, or is compressed as a whole."""
    start = magic(file)
    return next((kind for kind in KINDS if start.startswith(kind.MAGIC)), None)


def listed_counts(path: Path, files: list[Path]) -> "Counter[Channel]":
    """How many messages each channel has. Empty unless the recorder closed every file."""
    if path.is_dir() and (metadata := child(path, "metadata.yaml")):
        return _counts_in(metadata, files)
    counts = Counter[Channel]()
    for file in files:
        if not (own := (kind := kind_of(file)) and kind(file).counts()):
            return Counter()
        counts += own
    return counts


def check_metadata(folder: Path, files: list[Path]) -> None:
    """Warn if metadata.yaml, which rosbag2 writes last, or a file that it lists is missing."""
    metadata = child(folder, "metadata.yaml")
    if metadata is None:
        _log.warning("%s has no metadata.yaml, so it may be cut off: its files are used.", folder)
    elif missing := _named_in(read_text(metadata)) - _names(files):
        _log.warning("%s lacks %s: its other files are used.", folder, ", ".join(sorted(missing)))


def _counts_in(metadata: Path, files: list[Path]) -> "Counter[Channel]":
    counts = Counter[Channel]()
    try:
        if _named_in(text := read_text(metadata)) != _names(files):
            return counts
        stated = yaml.load(text, TypedLoader)["rosbag2_bagfile_information"]
        for each in stated["topics_with_message_count"]:
            names = (
                each["topic_metadata"][key] for key in ("name", "type", "serialization_format")
            )
            counts[Channel.of(*map(str, names))] += each["message_count"]
    except (InputError, KeyError, TypeError, ValueError, yaml.YAMLError):
        return Counter()
    return +counts


def _named_in(metadata: str) -> set[str]:
    return {name.lstrip("- ") for name in re.findall(r"""([^/\n:"']+\.(?:mcap|db3))""", metadata)}


def _names(files: list[Path]) -> set[str]:
    return {file.name.removesuffix(".zstd") for file in files}
