"""Finding files in folders where other systems have changed names or added hidden files."""

import re
import unicodedata
from pathlib import Path

_BAG_FILE = re.compile(r"\.(bag(\.active)?|(mcap|db3)(\.zstd)?)$", re.IGNORECASE)
_LITTER = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")


def entries(folder: Path) -> list[Path]:
    """What a folder holds, without hidden files and litter, with 2 before 10."""
    kept = (p for p in folder.iterdir() if p.name[0] != "." and p.name.lower() not in _LITTER)
    return sorted(kept, key=_natural)


def child(folder: Path, *names: str) -> Path | None:
    """The first of `names` that the folder holds, in capitals or not."""
    try:
        present = {_folded(path.name): path for path in folder.iterdir()}
    except OSError:  # such as a folder above the recording that may not be listed
        return None
    return next((present[name] for name in map(_folded, names) if name in present), None)


def respelt(path: Path) -> Path:
    """The path, or the one that differs from it only in capitals or in how accents are coded."""
    if path.exists() or path.parent == path:
        return path
    parent = respelt(path.parent)
    return child(parent, path.name) or path


def is_bag_file(path: Path) -> bool:
    """Whether the name is that of a bag's file."""
    return bool(_BAG_FILE.search(path.name)) and path.is_file()


def bag_files(folder: Path) -> list[Path]:
    """The bag files in a folder. One that is there both packed and unpacked counts once."""
    files = list(filter(is_bag_file, entries(folder)))
    return [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _natural(path: Path) -> list[tuple[str, int]]:
    parts = re.findall(r"(\D*)(\d{0,30})", path.name.lower())
    return [(text, int(digits or -1)) for text, digits in parts]
