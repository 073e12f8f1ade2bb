"""Lists of stamped images, as the TUM benchmark has them, and whether their stamps make sense."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import clocks, stamps
from elasticfusion_ros.io.sources.files import child, respelt
from elasticfusion_ros.io.sources.images import Images, read_images
from elasticfusion_ros.io.sources.source import Shot
from elasticfusion_ros.io.sources.text import Row, Table, read_table

PAIR_LISTS = ("associations.txt", "associated.txt", "associate.txt", "association.txt")

_LIST_LINE = "a stamp and then an image's path"
_PAIR_LINE = "'stamp depth/image stamp rgb/image'"
_PAIR = re.compile(r"(\S+) (.+?\.\w+) (\S+) (.+)")
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)")
_IMAGE_NAME = re.compile(r"(?im)^[^#].*\d\.(png|tiff?|pgm|npy)")
_ONE_CLOCK = "put rgb.txt and depth.txt on one clock, or remove rgb.txt to track by depth alone"
_LONG_LIST, _MARGIN = 20_000, 1000  # lines
_MAX_FAULTS = 2  # of a clock that is still worth mending
_SHUFFLED_SHARE = 0.2


class UselessListError(InputError):
    """A list that says less than its images' names. `files` are its depth and colour, if there."""

    def __init__(self, cause: str, files: tuple[list[Path], list[Path]] | None = None) -> None:
        super().__init__(cause)
        self.files = files


@dataclass(frozen=True, eq=False)
class _List:
    """One stream's lines. Names stay text until they are needed: a list may be very long."""

    stamps: Array
    names: list[str]

    @staticmethod
    def of(rows: Sequence[Row]) -> "_List":
        lines = []
        for row in rows:
            if len(row.fields) < 2:
                raise row.error(_LIST_LINE)
            lines.append((row.number(0, _LIST_LINE), " ".join(row.fields[1:]).replace("\\", "/")))
        return _List(np.array([line[0] for line in lines]), [line[1] for line in lines])

    @cached_property
    def numbers(self) -> Array | None:
        """The number in each name, if nothing else tells the names apart."""
        parts = [match.groups() for match in map(_NUMBERED.fullmatch, self.names) if match]
        if len(parts) < len(self.names) or len({(part[0], part[2]) for part in parts}) != 1:
            return None
        numbers = np.array([float(part[1]) for part in parts])
        return numbers if len(np.unique(numbers)) == len(numbers) else None

    def clock(self, name: str, unit_s: float) -> clocks.Clock:
        kept = np.arange(len(self.names))
        if len(np.unique(self.stamps)) < len(kept):  # a line that is there twice counts once
            lines = zip(self.stamps.tolist(), self.names, strict=True)
            kept = np.sort(list({line: at for at, line in enumerate(lines)}.values()))
        clock = clocks.mend(self.stamps[kept] * unit_s, name)
        return replace(clock, order=kept[clock.order])

    def is_nonsense(self, clock: clocks.Clock, unit_s: float) -> bool:
        """Whether well-numbered names are a better guide than the stamps."""
        if self.numbers is None or len(self.names) < 2:
            return False
        faults = np.count_nonzero(np.diff(clock.shifts_s)) + np.sum(np.diff(self.stamps) == 0)
        is_too_fast = clocks.period_s(np.sort(self.stamps) * unit_s) < clocks.FASTEST_STEP_S
        if faults > _MAX_FAULTS or is_too_fast or np.ptp(self.stamps) == 0:
            return True
        falls = np.mean(np.diff(self.numbers[clock.order]) < 0)
        if falls == 0 or (falls == 1 and clock.is_sound):  # some lists play backwards on purpose
            return False
        names = [self.names[at] for at in clock.order]
        return bool(falls > _SHUFFLED_SHARE) or names == sorted(names)  # as text, 10 is before 2


class ImageLists:
    """A folder's depth.txt and rgb.txt, or its list of pairs."""

    def __init__(self, folder: Path, frames_needed: int | None = None) -> None:
        self._folder, self._frames_needed = folder, frames_needed
        depth_list = child(folder, "depth.txt")
        self.are_paired = depth_list is None
        self._path = depth_list or child(folder, *PAIR_LISTS) or folder / PAIR_LISTS[0]
        self._table = read_table(self._path)
        self.header = self._table.header

    def shots(self, counts_frames: bool) -> tuple[list[Shot], float, list[Finding]]:
        """The frames, their stamps' unit, and the clock's faults. May raise UselessListError."""
        depths, colours = self._read()
        if not depths.names:
            return [], 1.0, []
        if not any(self._exists(depths.names[at]) for at in stamps.spread(len(depths.names), 30)):
            raise UselessListError(f"The images that {self._path.name} lists are not there")
        unit_s = stamps.guess_unit_s(np.unique(depths.stamps))
        unit_s = stamps.FRAME_S if counts_frames and not (depths.stamps % 1).any() else unit_s
        clock = depths.clock(self._path.name, unit_s)
        colour_clock = clock if self.are_paired else colours.clock("rgb.txt", unit_s)
        colour_s = clocks.in_step_with(clock, colour_clock)
        is_nonsense = depths.is_nonsense(clock, unit_s)
        if not self.are_paired and _are_numbered_alike(depths, colours):
            gaps_s = colour_s[stamps.nearest(colour_s, clock.times_s)] - clock.times_s
            is_nonsense |= bool(np.median(np.abs(gaps_s)) > stamps.FARTHEST_COLOUR_S)
            is_nonsense |= colours.is_nonsense(colour_clock, unit_s)
        if is_nonsense:
            files = [[self._folder / name for name in each.names] for each in (depths, colours)]
            cause = f"The stamps in the lists of {self._folder.name} do not suit their images"
            raise UselessListError(cause, (files[0], files[1]))

        if self.are_paired:
            partners = np.arange(len(clock.order))
            colour_stamps = colours.stamps[clock.order]
        else:
            partners = stamps.pair_images(clock.times_s, colour_s, _ONE_CLOCK)
            colour_stamps = _in_unit(colours, colour_clock, unit_s)
        shots = []
        mended = zip(_in_unit(depths, clock, unit_s).tolist(), clock.shifts_s.tolist(), strict=True)
        for at, partner, (stamp, shift_s) in zip(clock.order, partners, mended, strict=True):
            colour = None if partner < 0 else colours.names[colour_clock.order[partner]]
            colour_stamp = None if partner < 0 else float(colour_stamps[partner])
            images = partial(_images, self._folder, depths.names[at], colour)
            number = None if depths.numbers is None else float(depths.numbers[at])
            shots.append(Shot(stamp, colour_stamp, images, shift_s, number))
        findings = [
            replace(each, stamps=each.stamps if clock.findings and unit_s == 1 else ())
            for each in clock.findings or colour_clock.findings
        ]
        return shots, unit_s, findings

    def _exists(self, name: str) -> bool:
        return respelt(self._folder / name).exists()

    def _read(self) -> tuple[_List, _List]:
        if _lacks_stamps(self._table):
            raise UselessListError(f"The lines of {self._path.name} do not begin with numbers")
        rows = _head(self._table.rows, self._frames_needed)
        if self.are_paired:
            pairs = list(map(_split_pair, rows))
            return _List.of([pair[0] for pair in pairs]), _List.of([pair[1] for pair in pairs])
        colour_list = child(self._folder, "rgb.txt", "color.txt")
        depths = _List.of(rows)
        colour_rows: Sequence[Row] = read_table(colour_list).rows if colour_list else []
        if len(rows) < len(self._table.rows):
            colour_rows = _head(colour_rows, len(rows), reaching=depths.stamps.max())
        return depths, _List.of(colour_rows)


def _head(rows: Sequence[Row], needed: int | None, reaching: float = -math.inf) -> Sequence[Row]:
    """Of a long list that runs forward in time: the needed rows, and enough to judge its clock."""
    if needed is None or len(rows) <= _LONG_LIST:
        return rows
    count = needed + _MARGIN
    while count < len(rows) and rows[count].number(0, _LIST_LINE) <= reaching:
        count *= 2
    steps = np.diff([row.number(0, _LIST_LINE) for row in rows[:_MARGIN]])
    return rows[:count] if np.mean(steps < 0) <= _SHUFFLED_SHARE else rows


def _lacks_stamps(table: Table) -> bool:
    if not table.rows:
        return _IMAGE_NAME.search(table.header) is not None
    return all(row.fields[0].lower() == "nan" for row in (table.rows[0], table.rows[-1]))


def _are_numbered_alike(depths: _List, colours: _List) -> bool:
    if depths.numbers is None or colours.numbers is None:
        return False
    return bool(np.isin(depths.numbers, colours.numbers).mean() > 0.9)


def _in_unit(listed: _List, clock: clocks.Clock, unit_s: float) -> Array:
    """The mended stamps; to the last digit as listed, where nothing was wrong."""
    own = listed.stamps[clock.order]
    return np.where(clock.stamps_s == own * unit_s, own, clock.stamps_s / unit_s)


def _images(folder: Path, depth: str, colour: str | None) -> Images:
    return read_images(folder / depth, None if colour is None else folder / colour)


def _split_pair(row: Row) -> tuple[Row, Row]:
    """The depth half of a line, then the colour half. Files come in both orders."""
    match = _PAIR.fullmatch(" ".join(row.fields))
    if match is None:
        raise row.error(_PAIR_LINE)
    first, second = (Row(row.path, row.line, [match[at], match[at + 1]]) for at in (1, 3))
    colour_first = match[4].lower().count("depth") > match[2].lower().count("depth")
    return (second, first) if colour_first else (first, second)
