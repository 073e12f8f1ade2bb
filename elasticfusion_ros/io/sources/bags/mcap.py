"""MCAP files, by the specification at mcap.dev/spec."""

import struct
from collections.abc import Iterator
from pathlib import Path

from elasticfusion_ros.io.sources.bags.storage import (
    BrokenRecordError,
    Channel,
    ChunkedStorage,
    Entry,
    Records,
)

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6
_STATISTICS = 11
_MESSAGE_FIELDS_BYTES, _TOTALS_BYTES = 22, 42
_END = struct.Struct("<B8xQQ4x8s")  # the footer, and the magic
_GROUP = struct.Struct("<9xBQQ")  # where the summary has its records of one opcode


class McapStorage(ChunkedStorage):
    """Each record is an opcode, a 64-bit length and its fields."""

    MAGIC = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._types: dict[int, str] = {}

    def _read_counts(self, records: Records) -> Iterator[tuple[int, int]]:
        records.go_to(-_END.size)
        end = records.stream.tell()
        opcode, summary, groups, magic = _END.unpack(records.take(_END.size))
        if (opcode, magic) != (_FOOTER, self.MAGIC) or not summary:
            raise BrokenRecordError
        spans = [(summary, end - summary)]
        if groups:  # most of a summary lists the chunks
            records.go_to(groups)
            listed = sorted(_GROUP.iter_unpack(records.take(end - groups)))
            spans = [each[1:] for each in listed if each[0] in (_SCHEMA, _CHANNEL, _STATISTICS)]
        counts = b""
        for start, size in spans:
            records.go_to(start)
            while (at := records.stream.tell()) < start + size:
                opcode, length = records.number(1), records.number(8)
                if opcode == _STATISTICS:
                    records.skip(_TOTALS_BYTES)
                    counts = records.take(records.number(4))
                elif opcode in (_SCHEMA, _CHANNEL):
                    records.go_to(at)
                    list(self._next_record(records))
                records.go_to(at + 9 + length)
        return struct.iter_unpack("<HQ", counts)

    def _next_record(self, records: Records) -> Iterator[Entry]:
        opcode, size = records.number(1), records.number(8)
        left_after = records.left - size
        if opcode == 0:  # the zeros that a power cut leaves
            raise BrokenRecordError
        if opcode == _SCHEMA:
            schema = records.number(2)
            self._types[schema] = records.text()
        elif opcode == _CHANNEL:
            channel, type_name = records.number(2), self._types.get(records.number(2), "")
            self._channels[channel] = Channel.of(records.text(), type_name, records.text())
        elif opcode == _MESSAGE:
            channel, _, received_ns, _ = (records.number(width) for width in (2, 4, 8, 8))
            size -= _MESSAGE_FIELDS_BYTES
            yield records.entry(self._channels[channel], received_ns, size)
        elif opcode == _CHUNK:
            _, _, expanded_size, _ = (records.number(width) for width in (8, 8, 8, 4))
            compression, packed_size = records.text(), records.number(8)
            if not compression:  # its records follow like any others
                return
            yield from self._walk_chunk(records, packed_size, compression, expanded_size)
        records.skip(records.left - left_after)
        self._ended = opcode == _FOOTER
