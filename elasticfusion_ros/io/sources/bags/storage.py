"""What the three kinds of bag file have in common."""

import io
import struct
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.bags.compression import check_block, expand

HEAD_BYTES = 16  # enough for a header's stamp
UNCHUNKED = -1
_CACHED_CHUNKS = 4  # a frame's two images may lie in neighbouring chunks


class Channel(NamedTuple):
    """A topic, its type as ROS 2 spells it, and its serialisation: `cdr` or `ros1`."""

    topic: str
    type: str
    serialisation: str

    @staticmethod
    def of(topic: str, type_name: str, serialisation: str) -> "Channel":
        """From the names in a file, which may be ROS 1's."""
        parts = type_name.split("/")
        return Channel("/" + topic.lstrip("/"), f"{parts[0]}/msg/{parts[-1]}", serialisation)


class Place(NamedTuple):
    """Where a message lies, in terms that only its storage understands."""

    block: int
    offset: int
    size: int


class Entry(NamedTuple):
    """A message that is whole, with its first bytes."""

    channel: Channel
    received_ns: int
    place: Place
    head: bytes


class Storage(ABC):
    """One file of a bag. After a scan, `is_whole` tells whether it ended properly."""

    MAGIC: bytes

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_whole = True
        self.keep: object = None  # a temporary file that lives as long as this does

    @abstractmethod
    def scan(self) -> Iterator[Entry]:
        """Every whole message."""

    @abstractmethod
    def counts(self) -> "Counter[Channel] | None":
        """How many messages each channel has, by the file's own index. None if that is damaged."""

    @abstractmethod
    def read(self, place: Place) -> bytes:
        """A message's bytes. Any thread may call this."""


class BrokenRecordError(Exception):
    """A record that runs past the end, or makes no sense."""


class Records:
    """A file, or the inside of a compressed chunk, that is read without passing its end."""

    def __init__(self, stream: BinaryIO, block: int = UNCHUNKED) -> None:
        self.stream = stream
        self.block = block
        self._end = stream.seek(0, io.SEEK_END)
        stream.seek(0)

    @property
    def left(self) -> int:
        """How many bytes follow."""
        return self._end - self.stream.tell()

    def go_to(self, offset: int) -> None:
        """Go on from a place that an index names. A negative one counts from the end."""
        if abs(offset) > self._end:
            raise BrokenRecordError
        self.stream.seek(offset, io.SEEK_END if offset < 0 else io.SEEK_SET)

    def take(self, size: int) -> bytes:
        """The next bytes, which are a small field."""
        if not 0 <= size <= min(self.left, 1 << 24):
            raise BrokenRecordError
        return self.stream.read(size)

    def number(self, size: int) -> int:
        """The next little-endian unsigned integer."""
        return int.from_bytes(self.take(size), "little")

    def text(self) -> str:
        """The next string, after its 32-bit length."""
        return self.take(self.number(4)).decode(errors="replace")

    def skip(self, size: int) -> Place:
        """Pass the next bytes, and tell where they are."""
        if not 0 <= size <= self.left:
            raise BrokenRecordError
        return Place(self.block, self.stream.seek(size, io.SEEK_CUR) - size, size)

    def entry(self, channel: Channel, received_ns: int, size: int) -> Entry:
        """Pass the next bytes, which are a message."""
        head = self.take(min(size, HEAD_BYTES))
        self.stream.seek(-len(head), io.SEEK_CUR)
        return Entry(channel, received_ns, self.skip(size), head)


class ChunkedStorage(Storage):
    """A run of records, some of which are compressed runs of records: ROS 1 and MCAP files."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._channels: dict[int, Channel] = {}
        self._chunks: list[tuple[Place, str, int]] = []
        self._expanded = lru_cache(_CACHED_CHUNKS)(self._expand)
        self._ended = False

    @abstractmethod
    def _next_record(self, records: Records) -> Iterator[Entry]:
        """Pass one record, giving its messages. The one that marks a proper end sets `_ended`."""

    @abstractmethod
    def _read_counts(self, records: Records) -> Iterator[tuple[int, int]]:
        """From the index: the number of a channel, and that of some of its messages."""

    def counts(self) -> "Counter[Channel] | None":
        twin, counts = (
            type(self)(self.path),
            Counter[Channel](),
        )  # so that no damage misleads a scan
        try:
            with self.path.open("rb") as file:
                for number, count in twin._read_counts(Records(file)):
                    counts[twin._channels[number]] += count
        except (BrokenRecordError, InputError, KeyError, ValueError, struct.error):
            return None
        return counts or None

    def scan(self) -> Iterator[Entry]:
        with self.path.open("rb") as file:
            records = Records(file)
            file.seek(len(self.MAGIC))
            yield from self._walk(records)
        self.is_whole &= self._ended

    def read(self, place: Place) -> bytes:
        if place.block != UNCHUNKED:
            return self._expanded(place.block)[place.offset : place.offset + place.size]
        check_block(place.size, self.path)
        with self.path.open("rb") as file:
            file.seek(place.offset)
            return file.read(place.size)

    def _walk(self, records: Records) -> Iterator[Entry]:
        try:
            while records.left > 0 and not self._ended:
                yield from self._next_record(records)
        except (BrokenRecordError, KeyError):
            self.is_whole = False

    def _walk_chunk(
        self, records: Records, size: int, compression: str, expanded_size: int
    ) -> Iterator[Entry]:
        """The messages in the compressed bytes that come next, which may be cut short."""
        if records.block != UNCHUNKED:
            raise BrokenRecordError
        check_block(expanded_size, self.path)
        self._chunks.append((records.skip(min(size, records.left)), compression, expanded_size))
        block = len(self._chunks) - 1
        return self._walk(Records(io.BytesIO(self._expanded(block)), block))

    def _expand(self, block: int) -> bytes:
        place, compression, size = self._chunks[block]
        data, is_whole = expand(self.read(place), compression, self.path, size)
        self.is_whole &= is_whole
        return data
