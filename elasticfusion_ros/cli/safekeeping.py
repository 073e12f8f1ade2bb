"""What keeps a run's work from being lost before its results are written."""

import logging
from contextlib import suppress
from pathlib import Path

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.io.exports.export import AUTOSAVE_FILE, MIN_RESULT_BYTES, unwritable
from elasticfusion_ros.io.exports.room import Room
from elasticfusion_ros.io.saved_maps import Journal, file_to_read, set_aside

_log = logging.getLogger(__name__)
# Of the dense map's size in `map.efmap`, about as the surfels have them; other models need less.
_CLOUD_SHARE, _PAGE_SHARE = 0.7, 0.35
_MAX_PAGE_BYTES = 15e6
_FRAME_BYTES = 200  # a pose, in the saved map or as text
_VIEW_BYTES = 90_000  # a keyframe's small images and features, and the grid's scans near it


class Safekeeping:
    """The journal of a mapping run, and room on the disk for the results of any run."""

    def __init__(self, output: Path, backend: Backend, load: Path | None, localize: bool) -> None:
        """What an earlier crash left there is set aside, unless this run goes on from it."""
        self._output, self._backend = output.expanduser(), backend
        self._room, self._frames = Room(self._output), 0
        self._journal: Journal | None = None
        self._photo_bytes: list[int] = []  # of each keyframe
        self._hold_room()
        if not localize:
            if (load and file_to_read(load).resolve()) != (self._output / AUTOSAVE_FILE).resolve():
                set_aside(output)
            self._journal = Journal(output, backend)

    def after_frame(self) -> None:
        """Raises OutputError when the results still fit on the disk, and would not for long."""
        self._frames += 1
        self._hold_room()
        if self._journal:
            self._journal.keep()

    def make_room(self) -> None:
        """Just before the results are written."""
        if self._journal:
            self._journal.wait()
        self._room.release()

    def discard(self) -> None:
        """The results are written, or there are none."""
        self._room.release()
        if self._journal:
            self._journal.close(discard=True)

    def leave(self, is_sound: bool) -> None:
        """The results cannot be written. The journal gets all of a map that is sound."""
        self.make_room()
        if not self._journal:
            return
        with suppress(MemoryError):
            if is_sound:
                self._journal.keep(whole=True)
            self._journal.close(discard=False)
        if (self._output / AUTOSAVE_FILE).exists():
            _log.warning("`elasticfusion recover %s` gets the map from the journal.", self._output)

    def _hold_room(self) -> None:
        dense, poses = self._backend.model.saved_bytes(), _FRAME_BYTES * self._frames
        keyframes = self._backend.atlas.keyframes
        self._photo_bytes += [
            k.photo.nbytes if k.photo else 0 for k in keyframes[len(self._photo_bytes) :]
        ]
        saved = dense + poses + _VIEW_BYTES * len(keyframes) + sum(self._photo_bytes)
        page = min(MIN_RESULT_BYTES + _PAGE_SHARE * dense, _MAX_PAGE_BYTES)
        try:
            self._room.hold([saved, int(_CLOUD_SHARE * dense) + poses, int(page)])
        except OSError as error:
            raise unwritable(self._output, error) from error
