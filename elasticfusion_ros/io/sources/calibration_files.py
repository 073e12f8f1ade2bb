"""Calibration files: plain numbers, Open3D JSON, ROS camera YAML and BundleFusion's info.txt."""

import json
import logging
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB, TextLoader
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.files import child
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
        *("intrinsics", "intrinsic", "camera_info", "camera", "cam_params", "calib", "K"),
    )
    for suffix in (".txt", ".json", ".yaml", ".yml")
]
_MATRIX_KEYS = ("intrinsic_matrix", "camera_matrix", "k", "m_calibrationdepthintrinsic")
_PINHOLE_KEYS = (("fx", "fy", "cx", "cy"), ("fx", "fy", "ppx", "ppy"))
_NAMED_VALUE = re.compile(
    rf"""\b({"|".join(_MATRIX_KEYS)}|fx)["']?\s*[:=]\s*[-+\[\d!\n.]|^\s*\{{""", re.IGNORECASE
)


def find_intrinsics(*folders: Path) -> Intrinsics | None:
    """Read the first calibration file with a usual name in any of the folders."""
    path = next(filter(None, (child(folder, *_USUAL_NAMES) for folder in folders)), None)
    return None if path is None else read_intrinsics(path)


def read_intrinsics(path: Path) -> Intrinsics:
    """Read a calibration file, telling its format from its content."""
    text = re.sub(r"(?m)^[ \t]*(#|//).*", "", read_text(path, MAX_KB))
    if not _NAMED_VALUE.search(text):
        return _from_table(path)
    try:
        return _from_fields(_parse(text), path)
    except (
        yaml.YAMLError,
        ValueError,
        TypeError,
        KeyError,
        RecursionError,
        OverflowError,
    ) as error:
        raise InputError(f"{path} holds no camera that can be read: write {_EXPECTED}.") from error


def _from_table(path: Path) -> Intrinsics:
    rows = read_table(path).rows
    first = rows[0].numbers(_EXPECTED) if rows else []
    if len(first) == 4 and first[1] != 0:  # as in ElasticFusion, only this line counts
        if len(rows) > 1:
            _log.warning("Only the first line of %s, fx fy cx cy, is used.", path)
        return Intrinsics(tuple(first), path.name)
    values = [value for row in rows for value in row.numbers(_EXPECTED)]
    return Intrinsics(tuple(values) if len(values) == 4 else _from_matrix(values, path), path.name)


def _from_matrix(values: list[float], path: Path) -> tuple[float, ...]:
    side = {9: 3, 12: 4, 16: 4}.get(len(values))
    if side is None or values[2 * side : 2 * side + 3] != [0, 0, 1]:
        raise InputError(f"The {len(values)} numbers in {path} are no camera: write {_EXPECTED}.")
    return values[0], values[side + 1], values[2], values[side + 2]


def _parse(text: str) -> dict[str, Any]:
    """The fields, by their names in lower case."""
    if text.lstrip().startswith("{"):
        try:
            content = json.loads(text)
        except ValueError:  # YAML's braces allow comments and a last comma
            content = yaml.load(text.expandtabs(2), TextLoader)
    else:
        text = re.sub(r"(?m)^%YAML.*", "", text).expandtabs(2)  # OpenCV misspells this line
        text = re.sub(r"(?m)^[ \t]*([\w.]+)[ \t]*=", r"\1: ", text)
        content = next(filter(None, yaml.load_all(text, TextLoader)), None)
    if not isinstance(content, Mapping):
        raise TypeError
    if isinstance(content.get("camera"), Mapping):  # Replica
        content = content["camera"]
    return {str(name).lower(): value for name, value in content.items()}


def _from_fields(fields: dict[str, Any], path: Path) -> Intrinsics:
    def numbers(*names: str) -> list[float]:
        return _numbers(next((fields[name] for name in names if name in fields), []))

    matrix = numbers(*_MATRIX_KEYS)
    if "intrinsic_matrix" in fields and len(matrix) == 9 and matrix[2] == matrix[5] == 0:
        matrix = [matrix[3 * column + row] for row in range(3) for column in range(3)]  # Open3D
    if matrix:
        values = _from_matrix(matrix, path)
    else:
        names = _PINHOLE_KEYS["ppx" in fields]
        values = tuple(float(fields[name]) for name in names)
    size = numbers("width", "image_width", "w", "m_depthwidth")
    size += numbers("height", "image_height", "h", "m_depthheight")
    intrinsics = Intrinsics(
        values,
        path.name,
        (int(size[0]), int(size[1])) if len(size) == 2 and min(size) >= 1 else None,
        str(fields.get("distortion_model", "")),
        tuple(numbers("distortion_coefficients", "d")),
    )
    scale = numbers("depth_scale", "m_depthshift", "scale")
    if not scale or scale[0] <= 0:
        return intrinsics
    # librealsense's depth scale is metres per unit.
    return replace(intrinsics, depth_scale=scale[0] if scale[0] >= 1 else 1 / scale[0])


def _numbers(value: Any, depth: int = 0) -> list[float]:
    """A number, a list of them, a list of rows, or a matrix as ROS and OpenCV write it."""
    if isinstance(value, Mapping):
        value = value["data"]
    if isinstance(value, list):
        if depth > 1 or len(value) > 16:
            raise ValueError
        return [number for item in value for number in _numbers(item, depth + 1)]
    numbers = [float(word) for word in str(value).split()]
    if not all(map(math.isfinite, numbers)):
        raise ValueError
    return numbers
