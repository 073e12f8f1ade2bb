"""rosbag2's SQLite files."""

import sqlite3
import sys
import threading
import weakref
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from elasticfusion_ros.io.sources.bags.compression import check_block
from elasticfusion_ros.io.sources.bags.sqlite_pages import SqlitePages
from elasticfusion_ros.io.sources.bags.storage import HEAD_BYTES, Channel, Entry, Place, Storage

# Damage may also ask SQLite for a huge buffer, or be quoted in its message.
_DAMAGE = sqlite3.DatabaseError, MemoryError, UnicodeDecodeError


class SqliteStorage(Storage):
    """Read through SQLite; a file that SQLite finds malformed is read page by page."""

    MAGIC = b"SQLite format 3\0"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # A recorder that died may have left its last messages in the write-ahead log.
        log = path.with_name(f"{path.name}-wal")
        mode = "mode=ro" if log.is_file() and log.stat().st_size else "immutable=1"
        address = f"{path.resolve().as_uri()}?{mode}"
        self._database = sqlite3.connect(address, uri=True, check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._lock = threading.Lock()
        self._pages: SqlitePages | None = None

    def counts(self) -> "Counter[Channel] | None":
        if SqlitePages(self.path).is_cut:
            return None
        counts = Counter[Channel]()
        try:
            channels = self._query_channels()
            for topic, count in self._database.execute(
                "SELECT topic_id, count(*) FROM messages GROUP BY 1"
            ):
                counts[channels[topic]] += count
        except (*_DAMAGE, KeyError):
            return None
        return counts

    def scan(self) -> Iterator[Entry]:
        pages, last_row = SqlitePages(self.path), -1
        if not pages.is_cut:
            try:
                for entry in self._query_entries():
                    last_row = entry.place.offset
                    yield entry
                return
            except _DAMAGE:
                pass
        self._pages, self.is_whole = pages, False
        yield from pages.entries(after_row=last_row)

    def read(self, place: Place) -> bytes:
        if place.block and self._pages:
            return self._pages.read(place)
        check_block(place.size, self.path)
        with self._lock:
            return self._data(place.offset, place.size)

    def _query_channels(self) -> dict[int, Channel]:
        topics = self._database.execute("SELECT id, name, type, serialization_format FROM topics")
        return {number: Channel.of(*map(str, names)) for number, *names in topics}

    def _query_entries(self) -> Iterator[Entry]:
        channels = self._query_channels()
        # SQLite loads all of a value to give a part, so a large one's head is fetched apart.
        for row, topic, received_ns, size, head in self._database.execute(
            "SELECT rowid, topic_id, timestamp, length(data), "
            "CASE WHEN length(data) < 4096 THEN substr(data, 1, ?) END FROM messages ORDER BY 1",
            [HEAD_BYTES],
        ):
            is_sound = all(isinstance(each, int) for each in (row, received_ns, size))
            if not is_sound or not isinstance(head, bytes | None):
                raise sqlite3.DatabaseError("a message's row is malformed")
            if topic in channels:
                head = self._data(row, HEAD_BYTES) if head is None else head
                yield Entry(channels[topic], received_ns, Place(0, row, size), head)

    def _data(self, row: int, size: int) -> bytes:
        if sys.version_info >= (3, 11):
            with self._database.blobopen("messages", "data", row, readonly=True) as blob:
                return blob.read(size)
        query = "SELECT substr(CAST(data AS BLOB), 1, ?) FROM messages WHERE rowid = ?"
        if (found := self._database.execute(query, [size, row]).fetchone()) is None:
            raise sqlite3.DatabaseError("a message's row is lost")
        return bytes(found[0] or b"")
