"""What a session keeps in its output folder as it goes, so that a crash costs a few seconds.

`autosave.efmap` is a whole map. `journal/` adds to it: perhaps a later state, with the pages that
are new in that; the keyframes since, in pieces that are written once; and the latest graph. Each
file appears whole or not at all.
"""

import contextlib
import logging
import os
import time
import uuid
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np

from elasticfusion_ros.core.state import State, nested
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.keyframe import Keyframe, keyframes_state
from elasticfusion_ros.io.exports.earlier import numbered_folder
from elasticfusion_ros.io.exports.export import AUTOSAVE_FILE, Writers, replace_together
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.saved_maps.container import write_arrays
from elasticfusion_ros.io.saved_maps.increments import Ledger, increment_name, pages_name
from elasticfusion_ros.io.saved_maps.replay import (
    JOURNAL_ENDING,
    JOURNAL_FOLDER,
    MARK,
    graph_name,
    piece_name,
)
from elasticfusion_ros.io.saved_maps.saved_map import SavedMap

_log = logging.getLogger(__name__)
_INTERVAL_S = 2.0
_RETRY_S = 8.0  # a copy of the whole map holds up a frame, so it is not made at every interval
FRAMES_PER_KEYFRAME = 150  # a camera that lingers has its poses thinned


class Source(Protocol):
    """The back end."""

    atlas: Atlas
    is_changed: bool
    revision: int

    def capture(self) -> SavedMap:
        """A copy of the whole map."""


@dataclass(frozen=True)
class _Written:
    """What is on the disk."""

    mark: str  # of the last save of everything
    ledger: Ledger
    keyframes: int
    frames: int
    changes: tuple[int, ...]  # counts that grow when the graph changes


class Journal:
    """Of one back end. It only copies on the caller's thread, and writes on one of its own."""

    def __init__(self, folder: Path, source: Source) -> None:
        """Its first write replaces what `folder` holds of a crash: see `set_aside`."""
        self._folder, self._source = folder.expanduser(), source
        self._thread = ThreadPoolExecutor(1, "journal")
        self._job: Future[_Written] | None = None
        self._written: _Written | None = None
        self._began = self._now()
        self._wait_s, self._is_failing = _INTERVAL_S, False

    def keep(self, whole: bool = False) -> bool:
        """Start a write if one is due. Tells whether that saves everything, as the first does.

        Even then, a large map's pages are written only once. A failure is logged, and mapping goes
        on.
        """
        if not self._source.is_changed or (self._job and not self._job.done()):
            return False
        self.wait()
        wall_s, map_s = np.subtract(self._now(), self._began)
        # A recording may be mapped faster than it was made.
        if not whole and max(wall_s, 0 if self._is_failing else map_s) < self._wait_s:
            return False
        self._began, atlas = self._now(), self._source.atlas
        changes = self._source.revision, len(atlas.graph.edges), len(atlas.path.stretches)
        before = self._written if os.path.exists(self._folder / AUTOSAVE_FILE) else None
        if whole or not before:
            ledger, saved = before.ledger if before else None, self._source.capture()
            self._job = self._thread.submit(self._write_whole, ledger, saved, changes)
            return True
        if changes != before.changes:
            keyframes = atlas.keyframes[before.keyframes :]
            job = partial(self._write_news, before, keyframes, atlas.state(images=False))
            self._job = self._thread.submit(job, changes)
        return False

    def wait(self) -> None:
        """Until the write that is under way has ended."""
        job, self._job = self._job, None
        if not job:
            return
        try:
            self._written, self._is_failing = job.result(), False
        except OutputError as error:
            if not self._is_failing:
                _log.warning("A crash would now lose what is being mapped. %s", error)
            self._is_failing = True
        self._wait_s = _INTERVAL_S if self._written else _RETRY_S

    def close(self, discard: bool) -> None:
        """`discard` says that the map is written elsewhere, or is not wanted."""
        self.wait()
        self._thread.shutdown()
        if discard:
            discard_journal(self._folder)

    def _now(self) -> tuple[float, float]:
        return time.monotonic(), self._source.atlas.clock_s

    def _write_whole(
        self, ledger: Ledger | None, saved: SavedMap, changes: tuple[int, ...]
    ) -> _Written:
        mark = uuid.uuid4().hex[:12]
        marked = replace(saved, description={**saved.description, MARK: mark})
        if ledger and ledger.is_worth_adding_to(saved.arrays) and self._holds(ledger):
            name = pages_name(ledger.mark, ledger.files)
            pages, increment, ledger = ledger.added(saved.arrays)
            writers: Writers = {
                name: partial(write_arrays, arrays=pages),
                increment_name(ledger.mark): replace(marked, arrays=increment).write,
            }
            replace_together(self._folder / JOURNAL_FOLDER, writers)
            _remove_pieces(self._folder, f"*_*{JOURNAL_ENDING}*")
        else:
            replace_together(self._folder, {AUTOSAVE_FILE: marked.write})
            _remove_pieces(self._folder)
            ledger = Ledger.of_whole(mark, saved.arrays)
        keyframes, frames = (len(saved.arrays[name]) for name in ("graph/poses", "path/frames"))
        return _Written(mark, ledger, keyframes, frames, changes)

    def _holds(self, ledger: Ledger) -> bool:
        """Someone may have tidied the folder."""
        names = (pages_name(ledger.mark, number) for number in range(1, ledger.files))
        return all(os.path.exists(self._folder / JOURNAL_FOLDER / name) for name in names)

    def _write_news(
        self, before: _Written, keyframes: list[Keyframe], graph: State, changes: tuple[int, ...]
    ) -> _Written:
        """The new frames go with the new keyframes, or else wait in the graph's file."""
        count = len(graph["path/frames"])
        frames = graph["path/frames"][before.frames :]
        frames = frames[spread(len(frames), FRAMES_PER_KEYFRAME * max(len(keyframes), 1))]
        files, now = {}, replace(before, changes=changes)
        if keyframes:
            piece = {**nested(keyframes=keyframes_state(keyframes)), "path/frames": frames}
            files[piece_name(before.mark, before.keyframes)] = piece
            now = replace(now, keyframes=before.keyframes + len(keyframes), frames=count)
        files[graph_name(before.mark)] = {
            **graph,
            "path/frames": frames[:0] if keyframes else frames,
        }
        writers = {name: partial(write_arrays, arrays=arrays) for name, arrays in files.items()}
        replace_together(self._folder / JOURNAL_FOLDER, writers)
        return now


def discard_journal(folder: Path) -> None:
    """Remove a folder's autosave, and then its journal, which is never read without it."""
    with contextlib.suppress(OSError):
        (folder / AUTOSAVE_FILE).unlink()
    _remove_pieces(folder)


def _remove_pieces(folder: Path, pattern: str = f"*{JOURNAL_ENDING}*") -> None:
    """With their drafts. A folder of that name may hold a user's files too."""
    with contextlib.suppress(OSError):
        for file in (folder / JOURNAL_FOLDER).glob(pattern):
            file.unlink()
        (folder / JOURNAL_FOLDER).rmdir()


def set_aside(folder: Path) -> None:
    """Move what a crash left in a folder to one within it, from which it can still be loaded."""
    folder = folder.expanduser()
    if not (folder / AUTOSAVE_FILE).exists():
        return
    aside = numbered_folder(folder, "crashed")
    try:
        (aside / JOURNAL_FOLDER).mkdir(parents=True)
        for file in sorted((folder / JOURNAL_FOLDER).glob(f"*{JOURNAL_ENDING}")):
            file.rename(aside / JOURNAL_FOLDER / file.name)
        (folder / AUTOSAVE_FILE).rename(aside / AUTOSAVE_FILE)
    except OSError as error:
        raise OutputError(
            f"Cannot move the map of a run that crashed to {aside} ({error.strerror}): move "
            f"{AUTOSAVE_FILE} and {JOURNAL_FOLDER} yourself, or choose another folder."
        ) from error
    _log.warning("An earlier run did not end cleanly. What it left of its map is now in %s.", aside)
