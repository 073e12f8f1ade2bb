"""MCAP files, by the specification at mcap.dev/spec."""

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
_MESSAGE_FIELDS_BYTES = 22


class McapStorage(ChunkedStorage):
    """Each record is an opcode, a 64-bit length and its fields."""

    MAGIC = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._types: dict[int, str] = {}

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
