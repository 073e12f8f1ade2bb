"""The cameras among a calibration's named values, however these are spelt and nested."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from elasticfusion_ros.io.sources.calibration import Intrinsics

Fields = dict[str, Any]

_MATRIX_KEYS = ("intrinsic_matrix", "camera_matrix", "k", "m_calibrationdepthintrinsic")
_MATRIX_KEY = re.compile(r"intrins|cam_?intr|cam(era)?_?mat|mtx|(^|_)k($|_)")
_SYNONYMS = {
    "ppx": "cx",
    "ppy": "cy",
    "fl_x": "fx",
    "fl_y": "fy",
    "u0": "cx",
    "v0": "cy",
    "w": "width",
    "cols": "width",
    "image_width": "width",
    "m_depthwidth": "width",
    "h": "height",
    "rows": "height",
    "image_height": "height",
    "m_depthheight": "height",
}
_COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
# One camera's values may share a prefix or a suffix: `Camera.fx`, `fx_rgb`.
_QUALIFIED = re.compile(r"(?:(\w+)_)?([fc][xy]|pp[xy]|[kp]\d|width|height)(?:_(\w+))?")
_DISTORTION_KEYS = (
    *("distortion_coefficients", "d", "distortion", "distortion_coeffs", "dist_coeffs"),
    *("distcoeffs", "dist", "coeffs"),
)
_SCALE_KEYS = (
    *("depth_scale", "m_depthshift", "png_depth_scale", "depth_units", "depth_unit_scale_factor"),
    *("depthmapfactor", "rgbd_depthmapfactor"),
)
_MAX_SECTIONS = 200


def find_cameras(content: Any, name: str) -> list[Intrinsics]:
    """Those of the file `name`, outermost first. `content` is what its parser gave."""
    sections = list(_sections(content))
    # The depth scale often stands apart from the intrinsics.
    shared = {key: part[key] for _, part in sections[::-1] for key in _SCALE_KEYS if key in part}
    cameras = []
    for section, fields in sections:
        for qualifier, own in _camera_fields(fields):
            label = qualifier or section
            origin = name if label in ("", "camera") else f"{name} ({label})"
            with suppress(ValueError, TypeError, LookupError):
                cameras.append(_camera(shared | own, origin))
    return cameras


def from_matrix(values: list[float]) -> tuple[float, ...] | None:
    """fx, fy, cx and cy of a camera matrix by rows, if it is one."""
    side = {9: 3, 12: 4, 16: 4}.get(len(values))
    if side is None or values[2 * side : 2 * side + 3] != [0, 0, 1]:
        return None
    return values[0], values[side + 1], values[2], values[side + 2]


def _sections(content: Any) -> Iterator[tuple[str, Fields]]:
    """Each mapping, with the keys that lead to it. Its own keys are brought to one spelling."""
    waiting: list[tuple[str, Any]] = [("", content)]
    for label, value in waiting:
        if isinstance(value, Mapping):
            keys = (re.sub(r"\W+", "_", str(key).lower()).strip("_") for key in value)
            fields = dict(zip(keys, value.values(), strict=True))
            yield label, {_SYNONYMS.get(key, key): each for key, each in fields.items()}
            inner = [(f"{label} {key}".strip(), each) for key, each in fields.items()]
        else:
            inner = [(label, each) for each in value[:8]] if isinstance(value, list) else []
        nested = (each for each in inner if isinstance(each[1], Mapping | list))
        waiting += [*nested][: _MAX_SECTIONS - len(waiting)]


def _camera_fields(fields: Fields) -> Iterator[tuple[str, Fields]]:
    """The fields of each camera that a mapping may hold, with any matrix under `k`."""
    if usual := next((key for key in _MATRIX_KEYS if key in fields), None):
        yield "", fields | {"k": fields[usual]}
        return
    groups: dict[str, Fields] = defaultdict(dict)
    for key, value in fields.items():
        if match := _QUALIFIED.fullmatch(key):
            groups[match[1] or match[3] or ""][_SYNONYMS.get(match[2], match[2])] = value
    matrices = [key for key in fields if _MATRIX_KEY.search(key)]
    pinholes = {qualifier: group for qualifier, group in groups.items() if "fx" in group}
    # What is not qualified belongs to the only camera, or else to none.
    common = fields if len(pinholes or matrices) == 1 else {}
    for qualifier, group in pinholes.items():
        yield qualifier, common | groups.get("camera", {}) | group
    for key in () if pinholes else matrices:
        yield "" if common else key, common | {"k": fields[key]}


def _camera(fields: Fields, origin: str) -> Intrinsics:
    def numbers(*names: str) -> list[float]:
        return _numbers(next((fields[name] for name in names if name in fields), []))

    if len(matrix := numbers("k")) == 9 and matrix[2] == matrix[5] == 0:  # by columns, as Open3D
        matrix = [matrix[3 * column + row] for row in range(3) for column in range(3)]
    pinhole = matrix or [number for name in ("fx", "fy", "cx", "cy") for number in numbers(name)]
    if (values := tuple(pinhole) if len(pinhole) == 4 else from_matrix(pinhole)) is None:
        raise ValueError
    size = numbers("width") + numbers("height") or numbers("resolution", "image_size")
    kinds = (fields.get(key) for key in ("distortion_model", "camera_model", "camera_type"))
    model, *others = (kind if isinstance(kind, str) else "" for kind in kinds)
    is_fisheye = re.search("(?i)fisheye|kannala", "".join(others))
    names = _COEFFICIENTS[:2] + _COEFFICIENTS[4:6] if is_fisheye else _COEFFICIENTS
    named = [sum(numbers(name)) for name in names] if "k1" in fields else []
    scale = next((each for each in numbers(*_SCALE_KEYS, "scale")[:1] if each > 0), None)
    return Intrinsics(
        values,
        origin,
        (int(size[0]), int(size[1])) if len(size) == 2 and min(size) >= 1 else None,
        model or ("fisheye" if is_fisheye else ""),
        tuple(named or numbers(*_DISTORTION_KEYS)),
        # librealsense's depth scale is metres per unit.
        scale and (scale if scale >= 1 else float(f"{1 / scale:.6g}")),
        is_scalable=True,
    )


def _numbers(value: Any, depth: int = 0) -> list[float]:
    """A number, a list of them, a list of rows, or a matrix as ROS and OpenCV write it."""
    if isinstance(value, Mapping):
        value = value["data"]
    if isinstance(value, list):
        if depth > 1 or len(value) > 16:
            raise ValueError
        return [number for item in value for number in _numbers(item, depth + 1)]
    numbers = [float(word) for word in re.findall(r"[^\s,;\[\]]+", str(value))]
    if not all(map(math.isfinite, numbers)):
        raise ValueError
    return numbers
