"""The files in an output folder, written so that a failure leaves the earlier ones whole."""

import contextlib
import glob
import json
import os
import tempfile
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.ply import write_ply
from elasticfusion_ros.io.sources.poses import format_trajectory
from elasticfusion_ros.wording import Option

TRAJECTORY_FILE = "trajectory.txt"
MAP_FILE = "map.ply"
REPORT_FILE = "report.json"
PAGE_FILE = "report.html"
SAVED_MAP_FILE = "map.efmap"
RESULT_FILES = (TRAJECTORY_FILE, MAP_FILE, REPORT_FILE)  # of every run
Writers = Mapping[str, Callable[[BinaryIO], object]]


def check_writable(folder: str | Path) -> None:
    """Raise OutputError now if results could not be written later. Creates nothing."""
    folder = Path(folder).expanduser()
    existing = next(filter(os.path.lexists, (folder, *folder.absolute().parents)))
    try:
        if not existing.is_dir():
            raise _unwritable(folder, f"{existing} is not a folder")
        for name in (*RESULT_FILES, PAGE_FILE, SAVED_MAP_FILE):
            if (folder / name).is_dir():
                raise _unwritable(folder, f"{name} in it is a folder")
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise _unwritable(folder, error.strerror) from error


def check_apart(saved_map: str | Path, folder: str | Path) -> None:
    """A localising run must not replace the results of the run that made its map."""
    own = Path(folder).expanduser().resolve()
    if Path(saved_map).expanduser().resolve() in (own, own / SAVED_MAP_FILE):
        raise _unwritable(own, "localising would replace the results that belong to its map")


def check_unused(*files: Path) -> None:
    """For a run with no surfel or no pose, which must not take the place of earlier results."""
    for file in files:
        if os.path.isfile(file.expanduser()):
            raise OutputError(
                f"Nothing was mapped or tracked, so {file} stays as it is: see `report()` for the "
                "cause, or write elsewhere."
            )


def write_results(
    folder: str | Path,
    trajectory: Trajectory,
    cloud: Cloud,
    report: Mapping[str, Any],
    more: Writers | None = None,
) -> None:
    """Write the trajectory, the map, the report and `more`, making the folder if need be."""
    check_writable(folder)
    replace_together(
        Path(folder).expanduser(),
        {
            TRAJECTORY_FILE: lambda file: file.write(format_trajectory(trajectory).encode()),
            MAP_FILE: lambda file: write_ply(file, cloud),
            REPORT_FILE: lambda file: file.write(f"{json.dumps(report, indent=2)}\n".encode()),
            **(more or {}),
        },
    )


def replace_together(folder: Path, writers: Writers) -> None:
    """No file takes its real name until every one is on the disk."""
    drafts = {name: folder / f".{name}.{threading.get_native_id()}.part" for name in writers}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, write in writers.items():
            _remove_abandoned_drafts(folder, name)
            with drafts[name].open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise _unwritable(folder, error.strerror) from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _remove_abandoned_drafts(folder: Path, name: str) -> None:
    """A killed writer leaves its draft behind, and that of a map is large."""
    for draft in folder.glob(f".{glob.escape(name)}.*.part"):
        writer = draft.suffixes[-2][1:]
        if Path("/proc/self").exists() and not Path("/proc", writer).exists():
            draft.unlink(missing_ok=True)


def _unwritable(folder: Path, cause: str | None) -> OutputError:
    return OutputError(
        f"Cannot write to {folder} ({cause}): choose another folder{Option.WITH_OUTPUT}."
    )
