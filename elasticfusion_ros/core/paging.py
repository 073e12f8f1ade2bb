"""A map's bytes, in memory up to a budget and on disk beyond it."""

import contextlib
import errno
import itertools
import logging
import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections import OrderedDict, defaultdict, deque
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes1
from elasticfusion_ros.errors import ConfigError, InputError

_log = logging.getLogger(__name__)
_LASTING_FOLDER = "/var/tmp"  # /tmp is often held in memory
_ROOM_TO_SAVE = 1.5  # times the size of all pages: the results may go to the same disk


class PageFile:
    """An open file that several threads use. It closes with the last page that lies in it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()
        weakref.finalize(self, file.close)

    def read(self, offset: int, size: int) -> Bytes1:
        """`InputError` if the disk fails, or the file has been cut."""
        data = np.empty(size, np.uint8)
        try:
            with self._lock:
                self._file.seek(offset)
                if self._file.readinto(data.data) != size:  # type: ignore[attr-defined]
                    raise OSError(errno.EIO, "its file is cut short")
        except OSError as error:
            raise InputError(
                f"A part of the map cannot be read back from the disk ({error.strerror}): check "
                "the disk, and go on from the last saved map."
            ) from error
        return data

    def write(self, offset: int, data: Bytes1) -> None:
        """The file must be unbuffered, so that an `OSError` concerns these bytes alone."""
        with self._lock:
            self._file.seek(offset)
            rest = data.data
            while len(rest):
                rest = rest[self._file.write(rest) :]

    def mapped(self, size: int) -> mmap.mmap:
        """Its first bytes. Their room is taken now: a later write that found none would kill."""
        if not hasattr(os, "posix_fallocate"):
            raise OSError(errno.ENOTSUP, "this system cannot reserve room in a file")
        os.posix_fallocate(self._file.fileno(), 0, size)
        mapping = mmap.mmap(self._file.fileno(), size)
        mapping.madvise(mmap.MADV_RANDOM)
        return mapping


class Page:
    """Bytes that never change. They stay where they are until a `Pager` keeps them.

    Pages are equal if their bytes are. Dropping the last reference frees memory and disk.
    """

    __slots__ = ("_place", "_size")

    def __init__(self, data: bytes | NDArray[Any] = b"") -> None:
        """It takes over an array that owns its memory, and copies anything else."""
        array = np.frombuffer(data, np.uint8) if isinstance(data, bytes) else data
        owned = np.require(array, requirements=("C", "O", "W")).reshape(-1).view(np.uint8)
        self._place: Bytes1 | tuple[Pager | PageFile, int] = owned
        self._size = len(owned)

    @classmethod
    def in_file(cls, file: PageFile, offset: int, size: int) -> "Page":
        """One that is read when it is needed."""
        page = cls()
        page._place, page._size = (file, offset), size
        return page

    def read(self, once: bool = False) -> Bytes1:
        """Never write to them. What is read `once`, as for an export, displaces no other page."""
        if not isinstance(place := self._place, tuple):
            return place
        holder, key = place
        if isinstance(holder, PageFile):
            return holder.read(key, self._size)
        return holder._read(key, self._size, once)

    def __len__(self) -> int:
        return self._size

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Page) and len(other) == len(self)
        return is_alike and np.array_equal(self.read(True), other.read(True))  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[type, tuple[Bytes1]]:
        return Page, (self.read(once=True),)

    def __del__(self) -> None:
        place = getattr(self, "_place", None)
        if isinstance(place, tuple) and isinstance(place[0], Pager):
            place[0]._drop(place[1], self._size)


class Pager:
    """Moves the least recently used pages to a file. Any thread may use it.

    The file has no name, so it vanishes with the process, however that ends. If it takes no more,
    pages stay in memory, and one warning says so.
    """

    def __init__(self, budget_bytes: float = math.inf, folder: str = "") -> None:
        self.budget_bytes = budget_bytes
        self.folder = Path(os.path.expanduser(folder or _usual_folder()))
        self.reserved_bytes = 0  # of the budget, for what a model holds outside pages
        self.problem: str | None = None  # why pages last stayed in memory
        self._lock, self._keys = threading.Lock(), itertools.count()
        self._resident: OrderedDict[int, Bytes1] = OrderedDict()  # least recently used first
        self._offsets: dict[int, int] = {}
        self._gaps: defaultdict[int, list[int]] = defaultdict(list)  # their offsets, by size
        self._dropped: deque[tuple[int, int]] = deque()
        self._file: PageFile | None = None
        self._total_bytes = self._resident_bytes = self._file_bytes = 0
        self._writes = self._reads = 0

    def keep(self, data: bytes | NDArray[Any] | Page) -> Page:
        """Put a new page under the budget, or the given one, unless a pager has it already."""
        page = data if isinstance(data, Page) else Page(data)
        if isinstance(page._place, tuple) and isinstance(page._place[0], Pager):
            return page
        content = page.read()
        with self._lock:
            self._total_bytes += len(page)
            self._admit(key := next(self._keys), content)
            page._place = self, key
        return page

    def shed(self, page: Page, quietly: bool = False) -> bool:
        """Have a kept page on disk alone. False if the disk takes no more."""
        assert isinstance(page._place, tuple) and isinstance(page._place[0], Pager)
        pager, key = page._place[0], page._place[1]
        with pager._lock:
            return key not in pager._resident or pager._evict(key, quietly)

    def mapped(self, size: int, file: PageFile | None) -> tuple[PageFile, mmap.mmap] | None:
        """For bytes that change: a new file, or this one grown. None if the disk takes no more."""
        try:
            self._check_room((1 + _ROOM_TO_SAVE) * size)
            file = file or self._new_file()
            return file, file.mapped(size)
        except (OSError, ValueError) as error:
            with self._lock:
                self._complain(getattr(error, "strerror", error))
            return None

    def check_folder(self) -> None:
        """`ConfigError` unless its file can be made."""
        try:
            tempfile.TemporaryFile(dir=self.folder).close()
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"The map cannot be paged to {self.folder} ({getattr(error, 'strerror', error)}): "
                "set volume.swap_folder to a writable folder."
            ) from error

    def warn_of_folder(self) -> None:
        """The same as a warning, long before the map outgrows its memory."""
        try:
            self.check_folder()
        except ConfigError as error:
            _log.warning("%s Meanwhile all of it stays in memory.", error)

    def report(self) -> dict[str, Any]:
        """The key `paging` of `report.json`."""
        with self._lock:
            self._release_dropped()
            return {
                "pages_mb": round(self._total_bytes / 1e6, 1),
                "memory_mb": round(self._resident_bytes / 1e6, 1),
                "file_mb": round(self._file_bytes / 1e6, 1),
                "written": self._writes,
                "read": self._reads,
                "problem": self.problem,
            }

    def _read(self, key: int, size: int, once: bool) -> Bytes1:
        with self._lock:
            if (data := self._resident.get(key)) is not None:
                if not once:
                    self._resident.move_to_end(key)
                return data
            assert self._file
            data = self._file.read(self._offsets[key], size)
            self._reads += 1
            if not once:
                self._admit(key, data)
            return data

    def _admit(self, key: int, data: Bytes1) -> None:
        self._release_dropped()
        self._resident[key] = data
        self._resident_bytes += len(data)
        while self._resident and self._resident_bytes + self.reserved_bytes > self.budget_bytes:
            if not self._evict(next(iter(self._resident))):
                return

    def _evict(self, key: int, quietly: bool = False) -> bool:
        if key not in self._offsets and not self._write(key, self._resident[key], quietly):
            return False
        self._resident_bytes -= len(self._resident.pop(key))
        return True

    def _write(self, key: int, data: Bytes1, quietly: bool) -> bool:
        gaps = self._gaps[room := _room_for(len(data))]
        offset = gaps[-1] if gaps else self._file_bytes
        try:
            self._file = self._file or self._new_file()
            if not gaps:
                self._check_room(room)
            self._file.write(offset, data)
        except (OSError, ValueError) as error:
            if not quietly:
                self._complain(getattr(error, "strerror", error))
            return False
        if gaps:
            gaps.pop()
        self._file_bytes = max(self._file_bytes, offset + room)
        self._offsets[key] = offset
        self._writes += 1
        return True

    def _new_file(self) -> PageFile:
        return PageFile(tempfile.TemporaryFile(buffering=0, dir=self.folder))

    def _check_room(self, size: float) -> None:
        if shutil.disk_usage(self.folder).free < size + _ROOM_TO_SAVE * self._total_bytes:
            raise OSError(errno.ENOSPC, "what is left is needed to save the map")

    def _complain(self, cause: object) -> None:
        if self.problem is None:
            self.problem = (
                f"The map has outgrown its memory, and {self.folder} takes no more of it "
                f"({cause}). Nothing is lost, but it stays in memory: free space there, or change "
                "volume.swap_folder."
            )
            _log.warning("%s", self.problem)

    def _drop(self, key: int, size: int) -> None:
        """The collector may call it while the pager is locked: the next user then does the rest."""
        self._dropped.append((key, size))
        if self._lock.acquire(blocking=False):
            try:
                self._release_dropped()
            finally:
                self._lock.release()

    def _release_dropped(self) -> None:
        while self._dropped:
            key, size = self._dropped.popleft()
            self._total_bytes -= size
            if self._resident.pop(key, None) is not None:
                self._resident_bytes -= size
            if (offset := self._offsets.pop(key, None)) is not None:
                self._gaps[_room_for(size)].append(offset)


def _usual_folder() -> str:
    if not os.access(_LASTING_FOLDER, os.W_OK):
        with contextlib.suppress(FileNotFoundError):  # a read-only system has no temporary folder
            return tempfile.gettempdir()
    return _LASTING_FOLDER


def _room_for(size: int) -> int:
    """One of eight sizes to the octave, so that a dropped page's room fits a later one."""
    step = 1 << max(size.bit_length() - 4, 9)
    return -(-size // step) * step
