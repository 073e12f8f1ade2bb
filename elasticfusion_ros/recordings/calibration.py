"""Intrinsics: from a calibration file, or from knowing the public dataset."""

import re
from dataclasses import dataclass
from pathlib import Path

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.recordings.text import read_table

_EXPECTED = "'fx fy cx cy' or a 3x3 camera matrix, or pass --intrinsics FX FY CX CY"


@dataclass(frozen=True)
class Intrinsics:
    """fx, fy, cx and cy, where they came from, and the (width, height) they are for, if known."""

    values: tuple[float, ...]
    origin: str
    size: tuple[int, int] | None = None


ICL_NUIM = Intrinsics((481.2, -480.0, 319.5, 239.5), "the ICL-NUIM dataset", (640, 480))
_FREIBURG = {
    "1": (517.3, 516.5, 318.6, 255.3),
    "2": (520.9, 521.0, 325.1, 249.7),
    "3": (535.4, 539.2, 320.1, 247.6),
}


def freiburg_intrinsics(name: str) -> Intrinsics | None:
    """Those of the TUM benchmark's camera that `name` mentions, if any."""
    match = re.search(r"(?:freiburg|(?<![a-z])fr)([123])(?!\d)", name.lower())
    if match is None:
        return None
    return Intrinsics(_FREIBURG[match[1]], f"the TUM Freiburg {match[1]} camera", (640, 480))


def read_intrinsics(path: Path) -> Intrinsics:
    """Four numbers, or a 3x3 or 4x4 matrix by rows."""
    values = [value for row in read_table(path).rows for value in row.numbers(_EXPECTED)]
    if len(values) == 4:
        return Intrinsics(tuple(values), path.name)
    side = {9: 3, 16: 4}.get(len(values))
    if side is None or values[2 * side : 2 * side + 3] != [0, 0, 1]:
        raise InputError(f"The {len(values)} numbers in {path} are no camera: write {_EXPECTED}.")
    return Intrinsics((values[0], values[side + 1], values[2], values[side + 2]), path.name)
