"""The optional files of an earlier run, which must not pass for those of the next.

`report.json` lists each with its checksum. Only a file that still has it is ever deleted.
"""

import contextlib
import hashlib
import itertools
import json
import logging
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

from elasticfusion_ros.io.exports.direction_files import DIRECTIONS_FILE
from elasticfusion_ros.io.exports.export import (
    CALIBRATION_FILE,
    PAGE_FILE,
    REPORT_FILE,
    SAVED_MAP_FILE,
)
from elasticfusion_ros.io.exports.grid_files import GRID_FILE, GRID_IMAGE_FILE
from elasticfusion_ros.io.exports.light_files import LIGHTS_FILE
from elasticfusion_ros.io.exports.mesh_file import MESH_FILE

_log = logging.getLogger(__name__)
CHECKSUMS = "optional_files"  # the report's key
_GRID = {GRID_FILE, GRID_IMAGE_FILE}
_NAMED = {CALIBRATION_FILE, DIRECTIONS_FILE, LIGHTS_FILE, MESH_FILE, *_GRID}
_OF_KEY = {"directional": {DIRECTIONS_FILE}, "lights": {LIGHTS_FILE}, "grid_has_floor": _GRID}
_PATTERNED = re.compile(r"trajectory_\d+\.txt|map_\d+\.ply|robot_\w+\.txt")
_MAX_REPORT_BYTES = 64 << 20


def is_optional(name: str) -> bool:
    """Whether only some runs write a file of this name."""
    return name in _NAMED or bool(_PATTERNED.fullmatch(name))


def numbered_names(number: int) -> tuple[str, str]:
    """The files of a map that never merged with the first."""
    return f"trajectory_{number}.txt", f"map_{number}.ply"


def robot_file(name: str) -> str:
    """The trajectory of one robot of a fleet, whose name is a namespace."""
    return f"robot_{name.replace('/', '_')}.txt"


def checksum(file: BinaryIO) -> str:
    """The SHA-256 of a whole file."""
    digest = hashlib.sha256()
    file.seek(0)
    while piece := file.read(1 << 20):
        digest.update(piece)
    return digest.hexdigest()


def read_report(folder: Path) -> dict[str, Any]:
    """The folder's report; empty if it has none that this package wrote."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        if 0 < (folder / REPORT_FILE).stat().st_size < _MAX_REPORT_BYTES:
            report = json.loads((folder / REPORT_FILE).read_bytes())
            if isinstance(report, dict) and (
                isinstance(report.get(CHECKSUMS), dict) or {"surfels", "frame_ms"} <= set(report)
            ):
                return report
    return {}


def clear_away(folder: Path, earlier: dict[str, Any], current: Collection[str]) -> None:
    """Once the `current` files are in place. `earlier` is the report that the folder had before."""
    try:
        left = {name for name in os.listdir(folder) if is_optional(name) and name not in current}
        own = {name for name in left if _is_unchanged(folder / name, earlier)}
        own -= _GRID if _GRID & (left - own) else set()  # an edited grid needs both its files
        if earlier and REPORT_FILE not in current:
            own |= {name for name in (REPORT_FILE, PAGE_FILE) if (folder / name).is_file()}
        for name in own:
            (folder / name).unlink()
        if own:
            _log.info("Removed %s, of an earlier run, from %s.", ", ".join(sorted(own)), folder)
        left -= own | _move_unlisted(folder, left, earlier)
    except OSError as error:
        _log.warning("Cannot clear %s of an earlier run's files (%s).", folder, error.strerror)
        return
    if SAVED_MAP_FILE not in current and (folder / SAVED_MAP_FILE).exists():
        left.add(SAVED_MAP_FILE)  # it cannot be made again, so it always stays
    if left:
        _log.warning(
            "%s also holds %s, which this run did not write and which may not match its map: "
            "move what is out of date.",
            *(folder, ", ".join(sorted(left))),
        )


def numbered_folder(parent: Path, stem: str) -> Path:
    """The first of `stem_1`, `stem_2` and so on that does not exist."""
    names = (parent / f"{stem}_{number}" for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _is_unchanged(path: Path, report: dict[str, Any]) -> bool:
    listed = report.get(CHECKSUMS)
    if not isinstance(listed, dict) or path.name not in listed or not path.is_file():
        return False
    with path.open("rb") as file:
        return not path.is_symlink() and bool(checksum(file) == listed[path.name])


def _move_unlisted(folder: Path, names: set[str], report: dict[str, Any]) -> set[str]:
    """An older release listed no checksums, so what it seems to have written is only moved."""
    if not report or CHECKSUMS in report:
        return set()
    others = len(maps) if isinstance(maps := report.get("other_maps"), list) else 0
    likely = {MESH_FILE, *(name for n in range(2, others + 2) for name in numbered_names(n))}
    for key, files in _OF_KEY.items():
        likely |= set() if report.get(key) is None else files
    if not (names := names & likely):
        return set()
    aside = numbered_folder(folder, "earlier")
    aside.mkdir()
    for name in names:
        (folder / name).rename(aside / name)
    _log.warning("Moved %s, of an earlier run, to %s.", ", ".join(sorted(names)), aside)
    return names
