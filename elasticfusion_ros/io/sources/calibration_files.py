"""Calibration files, found and told apart by their content."""

import json
import logging
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB, TextLoader
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.calibration_fields import Fields, find_cameras, from_matrix
from elasticfusion_ros.io.sources.files import child, entries
from elasticfusion_ros.io.sources.recipe import GivenLens
from elasticfusion_ros.io.sources.refined import SECTION, Refined
from elasticfusion_ros.io.sources.text import read_table, read_text
from elasticfusion_ros.wording import Option

_log = logging.getLogger(__name__)
_EXPECTED = (
    "'fx fy cx cy', a 3x3 or 4x4 camera matrix, Open3D JSON or ROS camera YAML, or pass "
    f"{Option.INTRINSICS_VALUES}"
)
_USUAL_NAMES = [
    stem + suffix
    for stem in (
        *("calibration", "camera-intrinsics", "camera_intrinsics", "camera_intrinsic"),
        *("intrinsics", "intrinsic", "camera_info", "camera", "cam_params", "calib"),
    )
    for suffix in (".txt", ".json", ".yaml", ".yml")
]
_SUFFIXES = (".txt", ".json", ".yaml", ".yml", ".ini", ".xml", ".csv", ".cfg", ".conf", ".cal", "")
_ARRAY_SUFFIXES = (".npy", ".npz")
_LIKELY_NAME = re.compile(r"(?i)calib|intr|cam|param|config|meta|^k(?![a-z])")
_TELLING_NAME = re.compile(r"(?i)calib|intrins|camera_?matrix|^k\.")
_MAX_TRIED = 40
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"(?m)^[ \t]*\[([A-Za-z][\w /]*)\][ \t]*$|([A-Za-z][\w.]*)|({_NUMBER})|\n")
# As COLMAP lists a camera, and as the RealSense SDK prints one.
_ONE_LINERS = (
    r"(?m)^\d+ (?:PINHOLE|OPENCV) (?P<width>\d+) (?P<height>\d+) (?P<k>(?:\S+ ){3}\S+)(?P<d>.*)",
    r"(?P<width>\b\d+)x(?P<height>\d+)"
    r"\s+p\[(?P<cx>\S+) (?P<cy>\S+)\]\s+f\[(?P<fx>\S+) (?P<fy>\S+)\]",
)


def find_intrinsics(*folders: Path, known: Intrinsics | None = None) -> Intrinsics | None:
    """Those in a file of a usual name; else the dataset's `known`; else in any file there."""
    usual = next(filter(None, (child(folder, *_USUAL_NAMES) for folder in folders)), None)
    try:
        if found := read_intrinsics(usual) if usual else known:
            return found
    except InputError:
        if found := _search(folders):
            return found
        raise
    return _search(folders)


def _search(folders: tuple[Path, ...]) -> Intrinsics | None:
    """If there is no camera, a file that is named as one gives its error."""
    errors = []
    for folder in folders:
        cameras: list[Intrinsics] = []
        for path in sorted(_small_files(folder), key=_is_unlikely)[:_MAX_TRIED]:
            try:
                cameras += filter(_is_plausible, _read_cameras(path, is_sure=False))
            except InputError as error:
                errors += [error] if _TELLING_NAME.search(path.name) else []
        if cameras:
            return _first_of(cameras)
    if errors:
        raise errors[0]
    return None


def _small_files(folder: Path, descend: bool = True) -> Iterator[Path]:
    with suppress(OSError):  # such as a folder above the recording that may not be listed
        for path in entries(folder):
            suffix = path.suffix.lower()
            if suffix not in (_SUFFIXES if _is_unlikely(path) else _SUFFIXES + _ARRAY_SUFFIXES):
                continue
            if path.is_file() and path.stat().st_size <= MAX_KB << 10:
                # A report holds the camera of an earlier run, which may have been a wrong guess.
                yield from [path] * (path.name != "report.json")
            elif descend and not _is_unlikely(path) and path.is_dir():
                yield from _small_files(path, descend=False)


def _is_unlikely(path: Path) -> bool:
    return not _LIKELY_NAME.search(path.name)


def _is_plausible(camera: Intrinsics) -> bool:
    fx, fy, cx, cy = camera.values
    return min(fx, cx, cy) > 5 and 0.7 < abs(fy) / fx < 1.4 and 0.2 < fx / cx < 20


def _first_of(cameras: list[Intrinsics]) -> Intrinsics:
    """The colour camera's, if their origins tell, with the others as its rivals."""

    def rank(camera: Intrinsics) -> tuple[bool, bool]:
        origin = camera.origin.lower()
        is_other = re.search(r"depth|right|infra|(?<![a-z])(ir|d)(?![a-z])", origin)
        return not re.search(r"rgb(?!-?d)|colou?r", origin), bool(is_other)

    first, *rivals = sorted(cameras, key=rank)
    return replace(first, rivals=tuple(rivals))


def read_intrinsics(path: Path) -> Intrinsics:
    """Read a calibration file, telling its format from its content."""
    return _first_of(_read_cameras(path, is_sure=True))


def _read_cameras(path: Path, is_sure: bool) -> list[Intrinsics]:
    """One or more. `is_sure`: the file is known to be a calibration, not just tried as one."""
    if path.suffix.lower() in _ARRAY_SUFFIXES:
        if cameras := find_cameras(_read_arrays(path), path.name):
            return cameras
        raise InputError(f"{path} holds no camera that can be read: write {_EXPECTED}.")
    text = re.sub(r"(?m)^[ \t]*(#|//).*", "", read_text(path, MAX_KB))
    if re.search(rf"\b({SECTION}|bias_per_m)\W? *:", text):
        return [_read_refined(path, text)]
    for parse in (parse_fields, _parse_one_liner, _parse_labels):
        with suppress(yaml.YAMLError, ValueError, RecursionError, OverflowError):
            if re.search("[A-Za-z]", text) and (cameras := find_cameras(parse(text), path.name)):
                return cameras
    if re.match(r"\s*[{<]", text) or re.search(r"(?i)\b(fx|k|camera_matrix)\W? ?[:=]", text):
        raise InputError(f"{path} holds no camera that can be read: write {_EXPECTED}.")
    return [_from_table(path, is_sure)]


def _read_refined(path: Path, text: str) -> Intrinsics:
    try:
        refined = Refined.parsed(content := parse_fields(text))
        if lens := content[SECTION].get("lens"):
            return replace(GivenLens(**lens).intrinsics(path.name), refined=refined)
    except (yaml.YAMLError, LookupError, OverflowError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise InputError(
            f"Cannot use the refined calibration in {path} ({cause}): give the file as `refine` "
            "wrote it."
        ) from error
    camera = refined.camera
    values = camera.fx, camera.fy, camera.cx, camera.cy
    return Intrinsics(
        values, path.name, camera.size, is_scalable=True, refined=refined, yields=True
    )


def _from_table(path: Path, is_sure: bool) -> Intrinsics:
    rows = read_table(path).rows
    first = rows[0].numbers(_EXPECTED) if rows else []
    if len(first) == 4 and first[1] != 0 and is_sure:  # as in ElasticFusion, only this line counts
        if len(rows) > 1:
            _log.warning("Only the first line of %s, fx fy cx cy, is used.", path)
        return Intrinsics(tuple(first), path.name)
    values = [value for row in rows for value in row.numbers(_EXPECTED)]
    if pinhole := tuple(values) if len(values) == 4 else from_matrix(values):
        return Intrinsics(pinhole, path.name)
    raise InputError(f"The {len(values)} numbers in {path} are no camera: write {_EXPECTED}.")


def _read_arrays(path: Path) -> Fields:
    try:
        if path.stat().st_size <= MAX_KB << 10:
            if path.suffix.lower() == ".npy":
                return {"k": np.load(path, mmap_mode="r").tolist()}
            with np.load(path) as arrays:
                small = (each for each in arrays.zip.infolist() if each.file_size < 1 << 10)
                return {each.filename[:-4]: arrays[each.filename].tolist() for each in small}
    except (
        OSError,
        ValueError,
        EOFError,
        MemoryError,
        TypeError,
        AttributeError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"Cannot read {path} ({error}): write {_EXPECTED}.") from error
    return {}


def parse_fields(text: str) -> Any:
    """JSON, YAML, or lines of `name = value`."""
    if text.lstrip().startswith("{"):
        try:
            content = json.loads(text)
        except ValueError:  # YAML's braces allow comments and a last comma
            content = yaml.load(text.expandtabs(2), TextLoader)
    else:
        text = re.sub(r"(?m)^%YAML.*", "", text).expandtabs(2)  # OpenCV misspells this line
        text = re.sub(r"(?m)^[ \t]*([\w.]+)[ \t]*=", r"\1: ", text)
        content = next(filter(None, yaml.load_all(text, TextLoader)), None)
    return content


def _parse_one_liner(text: str) -> Any:
    matches = (re.search(pattern, text) for pattern in _ONE_LINERS)
    return next((match.groupdict() for match in matches if match), None)


def _parse_labels(text: str) -> dict[str, Fields]:
    """Numbers under the words before them, by section: ROS's .ini, OpenCV's XML, and notes."""
    if text.lstrip().startswith("<"):
        text = re.sub(r"<(rows|cols|dt)>[^<]*|</?data>|</\w+>", " ", text)
        text = re.sub(r"<(\w+)[^<>]*>", r"\n\1 ", text)
    sections: dict[str, list[tuple[list[str], list[str]]]] = {"": []}
    labelled, starts_line = sections[""], True
    for section, word, number in _TOKEN.findall(text):
        if section:
            labelled = sections.setdefault(section, [])
        elif word and (starts_line or not labelled or labelled[-1][1]):
            labelled.append(([word], []))
        elif labelled and (word or number):
            labelled[-1][bool(number)].append(word or number)
        starts_line = not (word or number)
    parsed = {name: dict(_named(labelled)) for name, labelled in sections.items()}
    size = parsed.pop("image", {})  # ROS's .ini has the size in a section of its own
    return {name: size | fields for name, fields in parsed.items()}


def _named(labelled: list[tuple[list[str], list[str]]]) -> Iterator[tuple[str, str]]:
    for words, numbers in labelled:
        # A header above a row, whose last columns may be text.
        if len(words) == len(numbers) or {"fx", "cy"} <= set(words[: len(numbers)]):
            yield from zip(words, numbers, strict=False)
        elif numbers:
            yield " ".join(words), " ".join(numbers)
