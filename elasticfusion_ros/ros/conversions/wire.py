"""Any of the stages' dataclasses as a Packet message, and back."""

import array
import dataclasses
import functools
import json
import types
import typing
from collections.abc import Iterator
from enum import Enum
from typing import Any, TypeVar, cast

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.msg import Array, Packet
from elasticfusion_ros.ros.conversions.packed_view import PackedView

_Content = TypeVar("_Content")
_JPEG_QUALITY = 92
_field_types = functools.cache(typing.get_type_hints)


def encode(content: object, compress: bool = False) -> Packet:
    """A value as a packet. `compress` spends time to make views coarser and far smaller."""
    scalars: dict[str, Any] = {}
    arrays = []

    def leaves(name: str, value: Any, is_image: bool) -> Iterator[tuple[str, Any, bool]]:
        if isinstance(value, View):
            value, is_image = PackedView.of(value, coarse=compress), True
        if dataclasses.is_dataclass(value):
            parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        elif isinstance(value, tuple):
            parts = {str(index): part for index, part in enumerate(value)}
        else:
            yield name, value, is_image
            return
        yield name, len(parts) if isinstance(value, tuple) else type(value).__name__, False
        for key, part in parts.items():
            yield from leaves(f"{name}.{key}", part, is_image)

    for name, value, is_image in leaves("", content, False):
        if isinstance(value, np.ndarray):
            arrays.append(_array_message(name, value, compress and is_image))
        else:
            scalars[name] = value.item() if isinstance(value, np.generic) else value
    return Packet(scalars=json.dumps(scalars), arrays=arrays)


def decode(kind: type[_Content], packet: Packet) -> _Content:
    """The inverse of `encode`. Only the types that `kind` names are ever constructed."""
    leaves = json.loads(packet.scalars) | {each.name: _array(each) for each in packet.arrays}
    return cast(_Content, _assemble(kind, "", leaves))


def _assemble(kind: Any, name: str, leaves: dict[str, Any]) -> Any:
    value, origin, inner = leaves[name], typing.get_origin(kind), typing.get_args(kind)
    if value is None or isinstance(value, np.ndarray):
        return value
    if origin in (types.UnionType, typing.Union):
        named = (each for each in inner if getattr(each, "__name__", None) == value)
        return _assemble(next(named, inner[0]), name, leaves)
    if origin is tuple:
        kinds = [inner[0]] * value if inner[-1] is ... else inner
        return tuple(_assemble(each, f"{name}.{i}", leaves) for i, each in enumerate(kinds))
    if kind is View:
        return _assemble(PackedView, name, leaves).view()
    if origin is None and issubclass(kind, Enum):
        return kind(value)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        fields = _field_types(kind).items()
        return kind(**{key: _assemble(each, f"{name}.{key}", leaves) for key, each in fields})
    return value


def _array_message(name: str, values: NDArray[Any], compress: bool) -> Array:
    message = Array(name=name, dtype=values.dtype.str, shape=values.shape)
    if compress and name.endswith("colour"):
        message.compression = Array.JPEG
        bgr = cv2.cvtColor(values, cv2.COLOR_RGB2BGR)
        values = cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
    elif compress and values.dtype.kind == "u":  # PNG holds neither floats nor indices
        message.compression = Array.PNG
        values = cv2.imencode(".png", values.reshape(-1, values.shape[-1]))[1]
    message.data = as_bytes(values)
    return message


def _array(message: Array) -> NDArray[Any]:
    values: Any = np.frombuffer(message.data, np.uint8)
    if message.compression != Array.RAW:
        values = cv2.imdecode(values, cv2.IMREAD_UNCHANGED)
    if message.compression == Array.JPEG:
        values = cv2.cvtColor(values, cv2.COLOR_BGR2RGB)
    return np.asarray(values.view(message.dtype).reshape(message.shape))


def as_bytes(values: NDArray[Any]) -> "array.array[int]":
    """An array for a `uint8[]` field, which takes any other type a thousand times slower."""
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return data
