"""Holds room on the disk for results that are written later, so that nothing else can take it."""

import errno
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
# The room stays ahead of the need, so that the results still fit when it can grow no more.
_MIN_LEAD, _LEAD = 1.1, 1.25


class Room:
    """Files with no name, which vanish with the process."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: list[IO[bytes]] = []
        self._held: list[int] = []

    def hold(self, sizes: Sequence[int]) -> None:
        """Room for files of so many bytes. OSError if the disk, a quota or a limit has none."""
        while len(self._files) < len(sizes):
            self._files.append(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
            self._held.append(0)
        for index, size in enumerate(sizes):
            if self._held[index] < _MIN_LEAD * size:
                self._grow(index, int(_LEAD * size))

    def release(self) -> None:
        """Give it all back, for the results to take."""
        while self._files:
            self._held.pop()
            self._files.pop().close()

    def _grow(self, index: int, size: int) -> None:
        usage = shutil.disk_usage(self._folder)
        # Some file systems state no size, and some cannot set room aside.
        if usage.total and usage.free < size - self._held[index]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(self._files[index].fileno(), 0, size)
            except OSError as error:
                if error.errno in _FULL:
                    raise
        self._held[index] = size


def check_room(folder: Path, size: int) -> None:
    """OSError if a file of so many bytes cannot be written there now."""
    room = Room(folder)
    try:
        room.hold([size])
    finally:
        room.release()
