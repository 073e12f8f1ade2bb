"""Which of a folder's numbered images are its depth, and which its colour."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.files import entries
from elasticfusion_ros.io.sources.images import COLOUR_SUFFIXES, DEPTH_SUFFIXES, read_depth
from elasticfusion_ros.io.sources.numbering import NUMBER, numbered_files

DEPTH_FOLDERS = ("aligned_depth_to_color", "depth", "depths", "depth_images")
_COLOUR_FOLDERS = ("image", "rgb", "color", "colour", "images", "rgb_images", "color_images")
_STREAM_FOLDER = re.compile(r"depth|rgb(?!-?d)|colou?r|image|img|frame|jpe?g|photo|gr[ae]y|mono")
_ROLES = {
    role: re.compile(pattern)
    for role, pattern in {
        "depth": "depth",
        "colour": r"rgb(?!-?d)|colou?r",
        "infrared": r"(?<![a-z])(ir|ab)(?![a-z])|infra|amplitude|intensity",
        "registered": r"(?<!un)(align|regist)|transformed",
        "right": "right",
        "derived": (
            r"mask|label|normal(?!i)|conf|semantic|instance|preview|thumb|colou?r_?(map|i[sz]ed)"
            r"|(?<![a-z])(seg|vis|viz|disp|flow|jet)"
        ),
    }.items()
}
_JPEG = (".jpg", ".jpeg")
_TRIED_FILES = 3


@dataclass(frozen=True)
class Streams:
    """`details` names the choice, where the folder holds other images too."""

    depth: list[Path]
    colour: list[Path]
    details: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Series:
    """Files of one folder that are named alike. `home` is its name, or empty for the top."""

    home: str
    roles: frozenset[str]
    files: list[Path]

    def __str__(self) -> str:
        first = self.files[0]
        return (
            f"{first.parent.name}/" * bool(self.home) + NUMBER.sub("N", first.stem) + first.suffix
        )

    def holds_depth(self) -> bool:
        """Whether its images have one channel of more than 8 bits."""
        for path in self.files[:_TRIED_FILES]:
            try:
                return path.suffix.lower() in DEPTH_SUFFIXES and read_depth(path) is not None
            except InputError:
                continue
        return False


def find_streams(folder: Path) -> Streams | None:
    """In folders of their own or side by side; by their names, or else by what they hold."""
    series = list(_all_series(folder))
    if (depth := _depth(series)) is None:
        return None
    colour = _colour([each for each in series if each is not depth], depth)
    details = {"depth": str(depth), "colour": str(colour or "none")}
    has_others = len(series) > 1 + (colour is not None)
    return Streams(depth.files, colour.files if colour else [], details if has_others else {})


def _depth(series: list[_Series]) -> _Series | None:
    def merit(each: _Series) -> tuple[int, ...]:
        is_plain = not each.roles & {"derived", "right"}
        is_png = each.files[0].suffix.lower() == ".png"
        place = _place(each.home, DEPTH_FOLDERS)
        fewest_words = -len(str(each))
        return is_plain, "registered" in each.roles, place, len(each.files), is_png, fewest_words

    possible = [each for each in series if each.files[0].suffix.lower() in DEPTH_SUFFIXES]
    possible = [each for each in possible if each.home in ("", "results") or "depth" in each.home]
    named = sorted((each for each in possible if "depth" in each.roles), key=merit, reverse=True)
    if len(named) == 1 and "derived" not in named[0].roles:
        return named[0]
    unnamed = [each for each in possible if not each.roles & {"depth", "infrared", "derived"}]
    candidates = named + sorted(unnamed, key=merit, reverse=True)
    # Pictures of depth come last: reading one gives the remedy.
    return next(filter(_Series.holds_depth, candidates), named[0] if named else None)


def _colour(series: list[_Series], depth: _Series) -> _Series | None:
    def is_possible(each: _Series) -> bool:
        if each.files[0].suffix.lower() not in COLOUR_SUFFIXES:
            return False
        if each.home in _COLOUR_FOLDERS and not each.roles & {"derived"}:
            return True
        name = str(each).lower().replace("to_depth", "")  # `rgb_to_depth` is colour
        mentions = name.count("depth")  # perhaps in the camera's name
        if "derived" in each.roles or mentions >= max(str(depth).lower().count("depth"), 1):
            return False
        if "infrared" in each.roles:  # with 8 bits it is a stereo camera's, full of dots
            return each.holds_depth()
        is_as_long = 2 * len(each.files) >= len(depth.files)
        return "colour" in each.roles or (is_as_long and not each.holds_depth())

    def merit(each: _Series) -> tuple[int, ...]:
        dislikes = (role not in each.roles for role in ("infrared", "right", "depth"))
        place = _place(each.home, _COLOUR_FOLDERS)
        return *dislikes, place, "colour" in each.roles, len(each.files), -len(str(each))

    return max(filter(is_possible, series), key=merit, default=None)


def _place(name: str, names: tuple[str, ...]) -> int:
    return len(names) - names.index(name) if name in names else int(bool(name)) - 1


def _all_series(folder: Path) -> Iterator[_Series]:
    suffixes = DEPTH_SUFFIXES + COLOUR_SUFFIXES
    yield from _split(numbered_files(folder, suffixes), "")
    for below in entries(folder):
        name = below.name.lower()
        if name in (*DEPTH_FOLDERS, *_COLOUR_FOLDERS, "results") and below.is_dir():
            yield from _split(numbered_files(below, suffixes), name)
        elif _may_be_stream(name) and below.is_dir():
            # With more than one kind of image, it is a recording of its own.
            series = list(_split(numbered_files(below, suffixes), name))
            yield from series if len(series) == 1 else ()


def _may_be_stream(name: str) -> bool:
    """Not so `depth_run2`, which is one of several recordings."""
    if "depth" in name:
        return not re.search(r"\d", name.replace("16", ""))
    return bool(_STREAM_FOLDER.search(name) or _ROLES["infrared"].search(name))


def _split(files: list[Path], home: str) -> Iterator[_Series]:
    def roles(path: Path) -> frozenset[str]:
        text = f"{home} {path.stem.lower()}"
        return frozenset(role for role, pattern in _ROLES.items() if pattern.search(text))

    for alike in _grouped(files, lambda path: (roles(path), path.suffix.lower() in _JPEG)):
        numbers = {tuple(map(float, NUMBER.findall(path.stem))) for path in alike}
        for part in by_wording(alike) if len(numbers) < len(alike) else [alike]:
            yield _Series(home, roles(part[0]), part)


def by_wording(files: list[Path]) -> Iterable[list[Path]]:
    """In groups whose names have the same letters."""
    return _grouped(files, lambda path: re.sub(r"[\W\d_]", "", path.name.lower()))


def _grouped(files: list[Path], key: Callable[[Path], Hashable]) -> Iterable[list[Path]]:
    groups = defaultdict(list)
    for path in files:
        groups[key(path)].append(path)
    return groups.values()
