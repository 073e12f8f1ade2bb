"""Reads the text files that users write: lists, calibrations, poses and settings."""

import codecs
import math
import re
from dataclasses import dataclass
from pathlib import Path

from elasticfusion_ros.errors import InputError

_MAX_MB = 64
_COMMENT = re.compile(r"""(^["']?|\s)#.*""")
_WORD = re.compile(r'"[^"]*"|[^\s;]+')
_FIELD = re.compile(r'"[^"]*"|[^\s;,\[\]]+')
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def read_text(path: Path) -> str:
    """A file's text with Unix line ends, whatever editor or system saved it."""
    try:
        with path.open("rb") as file:
            data = file.read((_MAX_MB << 20) + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}): check the path.") from error
    if len(data) > _MAX_MB << 20:
        raise InputError(f"{path} is over {_MAX_MB} MB: give a text file, or split this one.")
    text = _decode(data).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data: give a text file.")
    text = re.sub("[\ufeff\u200b]", "", text).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")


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


@dataclass(frozen=True)
class Table:
    """`header` is all that stands above the first line that starts with a number."""

    header: str
    rows: list[Row]


def read_table(path: Path) -> Table:
    """Rows split at spaces, tabs, commas or semicolons, without comments and blank lines."""
    header: list[str] = []
    rows: list[Row] = []
    above = Row(path, 0, [])
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        fields = _split(_COMMENT.sub("", line))
        if fields and (rows or _number(fields[0]) is not None):
            rows.append(Row(path, number, fields))
        elif not rows:
            header.append(line)
            above = Row(path, number, fields) if fields else above
    if rows and _is_like(above.fields, rows[0].fields):  # a first row with a bad first field
        rows.insert(0, above)
    return Table("\n".join(header), rows)


def _is_like(fields: list[str], row: list[str]) -> bool:
    """Whether a line holds as many numbers as a row but one, and ends in the same kind of file."""
    numbers = [sum(_number(field) is not None for field in each) for each in (fields, row)]
    if not fields or numbers[0] != numbers[1] - 1:
        return False
    if _number(row[-1]) is not None:
        return numbers[0] > 1
    return "." in row[-1] and fields[-1].endswith(row[-1][row[-1].rindex(".") :])


def _split(line: str) -> list[str]:
    words = _WORD.findall(line)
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
