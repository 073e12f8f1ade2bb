"""The output files' names, and checks and atomic writing that keep earlier files whole."""

import contextlib
import errno
import glob
import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.room import check_room
from elasticfusion_ros.wording import Option

TRAJECTORY_FILE = "trajectory.txt"
MAP_FILE = "map.ply"
REPORT_FILE = "report.json"
PAGE_FILE = "report.html"
SAVED_MAP_FILE = "map.efmap"
CALIBRATION_FILE = "calibration.yaml"
# It outlives only a crash, which is how the next start knows of one.
AUTOSAVE_FILE = "autosave.efmap"
RESULT_FILES = (TRAJECTORY_FILE, MAP_FILE, REPORT_FILE)  # of every run
MIN_RESULT_BYTES = 800_000  # the page of an empty map
Writers = Mapping[str, Callable[[BinaryIO], object]]
_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "free some space, or ",
    errno.EDQUOT: "free some space, or ",
    errno.EFBIG: "raise the limit on a file's size, or ",
}


def check_writable(folder: str | Path) -> None:
    """Raise OutputError now if results could not be written later. Creates nothing."""
    folder = Path(folder).expanduser()
    existing = next(filter(os.path.lexists, (folder, *folder.absolute().parents)))
    try:
        if not existing.is_dir():
            raise unwritable(folder, f"{existing} is not a folder")
        for name in (*RESULT_FILES, PAGE_FILE, SAVED_MAP_FILE):
            if (folder / name).is_dir():
                raise unwritable(folder, f"{name} in it is a folder")
        check_room(existing, MIN_RESULT_BYTES)
    except OSError as error:
        raise unwritable(folder, error) from error


def check_apart(saved_map: str | Path, folder: str | Path, activity: str = "localising") -> None:
    """Refuse to write results over those that belong to a map that must stay as it is."""
    own = Path(folder).expanduser().resolve()
    if Path(saved_map).expanduser().resolve() in (own, own / SAVED_MAP_FILE, own / AUTOSAVE_FILE):
        raise unwritable(own, f"{activity} would replace the results that belong to its map")


def check_unused(*files: Path) -> None:
    """Refuse if any of the files exists: an empty map must not replace earlier results."""
    for file in files:
        if os.path.isfile(file.expanduser()):
            raise OutputError(
                f"Nothing was mapped or tracked, so {file} stays as it is: see `report()` for the "
                "cause, or write elsewhere."
            )


def replace_together(folder: Path, writers: Writers) -> None:
    """Write files under temporary names, and rename them once every one is on the disk."""
    drafts = {name: folder / f".{name}.{threading.get_native_id()}.part" for name in writers}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, write in writers.items():
            _remove_abandoned_drafts(folder, name)
            with drafts[name].open("w+b") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise unwritable(folder, error) from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _remove_abandoned_drafts(folder: Path, name: str) -> None:
    """Delete the temporary files that killed processes left, which can be large."""
    for draft in folder.glob(f".{glob.escape(name)}.*.part"):
        writer = draft.suffixes[-2][1:]
        if Path("/proc/self").exists() and not Path("/proc", writer).exists():
            draft.unlink(missing_ok=True)


def unwritable(folder: Path, cause: str | OSError) -> OutputError:
    """The one message for a folder that takes no results."""
    remedy = f"choose another folder{Option.WITH_OUTPUT}"
    if isinstance(cause, OSError):
        remedy = _REMEDIES.get(cause.errno, "") + remedy
        cause = cause.strerror or str(cause)
    return OutputError(f"Cannot write to {folder} ({cause}): {remedy}.")
