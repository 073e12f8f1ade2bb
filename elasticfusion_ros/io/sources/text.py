"""Reads the text files that users write: lists, calibrations, poses and settings."""

import codecs
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import overload

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError

_MAX_KB = 64 << 10
_MAX_LINES = 2_000_000
_MAX_LINE_LENGTH = 10_000
_MAX_HEADER_LINES = 10_000
_RESPELT = {
    "\ufeff": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\r\n": "\n",
    "\r": "\n",
}
_PUNCTUATION = re.compile(r"""[#"';,\[\]]""")
_HAS_FIELD = re.compile(r"""[\s"';,\[\]]*[^#\s"';,\[\]]""")
_COMMENT = re.compile(r"""(^["']?|\s)#.*""")
_WORD = re.compile(r'"[^"]*"|[^\s;]+')
_FIELD = re.compile(r'"[^"]*"|[^\s;,\[\]]+')
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def read_text(path: Path, max_kb: int = _MAX_KB) -> str:
    """A file's text with Unix line ends, whatever editor or system saved it."""
    try:
        with path.open("rb") as file:
            data = file.read((max_kb << 10) + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): check the path.") from error
    if len(data) > max_kb << 10:
        limit = f"{max_kb >> 10} MB" if max_kb >> 10 else f"{max_kb} kB"
        raise InputError(f"{path} is over {limit}: check that it is the right file, or shorten it.")
    text = _decode(data).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data: give a text file.")
    for odd, plain in _RESPELT.items():
        text = text.replace(odd, plain) if odd[0] in text else text
    return text


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if data[:2].count(0) == 1:  # UTF-16 with no mark, starting with an ASCII character
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


@dataclass(frozen=True)
class Row:
    """The fields of one line, and where to send the user when they are wrong."""

    path: Path
    line: int
    fields: list[str]

    def error(self, expected: str) -> InputError:
        """The error for a line that should have held `expected`."""
        found = " ".join(self.fields)[:120]
        return InputError(f"Line {self.line} of {self.path} reads '{found}': write {expected}.")

    def number(self, column: int, expected: str) -> float:
        """One field, which must be a finite number."""
        value = _number(self.fields[column])
        if value is None or not math.isfinite(value):
            raise self.error(expected)
        return value

    def numbers(self, expected: str) -> list[float]:
        """Every field. NaN and infinity pass, since pose files mark gaps with them."""
        values = [value for value in map(_number, self.fields) if value is not None]
        if len(values) < len(self.fields):
            raise self.error(expected)
        return values


class Rows(Sequence[Row]):
    """Each line is split when it is asked for, so a long file costs little until then."""

    def __init__(self, path: Path, lines: list[str], numbers: list[int]) -> None:
        self._path, self._lines, self._numbers = path, lines, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> "Rows": ...
    def __getitem__(self, index: int | slice) -> "Row | Rows":
        if isinstance(index, slice):
            return Rows(self._path, self._lines, self._numbers[index])
        number = self._numbers[index]
        return Row(self._path, number, _split(self._lines[number - 1]))

    def matrix(self) -> NDArray[np.float64] | None:
        """Many times faster than row by row. None unless all are as many plain numbers."""
        lines = [self._lines[number - 1] for number in self._numbers]
        with suppress(IndexError, ValueError):
            comma = "," if "," in lines[0] else None
            values = np.loadtxt(lines, np.float64, comments=None, delimiter=comma, ndmin=2)
            return values if values.shape == (len(self), len(self[0].fields)) else None
        return None


@dataclass(frozen=True)
class Table:
    """`header` is all that stands above the first line that starts with a number."""

    header: str
    rows: Rows


def read_table(path: Path) -> Table:
    """Rows split at spaces, tabs, commas or semicolons, without comments and blank lines."""
    lines = read_text(path).split("\n", _MAX_LINES)
    if len(lines) > _MAX_LINES or max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(
            f"{path} has over {_MAX_LINES:,} lines, or one of over {_MAX_LINE_LENGTH:,} "
            "characters: check that it is the right file, or split it."
        )
    first, above = 0, Row(path, 0, [])
    while first < len(lines):
        if fields := _split(lines[first]):
            if _number(fields[0]) is not None:
                break
            above = Row(path, first + 1, fields)
        if (first := first + 1) == _MAX_HEADER_LINES:
            return Table("\n".join(lines[:first]), Rows(path, [], []))
    numbers = [
        number
        for number, line in enumerate(lines[first:], first + 1)
        if line and (line[0].isdigit() or _HAS_FIELD.match(line))
    ]
    if numbers and _is_like(above.fields, _split(lines[first])):
        numbers.insert(0, above.line)  # a first row with a bad first field
    return Table("\n".join(lines[:first]), Rows(path, lines, numbers))


def _is_like(fields: list[str], row: list[str]) -> bool:
    """Whether a line holds as many numbers as a row but one, and ends in the same kind of file."""
    numbers = [sum(_number(field) is not None for field in each) for each in (fields, row)]
    if not fields or numbers[0] != numbers[1] - 1:
        return False
    if _number(row[-1]) is not None:
        return numbers[0] > 1
    return "." in row[-1] and fields[-1].endswith(row[-1][row[-1].rindex(".") :])


def _split(line: str) -> list[str]:
    if not _PUNCTUATION.search(line):
        return line.split()
    words = _WORD.findall(line := _COMMENT.sub("", line))
    # A comma between digits is a decimal mark only where something else parts the fields.
    if len(words) > 1 and any(map(_DECIMAL_COMMA.fullmatch, words)):
        words = [w.replace(",", ".") if _DECIMAL_COMMA.fullmatch(w) else w for w in words]
    else:
        words = _FIELD.findall(line)
    return [field for word in words if (field := word.strip("\"' "))]


def _number(field: str) -> float | None:
    try:
        return float(field)
    except ValueError:
        return None
