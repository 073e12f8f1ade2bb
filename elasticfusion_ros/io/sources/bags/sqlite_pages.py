"""The rows that remain in a cut-off SQLite file, by sqlite.org/fileformat2.html.

SQLite refuses such a file, and the pages that lead to the early rows may lie in the lost part.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from elasticfusion_ros.io.sources.bags.compression import check_block
from elasticfusion_ros.io.sources.bags.storage import HEAD_BYTES, Channel, Entry, Place

_TABLE_LEAF = b"\x0d"
_INTEGER_BYTES = {0: 0, 1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8, 8: 0, 9: 0}
_Row = list[int | str | bytes]


class SqlitePages:
    """Finds the rows of `topics` and `messages` by their shape. A Place is a page and a cell."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            header = file.read(100).ljust(100, b"\0")
        page_bytes, reserved, stated_pages = struct.unpack_from(">H2xB7xI", header, 16)
        self._page_bytes: int = page_bytes if page_bytes >= 512 else 65536  # stored as 1
        self._usable_bytes: int = self._page_bytes - reserved
        self._pages = path.stat().st_size // self._page_bytes
        self.is_cut: bool = self._pages < stated_pages

    def entries(self, after_row: int) -> Iterator[Entry]:
        """The whole messages whose row number is above `after_row`."""
        channels, messages = {}, {}
        with self._path.open("rb") as file:
            for page, cell in self._cells(file):
                try:
                    number, row = self._row(file, page, cell)
                except (IndexError, KeyError):  # part of it is lost
                    continue
                match row:
                    case [_, str(topic), str(type_name), "cdr", *_]:
                        channels[number] = Channel.of(topic, type_name, "cdr")
                    case [_, int(owner), int(received_ns), bytes(data)] if number > after_row:
                        place = Place(page, cell, len(data))
                        messages[number] = owner, received_ns, place, data[:HEAD_BYTES]
        for _, (owner, *rest) in sorted(messages.items()):
            if owner in channels:
                yield Entry(channels[owner], *rest)  # type: ignore[arg-type]

    def read(self, place: Place) -> bytes:
        """The message that `entries` found there."""
        with self._path.open("rb") as file:
            data = self._row(file, place.block, place.offset)[1][-1]
        assert isinstance(data, bytes)
        return data

    def _page(self, file: BinaryIO, number: int) -> bytes:
        if not 0 < number <= self._pages:
            raise IndexError(number)
        file.seek((number - 1) * self._page_bytes)
        return file.read(self._usable_bytes)

    def _cells(self, file: BinaryIO) -> Iterator[tuple[int, int]]:
        for number in range(2, self._pages + 1):
            page = self._page(file, number)
            count = int.from_bytes(page[3:5], "big")
            if page.startswith(_TABLE_LEAF) and 8 + 2 * count <= len(page):
                yield from ((number, cell) for cell in struct.unpack_from(f">{count}H", page, 8))

    def _row(self, file: BinaryIO, number: int, cell: int) -> tuple[int, _Row]:
        """Section 1.6: a cell holds the start of its row, and a chain of pages the rest."""
        page, usable = self._page(file, number), self._usable_bytes
        size, at = _varint(page, cell)
        row_number, at = _varint(page, at)
        if size > self._pages * usable:  # or a chain that is a ring would be followed for long
            raise IndexError(size)
        check_block(size, self._path)
        max_local, min_local = usable - 35, (usable - 12) * 32 // 255 - 23
        local = size if size <= max_local else min_local + (size - min_local) % (usable - 4)
        local = local if local <= max_local else min_local
        payload, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
        while len(payload) < size:
            page = self._page(file, int.from_bytes(link, "big"))
            link = page[:4]
            payload += page[4:]
        return row_number, _columns(bytes(payload[:size]))


def _columns(record: bytes) -> _Row:
    """Section 2.1: a header of column types, then the values."""
    header_end, at = _varint(record, 0)
    start = header_end
    row: _Row = []
    while at < header_end:
        kind, at = _varint(record, at)
        size = (kind - 12) // 2 if kind >= 12 else _INTEGER_BYTES[kind]
        value, start = record[start : start + size], start + size
        if kind >= 12:
            row.append(value.decode(errors="replace") if kind % 2 else value)
        else:
            row.append(1 if kind == 9 else int.from_bytes(value, "big", signed=True))
    return row


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9
