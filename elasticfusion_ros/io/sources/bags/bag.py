"""A bag of any kind as topics whose messages can be read in any order."""

import heapq
import logging
import math
import sqlite3
import struct
import tempfile
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
from elasticfusion_ros.io.sources.bags.contents import (
    KINDS,
    check_metadata,
    kind_of,
    listed_counts,
    magic,
)
from elasticfusion_ros.io.sources.bags.ros1 import Ros1Storage
from elasticfusion_ros.io.sources.bags.storage import Channel, Entry, Place, Storage
from elasticfusion_ros.io.sources.files import bag_files

TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

_log = logging.getLogger(__name__)
_NOTICEABLE_BYTES = 500 << 20
_OPENING_MESSAGES, _OPENING_BYTES = 4000, 100 << 20  # either is a few seconds of a robot
_STEP_MESSAGES = 16
_OF_THE_SDK = "/file_version"  # a topic of RealSense's own bags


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
        return self.received_from(0)

    def received_from(self, first: int) -> NDArray[np.int64]:
        """The same, without those before this index."""
        return np.array(self._received_ns[first:], np.int64)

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
    """The topics that have messages, by name, and the `kind` of bag in words.

    Attributes:
        listed: The count of each channel's messages, if the bag is opened in part and has an index.
        seen, is_scanned: How many messages the topics hold so far, and whether that is all.
    """

    def __init__(self, path: Path, files: list[Path], in_part: bool) -> None:
        self.path, self.kind = path, ""
        self.topics: dict[str, Topic] = {}
        self.depth_scales: dict[str, float] = {}  # by topic, where the bag states them
        self.listed = listed_counts(path, files) if in_part else Counter[Channel]()
        self.seen, self.is_scanned = 0, False
        self._storages: list[Storage] = []
        self._sizes = self._scan(files)
        self._is_large = sum(file.stat().st_size for file in files) > _NOTICEABLE_BYTES
        is_listed = self.listed and not any(each.topic == _OF_THE_SDK for each in self.listed)
        if is_listed:
            self.scan(_OPENING_MESSAGES, _OPENING_BYTES)
        else:
            self.scan()

    def scan(self, messages: float = math.inf, more_bytes: float = math.inf) -> None:
        """Go on until so many messages are `seen`, so many bytes are passed, or the bag ends."""
        if messages == math.inf and self._is_large and not self.is_scanned:
            _log.info("Looking through %s for its messages.", self.path)
        with _explaining(self.path):
            while not self.is_scanned and self.seen < messages and more_bytes > 0:
                if (size := next(self._sizes, None)) is None and not self.is_scanned:
                    raise InputError(f"The reading of {self.path} was broken off: open it again.")
                more_bytes -= size or 0

    def settled_ns(self, *types: str) -> float:
        """The recorder's time until which the topics of these types have all their messages."""
        ends_ns = [math.inf]
        for (name, kind, _), count in self.listed.items():
            if kind in types and len(self.topics.get(name, ())) < count:
                ends_ns.append(self.topics[name].received_ns[-1] if name in self.topics else 0)
        return min(ends_ns)

    def of_type(self, *types: str) -> list[Topic]:
        """The topics of these types, sorted by name."""
        return [topic for _, topic in sorted(self.topics.items()) if topic.type in types]

    def reach(self, is_wanted: Callable[[Channel], bool]) -> None:
        """Scan as far as the first message of each such channel."""
        wanted = {each.topic for each in +self.listed if is_wanted(each)}
        while not self.is_scanned and wanted - self.topics.keys():
            self.scan(self.seen + _STEP_MESSAGES)

    def in_order(self, names: Iterable[str]) -> Iterator[tuple[int, str, int]]:
        """When each message of these topics was received, in ns, its topic and its index.

        A bag that is open in part is scanned only as far as each topic's next message.
        """
        given = dict.fromkeys(names, 0)

        def messages(name: str) -> Iterator[tuple[int, str, int]]:
            topic = self.topics[name]
            listed = sum(count for each, count in self.listed.items() if each.topic == name)
            while (first := given[name]) < len(topic) or (first < listed and not self.is_scanned):
                if first == len(topic):
                    self.scan(self.seen + _STEP_MESSAGES)
                received_ns, given[name] = topic.received_from(first), len(topic)
                for i in received_ns.argsort(kind="stable"):
                    yield int(received_ns[i]), name, first + int(i)

        yield from heapq.merge(*map(messages, given))
        self.scan()  # an index may list too few
        yield from heapq.merge(*map(messages, given))

    def _scan(self, files: list[Path]) -> Iterator[int]:
        """Take note of each message, and give its size."""
        cut = []
        for file in files:
            if storage := self._add(file):
                for entry in storage.scan():
                    name = entry.channel.topic
                    if name not in self.topics:
                        self.topics[name] = Topic(entry.channel, self._storages)
                    if self.topics[name].type == entry.channel.type:
                        self.topics[name].append(len(self._storages) - 1, entry)
                    self.seen += 1
                    yield entry.place.size
            if not (storage and storage.is_whole):
                cut.append(file.name)
        if not self._storages:
            raise InputError(f"{self.path} is no ROS bag, or is cut off at its start: restore it.")
        if cut:
            _log.warning("%s is cut off or damaged: its whole messages are used.", ", ".join(cut))
        elif self.path.is_dir() and not isinstance(self._storages[0], Ros1Storage):
            check_metadata(self.path, files)
        self.is_scanned = True

    def _add(self, file: Path) -> Storage | None:
        is_whole, unpacked = True, None
        if magic(file).startswith(ZSTD_MAGIC):
            unpacked = tempfile.NamedTemporaryFile(prefix="elasticfusion-")  # noqa: SIM115
            try:
                is_whole, file = expand_file(file, Path(unpacked.name)), Path(unpacked.name)
            except OSError as error:
                raise InputError(
                    f"Cannot unpack {file} ({error.strerror}): set TMPDIR to a folder with room."
                ) from error
        if (kind := kind_of(file)) is None:
            return None
        storage = kind(file)
        storage.keep, storage.is_whole = unpacked, is_whole
        self.kind = self.kind or KINDS[kind]
        self._storages.append(storage)
        return storage


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path} ({reason}): check the path.") from error


def open_bag(path: str | Path, *, in_part: bool = False) -> Bag:
    """Open a bag's folder or one file. A bag that is cut off gives a warning and what is whole.

    With `in_part`, only the beginning of a bag that has an index is scanned.
    """
    path = Path(path).expanduser()
    with _explaining(path):
        files = bag_files(path) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no .mcap, .db3 or .bag file: give a bag's path.")
        bag = Bag(path, files, in_part)
    if _OF_THE_SDK in bag.topics:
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
