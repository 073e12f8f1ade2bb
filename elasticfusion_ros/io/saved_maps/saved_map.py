"""The file `map.efmap`: a description in JSON, and the stages' arrays."""

import json
import logging
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from elasticfusion_ros.config import Config, MappingConfig
from elasticfusion_ros.core.state import State
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.exports.claim import claimed
from elasticfusion_ros.io.exports.export import AUTOSAVE_FILE, SAVED_MAP_FILE, replace_together
from elasticfusion_ros.io.saved_maps.blanks import camera_for_blanks
from elasticfusion_ros.io.saved_maps.container import read_arrays, write_arrays
from elasticfusion_ros.io.saved_maps.format_1 import migrate
from elasticfusion_ros.io.saved_maps.increments import completed, increment_name
from elasticfusion_ros.io.saved_maps.replay import (
    JOURNAL_ENDING,
    JOURNAL_FOLDER,
    MARK,
    replay,
)
from elasticfusion_ros.maps.registry import MODELS

_log = logging.getLogger(__name__)
FORMAT, VERSION = "efmap", 2
_DESCRIPTION = "description"
_ZIP_MAGIC = b"PK\x03\x04"


@dataclass(frozen=True, eq=False)
class SavedMap:
    """All that is needed to go on. With a map in use it shares only pages, which never change."""

    description: dict[str, Any]  # `model`, `camera` and `settings`
    arrays: State
    origin: str = "the saved map"  # for messages
    unfused: int | None = None  # after a crash: how many of the last keyframes the dense map lacks

    def model(self, config: Config) -> str:
        """The kind of map that it holds, or `InputError` if the settings ask for another."""
        model, wanted = str(self.description.get("model")), config.mapping.model
        if model not in MODELS:
            raise unusable(self.origin, f"it holds a map of the kind '{model}'")
        if wanted not in (model, MappingConfig().model):
            raise InputError(
                f"The model is '{wanted}', but {self.origin} is of the kind '{model}': leave the "
                "model out, since a loaded map keeps its own."
            )
        return model

    def write(self, file: BinaryIO) -> None:
        """Write it to an open file."""
        text = json.dumps({"format": FORMAT, "version": VERSION, **self.description})
        write_arrays(file, {_DESCRIPTION: np.frombuffer(text.encode(), np.uint8), **self.arrays})


def write_map(path: str | PathLike[str], saved: SavedMap) -> None:
    """Whenever this fails or is killed, an earlier file of that name stays whole."""
    file = _map_file(path)
    with claimed(file.parent) if file.name == SAVED_MAP_FILE else nullcontext():
        replace_together(file.parent, {file.name: saved.write})


def settings_of(path: str | PathLike[str]) -> Config:
    """Those that a map was made with, but for the devices, which were another machine's."""
    with _reading(file_to_read(path)) as (_, description):
        groups = settings if isinstance(settings := description.get("settings"), dict) else {}
    return Config(**{name: group for name, group in groups.items() if name != "compute"})


@contextmanager
def _reading(file: Path) -> Iterator[tuple[BinaryIO, dict[str, Any]]]:
    try:
        with file.open("rb") as stream:
            description = _read_description(stream)
            if description["version"] <= VERSION:
                yield stream, description
                return
    except OSError as error:
        raise InputError(
            f"Cannot read the map {file} ({error.strerror}): give the {SAVED_MAP_FILE} that an "
            "earlier run wrote, or its folder."
        ) from error
    except InputError as cause:
        raise unusable(f"the map {file}", cause) from cause
    raise InputError(f"The map {file} was saved by a newer release: upgrade to open it.")


def read_map(path: str | PathLike[str]) -> SavedMap:
    """Read a map's file, or the latest in an output folder. An autosave comes with its journal."""
    with _reading(file := file_to_read(path)) as (stream, description):
        arrays = read_arrays(stream, lazily=True)
        if description.pop("version") == 1:
            arrays = migrate(arrays, camera_for_blanks(description))
    if file.name == AUTOSAVE_FILE:
        description, arrays = _latest_state(file.parent / JOURNAL_FOLDER, description, arrays)
    arrays.pop(_DESCRIPTION, None)
    mark, unfused = description.pop(MARK, None), None
    if file.name == AUTOSAVE_FILE:
        _log.warning("The last run did not end cleanly: going on from %s.", file)
        whole = replay(arrays, file.parent, str(mark), camera_for_blanks(description))
        unfused = (
            0 if whole is arrays else len(whole["graph/poses"]) - len(arrays["graph/standing"])
        )
        arrays = whole
    return SavedMap(description, arrays, f"the map {file}", unfused)


def _latest_state(
    journal: Path, description: dict[str, Any], autosave: State
) -> tuple[dict[str, Any], State]:
    mark = str(description.get(MARK))
    if (file := journal / increment_name(mark)).exists():
        try:
            with _reading(file) as (stream, later):
                increment = read_arrays(stream)
            del later["version"]
            return later, completed(increment, autosave, journal, mark)
        except InputError as error:
            cause = error.__cause__ or error
            _log.warning(
                "Cannot use the later saves in %s: %s. The map is that of the last autosave.",
                journal,
                cause,
            )
    return description, autosave


def file_to_read(path: str | PathLike[str]) -> Path:
    """Of a folder: what a crash left there, unless a map has been written since."""
    given, file = Path(path).expanduser(), _map_file(path)
    autosave = given / AUTOSAVE_FILE
    if file == given or not autosave.is_file():
        return file
    left = [autosave, *(given / JOURNAL_FOLDER).glob(f"*{JOURNAL_ENDING}")]
    return file if _written_s(file) > max(map(_written_s, left)) else autosave


def _written_s(file: Path) -> float:
    try:
        return file.stat().st_mtime
    except OSError:
        return -math.inf


def unusable(origin: str, cause: object) -> InputError:
    """The one message for a map that cannot be trusted."""
    return InputError(
        f"Cannot open {origin}: {cause}. Give a whole copy of the {SAVED_MAP_FILE} that a run "
        "wrote, or map the place again."
    )


def _map_file(path: str | PathLike[str]) -> Path:
    file = Path(path).expanduser()
    return file / SAVED_MAP_FILE if file.is_dir() else file


def _read_description(stream: BinaryIO) -> dict[str, Any]:
    if stream.read(len(_ZIP_MAGIC)) != _ZIP_MAGIC:
        raise InputError("it is not a saved map")
    if not zipfile.is_zipfile(stream):
        raise InputError("it is cut short")
    try:
        description = json.loads(read_arrays(stream, _DESCRIPTION)[_DESCRIPTION].tobytes())
        if description.pop("format") == FORMAT and isinstance(description["version"], int):
            return dict(description)
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        pass
    raise InputError("it is not a saved map")
