"""Tells which reader a path needs."""

from pathlib import Path

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.recordings import frame_folder, tum
from elasticfusion_ros.recordings.source import Source

# A reader is a module with a DESCRIPTION and a `find` that returns a Source or None.
_READERS = (tum, frame_folder)
_LAYOUTS = "a folder with " + ", or ".join(reader.DESCRIPTION for reader in _READERS)


def find_source(path: Path) -> Source:
    """The recording at `path`, or the only one in a folder directly below it."""
    try:
        return _search(path)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): check the path.") from error


def _search(path: Path) -> Source:
    if not path.exists():
        raise InputError(f"{path} does not exist: give the path of a recording's folder.")
    if not path.is_dir():
        raise InputError(f"{path} is a file: give {_LAYOUTS}. Unpack an archive first.")
    if source := _recognise(path):
        return source
    entries = sorted(path.iterdir())
    below = {entry.name: found for entry in entries if (found := _recognise_quietly(entry))}
    if len(below) == 1:
        return below.popitem()[1]
    if below:
        raise InputError(f"{path} holds several recordings: give one of {', '.join(below)}.")
    raise InputError(f"{path} {'holds no recording' if entries else 'is empty'}: give {_LAYOUTS}.")


def _recognise(folder: Path) -> Source | None:
    return next(filter(None, (reader.find(folder) for reader in _READERS)), None)


def _recognise_quietly(entry: Path) -> Source | None:
    try:
        return _recognise(entry)
    except OSError:  # a plain file, or a folder such as lost+found
        return None
