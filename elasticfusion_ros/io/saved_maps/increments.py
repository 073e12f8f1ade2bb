"""A later state of an autosave, which names the pages that are on the disk and adds the others."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.state import State, checked, checked_pages, page_array, require
from elasticfusion_ros.io.saved_maps.replay import JOURNAL_ENDING, read_part

_PLACES = ".places"  # for each page of an array: its file's number, and its own in that file
_MAX_FILES = 100  # a loaded map may hold them all open
_SMALL_BYTES = 8e6


def increment_name(mark: str) -> str:
    """The file with all but the pages."""
    return f"{mark}.state{JOURNAL_ENDING}"


def pages_name(mark: str, number: int) -> str:
    """From 1 on. Number 0 is the autosave itself."""
    return f"{mark}.pages{number}{JOURNAL_ENDING}"


@dataclass(frozen=True)
class Ledger:
    """Where the pages of the last save lie. It holds them, so that their ids stay their own."""

    mark: str  # of the autosave
    places: dict[int, tuple[Page, int, int]]
    files: int
    stored_bytes: int  # of all pages in those files, in use or not

    @classmethod
    def of_whole(cls, mark: str, arrays: State) -> "Ledger":
        """That of an autosave with these arrays."""
        pages = _pages(arrays)
        places = {id(page): (page, 0, index) for index, page in enumerate(pages)}
        return cls(mark, places, 1, sum(map(len, pages)))

    def is_worth_adding_to(self, arrays: State) -> bool:
        """Not if a whole save would cost little more, or if half of what is stored is dead."""
        pages = _pages(arrays)
        kept_bytes = sum(len(page) for page in pages if id(page) in self.places)
        return kept_bytes > max(self.stored_bytes / 2, _SMALL_BYTES) and self.files <= _MAX_FILES

    def added(self, arrays: State) -> tuple[State, State, "Ledger"]:
        """The arrays of the next file of pages, those of the increment, and the ledger after."""
        places: dict[int, tuple[Page, int, int]] = {}
        new: list[Page] = []
        for page in _pages(arrays):
            if place := self.places.get(id(page)) or places.get(id(page)):
                places[id(page)] = place
            else:
                places[id(page)] = page, self.files, len(new)
                new.append(page)
        increment = {name: array for name, array in arrays.items() if array.dtype != object}
        for name in arrays:
            if name not in increment:
                rows = [places[id(page)][1:] for page in arrays[name]]
                increment[name + _PLACES] = np.array(rows, np.int64).reshape(-1, 2)
        after = Ledger(self.mark, places, self.files + 1, self.stored_bytes + sum(map(len, new)))
        return {"pages": page_array(new)}, increment, after


def completed(increment: State, autosave: State, folder: Path, mark: str) -> State:
    """The increment with its pages. `InputError` gives the cause alone."""
    files, arrays = {0: _pages(autosave)}, dict(increment)
    for name in filter(lambda name: name.endswith(_PLACES), increment):
        places = checked(arrays, name, np.int64, None, 2).tolist()
        for number in {number for number, _ in places} - files.keys():
            part = read_part(folder / pages_name(mark, number), lazily=True)
            files[number] = checked_pages(part, "pages")
        require(all(0 <= index < len(files[number]) for number, index in places), name)
        del arrays[name]
        arrays[name.removesuffix(_PLACES)] = page_array(files[n][index] for n, index in places)
    return arrays


def _pages(arrays: State) -> list[Page]:
    return [page for array in arrays.values() if array.dtype == object for page in array]
