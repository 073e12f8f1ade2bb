"""A bag of any kind as topics whose messages can be read in any order."""

import heapq
import logging
import re
import sqlite3
import struct
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.sources.bags.compression import ZSTD_MAGIC, expand, expand_file
from elasticfusion_ros.io.sources.bags.mcap import McapStorage
from elasticfusion_ros.io.sources.bags.ros1 import Ros1Storage
from elasticfusion_ros.io.sources.bags.sqlite import SqliteStorage
from elasticfusion_ros.io.sources.bags.storage import Channel, Entry, Place, Storage
from elasticfusion_ros.io.sources.files import bag_files, child
from elasticfusion_ros.io.sources.text import read_text

TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

_log = logging.getLogger(__name__)
_KINDS: dict[type[Storage], str] = {
    Ros1Storage: "ROS 1 bag",
    McapStorage: "rosbag2 (mcap)",
    SqliteStorage: "rosbag2 (sqlite3)",
}
_NOTICEABLE_BYTES = 500 << 20


class Topic:
    """One topic's messages, in the order in which they were recorded.

    Attributes:
        name: With a leading slash.
        type: As ROS 2 spells it, such as `sensor_msgs/msg/Image`.
        serialisation: `cdr` or `ros1`.
    """

    def __init__(self, channel: Channel, storages: list[Storage]) -> None:
        self.name, self.type, self.serialisation = channel
        self._storages = storages
        self._received_ns, self._stamps_s, self._places = array("q"), array("d"), array("q")

    def __len__(self) -> int:
        return len(self._received_ns)

    def __iter__(self) -> Iterator[Message]:
        return map(self.message, range(len(self)))

    @property
    def received_ns(self) -> NDArray[np.int64]:
        """When the recorder got each message."""
        return np.array(self._received_ns, np.int64)

    @property
    def stamps_s(self) -> Array:
        """The stamp in each header. It means nothing for a type that starts with no header."""
        return np.array(self._stamps_s)

    def data(self, index: int) -> bytes:
        """A message, still serialised."""
        file, *place = self._places[4 * index : 4 * index + 4]
        storage = self._storages[file]
        try:
            data = storage.read(Place(*place))
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"Cannot read {storage.path} ({error}): restore it.") from error
        return expand(data, "zstd", storage.path)[0] if self._is_packed(data) else data

    def message(self, index: int) -> Message:
        """A message of one of ROS's standard types."""
        return self.parse(self.data(index), index)

    def parse(self, data: bytes, index: int) -> Message:
        """The message of that index, from its bytes."""
        store = typestore(self.serialisation)
        parse = store.deserialize_ros1 if self.serialisation == "ros1" else store.deserialize_cdr
        try:
            return parse(data, self.type)
        except (SerdeError, struct.error, AssertionError, LookupError, ValueError) as error:
            raise InputError(
                f"Message {index + 1} on {self.name} is damaged or is no {self.type}: restore "
                "the bag."
            ) from error

    def append(self, file: int, entry: Entry) -> None:
        """Take note of a message that the scan of a file found."""
        self._received_ns.append(entry.received_ns % 2**63)
        self._places.extend((file, *entry.place))
        head = self.data(len(self) - 1) if self._is_packed(entry.head) else entry.head
        # Four bytes come first: ROS 1's sequence number, or CDR's mark of its byte order.
        order = ">" if self.serialisation == "cdr" and head[1:2] == b"\0" else "<"
        seconds, nanoseconds = struct.unpack(f"{order}iI", head[4:12].ljust(8, b"\0"))
        self._stamps_s.append(seconds + nanoseconds / 1e9)

    def _is_packed(self, data: bytes) -> bool:
        return self.serialisation == "cdr" and data.startswith(ZSTD_MAGIC)


class Bag:
    """The topics that have messages, by name, and the `kind` of bag in words."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.depth_scales: dict[str, float] = {}  # by topic, where the bag states them
        self._storages: list[Storage] = []
        if sum(file.stat().st_size for file in files) > _NOTICEABLE_BYTES:
            _log.info("Looking through %s for its messages.", path)
        cut = [file.name for file in files if not self._add(file)]
        if not self._storages:
            raise InputError(f"{path} is no ROS bag, or is cut off at its start: restore it.")
        self.kind = next(_KINDS[kind] for kind in _KINDS if isinstance(self._storages[0], kind))
        if cut:
            _log.warning("%s is cut off or damaged: its whole messages are used.", ", ".join(cut))
        elif path.is_dir() and not isinstance(self._storages[0], Ros1Storage):
            _check_metadata(path, files)

    def of_type(self, *types: str) -> list[Topic]:
        """The topics of these types, sorted by name."""
        return [topic for _, topic in sorted(self.topics.items()) if topic.type in types]

    def in_order(self, names: Iterable[str]) -> Iterator[tuple[int, str, int]]:
        """When each message of these topics was received, in ns, its topic and its index."""

        def listed(name: str) -> Iterator[tuple[int, str, int]]:
            received_ns = self.topics[name].received_ns
            return ((int(received_ns[i]), name, int(i)) for i in received_ns.argsort(kind="stable"))

        return heapq.merge(*map(listed, names))

    def _add(self, file: Path) -> bool:
        """Scan a file, and tell whether it is whole."""
        is_whole, unpacked = True, None
        if _magic(file).startswith(ZSTD_MAGIC):
            unpacked = tempfile.NamedTemporaryFile(prefix="elasticfusion-")  # noqa: SIM115
            try:
                is_whole, file = expand_file(file, Path(unpacked.name)), Path(unpacked.name)
            except OSError as error:
                raise InputError(
                    f"Cannot unpack {file} ({error.strerror}): set TMPDIR to a folder with room."
                ) from error
        kind = next((kind for kind in _KINDS if _magic(file).startswith(kind.MAGIC)), None)
        if kind is None:
            return False
        storage = kind(file)
        storage.keep = unpacked
        self._storages.append(storage)
        for entry in storage.scan():
            name = entry.channel.topic
            if name not in self.topics:
                self.topics[name] = Topic(entry.channel, self._storages)
            if self.topics[name].type == entry.channel.type:
                self.topics[name].append(len(self._storages) - 1, entry)
        return is_whole and storage.is_whole


def open_bag(path: str | Path) -> Bag:
    """Open a bag's folder or one file. A bag that is cut off gives a warning and what is whole."""
    path = Path(path).expanduser()
    try:
        files = bag_files(path) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no .mcap, .db3 or .bag file: give a bag's path.")
        bag = Bag(path, files)
    except (OSError, sqlite3.Error) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path} ({reason}): check the path.") from error
    if "/file_version" in bag.topics:
        from elasticfusion_ros.io.sources.bags import realsense  # which builds on this module

        realsense.convert(bag)
    return bag


@cache
def typestore(serialisation: str = "cdr") -> Typestore:
    """The standard message types. Those of cameras, TF and IMUs are alike in all distributions."""
    if serialisation != "ros1":
        return get_typestore(Stores.ROS2_HUMBLE)
    store = get_typestore(Stores.ROS1_NOETIC)
    for name in set(TF_TYPES) - set(store.fielddefs):
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", name))
    return store


def _magic(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(16)


def _check_metadata(folder: Path, files: list[Path]) -> None:
    """Warn if metadata.yaml, which rosbag2 writes last, or a file that it lists is missing."""
    metadata = child(folder, "metadata.yaml")
    if metadata is None:
        _log.warning("%s has no metadata.yaml, so it may be cut off: its files are used.", folder)
        return
    text = read_text(metadata)
    present = {file.name.removesuffix(".zstd") for file in files}
    listed = re.findall(r"""([^/\n:"']+\.(?:mcap|db3))""", text)
    if missing := {name.lstrip("- ") for name in listed} - present:
        _log.warning("%s lacks %s: its other files are used.", folder, ", ".join(sorted(missing)))
