"""Submaps on disk while they are not needed (Kähler et al., section 4.2)."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.maps.tsdf.volume import BYTES_PER_BLOCK, Volume

_LASTING_FOLDER = "/var/tmp"  # /tmp is often held in memory
_ROOM_TO_SAVE = 1.5  # times the map's size: the results may go to the same disk


class Swap:
    """Its files have no names, so they vanish with the process, however that ends."""

    def __init__(self, folder: str, budget_bytes: float) -> None:
        usual = _LASTING_FOLDER if os.access(_LASTING_FOLDER, os.W_OK) else None
        self.swapped_out = self.swapped_in = 0
        self._budget_bytes = budget_bytes
        self._used: dict[Volume, None] = {}  # least recently first
        try:
            self.folder = Path(folder or usual or tempfile.gettempdir()).expanduser()
            tempfile.TemporaryFile(dir=self.folder).close()
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise ConfigError(
                f"Submaps cannot be swapped to {folder or 'a temporary folder'} "
                f"({cause}): set volume.swap_folder to a writable folder."
            ) from error

    def touch(self, volume: Volume) -> None:
        """It is in use now."""
        self.forget(volume)
        self._used[volume] = None

    def forget(self, volume: Volume) -> None:
        """It no longer counts against the budget."""
        self._used.pop(volume, None)

    def make_room(self, wanted_bytes: float, kept: Collection[Volume]) -> bool:
        """Swap out the least recently used until so much is free. `OSError` for a full disk."""
        for volume in self._used:
            if self._fits(wanted_bytes):
                break
            if volume.resident and volume not in kept:
                self._swap_out(volume)
        return self._fits(wanted_bytes)

    def fetch(self, volume: Volume, kept: Collection[Volume]) -> bool:
        """Have a volume in memory, unless it does not fit beside those to be kept."""
        if not volume.resident:
            if not self.make_room(volume.count * BYTES_PER_BLOCK, kept):
                return False
            volume.swap_in()
            self.swapped_in += 1
        self.touch(volume)
        return True

    def _fits(self, wanted_bytes: float) -> bool:
        return sum(volume.nbytes for volume in self._used) + wanted_bytes <= self._budget_bytes

    def _swap_out(self, volume: Volume) -> None:
        blocks = volume.count + _ROOM_TO_SAVE * sum(each.count for each in self._used)
        if shutil.disk_usage(self.folder).free < blocks * BYTES_PER_BLOCK:
            raise OSError(errno.ENOSPC, "what is left is needed to save the map")
        with contextlib.ExitStack() as unless_written:
            volume.swap_out(unless_written.enter_context(tempfile.TemporaryFile(dir=self.folder)))
            unless_written.pop_all()
        self.swapped_out += 1
