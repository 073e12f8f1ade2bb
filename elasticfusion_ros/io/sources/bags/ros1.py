"""ROS 1 bag files, format 2.0."""

import io
import struct
from collections.abc import Iterator

import numpy as np

from elasticfusion_ros.io.sources.bags.compression import check_block
from elasticfusion_ros.io.sources.bags.storage import (
    BrokenRecordError,
    Channel,
    ChunkedStorage,
    Entry,
    Records,
)

_MESSAGE, _BAG_HEADER, _CHUNK, _CHUNK_INFO, _CONNECTION = 2, 3, 5, 6, 7
_LENGTH = struct.Struct("<I")


class Ros1Storage(ChunkedStorage):
    """Each record is a block of `name=value` fields and a block of data, each after its length."""

    MAGIC = b"#ROSBAG V2.0\n"
    _index_entries_due = 0

    def _read_counts(self, records: Records) -> Iterator[tuple[int, int]]:
        records.go_to(len(self.MAGIC))
        fields = _fields(records.take(records.number(4)))
        if not (index := _number(fields["index_pos"])):  # the recorder has not closed it
            raise BrokenRecordError
        records.go_to(index)
        for _ in range(_number(fields["conn_count"])):
            list(self._next_record(records))
        # A record for each chunk follows. There may be 100,000, so their fields are passed over.
        check_block(records.left, self.path)
        rest, at, lists = records.stream.read(), 0, []
        for _ in range(_number(fields["chunk_count"])):
            start = at + 8 + _LENGTH.unpack_from(rest, at)[0]
            at = start + _LENGTH.unpack_from(rest, start - 4)[0]
            lists.append(rest[start:at])
        numbers, counts = np.frombuffer(b"".join(lists), "<u4").reshape(-1, 2).T
        return ((number, int(counts[numbers == number].sum())) for number in self._channels)

    def _next_record(self, records: Records) -> Iterator[Entry]:
        fields = _fields(records.take(records.number(4)))
        operation, size = _number(fields["op"]), records.number(4)
        if operation == _MESSAGE:
            received_ns = _number(fields["time"][:4]) * 10**9 + _number(fields["time"][4:])
            yield records.entry(self._channels[_number(fields["conn"])], received_ns, size)
        elif operation == _CONNECTION:
            topic, type_name = fields["topic"], _fields(records.take(size))["type"]
            names = (name.decode(errors="replace") for name in (topic, type_name, b"ros1"))
            self._channels[_number(fields["conn"])] = Channel.of(*names)
        elif operation == _CHUNK:
            compression = fields["compression"].decode(errors="replace")
            if compression != "none":  # else its records follow like any others
                # The chunk that a recorder was writing when it died still has a length of zero.
                size = size or records.left
                yield from self._walk_chunk(records, size, compression, _number(fields["size"]))
        else:
            records.skip(size)
            if operation == _BAG_HEADER:
                self._index_entries_due = _number(fields["chunk_count"])
            elif operation == _CHUNK_INFO:
                self._index_entries_due -= 1
                self._ended = self._index_entries_due == 0


def _fields(block: bytes) -> dict[str, bytes]:
    records, fields = Records(io.BytesIO(block)), {}
    while records.left:
        name, _, value = records.take(records.number(4)).partition(b"=")
        fields[name.decode(errors="replace")] = value
    return fields


def _number(field: bytes) -> int:
    return int.from_bytes(field, "little")
