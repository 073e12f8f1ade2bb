"""rosbag2's SQLite files."""

import sqlite3
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from elasticfusion_ros.io.sources.bags.sqlite_pages import SqlitePages
from elasticfusion_ros.io.sources.bags.storage import HEAD_BYTES, Channel, Entry, Place, Storage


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

    def scan(self) -> Iterator[Entry]:
        pages, last_row = SqlitePages(self.path), -1
        if not pages.is_cut:
            try:
                for entry in self._query_entries():
                    last_row = entry.place.offset
                    yield entry
                return
            except sqlite3.DatabaseError:
                pass
        self._pages, self.is_whole = pages, False
        yield from pages.entries(after_row=last_row)

    def read(self, place: Place) -> bytes:
        if place.block and self._pages:
            return self._pages.read(place)
        with self._lock:
            query = self._database.execute("SELECT data FROM messages WHERE id = ?", [place.offset])
            return bytes(query.fetchone()[0])

    def _query_entries(self) -> Iterator[Entry]:
        topics = self._database.execute("SELECT id, name, type, serialization_format FROM topics")
        channels = {number: Channel.of(*names) for number, *names in topics}
        for row, topic, received_ns, size, head in self._database.execute(
            "SELECT id, topic_id, timestamp, length(data), substr(data, 1, ?) FROM messages "
            "ORDER BY id",
            [HEAD_BYTES],
        ):
            if topic in channels:
                yield Entry(channels[topic], received_ns, Place(0, row, size), head or b"")
