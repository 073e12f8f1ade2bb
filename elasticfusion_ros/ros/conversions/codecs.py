"""How each kind of value is put into a message's fields, and taken out again."""

import array
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import DTypeLike, NDArray
from std_msgs.msg import Header

from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.msg import Picture
from elasticfusion_ros.ros.conversions.poses import time_message

_JPEG_QUALITY, _LEAN_JPEG_QUALITY = 92, 80
_TYPE_CODES = {"u1": "B", "i1": "b", "b1": "B", "i4": "i", "i8": "q", "f4": "f", "f8": "d"}
_LAST_STAMP_S = 2**31


@dataclass(frozen=True)
class Sending:
    """What holds for a whole message."""

    header: Header
    compress: bool  # spend time to make views coarser and far smaller
    lean: bool = False  # and leave out what the receiver can work out nearly as well


class Codec(ABC):
    """For one field of a dataclass."""

    @abstractmethod
    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        """Fill the message's field of this name, or those that start with it."""

    @abstractmethod
    def get(self, message: Message, name: str) -> Any:
        """The inverse of `put`."""


@dataclass(frozen=True)
class Plain(Codec):
    """A value that two functions convert. Fields take Python's numbers only, not NumPy's."""

    to_field: Callable[[Any], Any]
    from_field: Callable[[Any], Any]

    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        setattr(message, name, self.to_field(value))

    def get(self, message: Message, name: str) -> Any:
        return self.from_field(getattr(message, name))


class LeftBehind(Codec):
    """A value that the receiver does without, and gets as None."""

    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        """The message has no field for it."""

    def get(self, message: Message, name: str) -> None:
        return None


def scalar(kind: type) -> Plain:
    """A bool, int, float or str."""
    return Plain(kind, kind)


def perhaps(kind: type) -> Plain:
    """A number or None, in a sequence of at most one."""
    return Plain(
        lambda value: [] if value is None else [kind(value)],
        lambda field: kind(field[0]) if len(field) else None,
    )


def named(kind: type) -> Plain:
    """A member of an enumeration of strings."""
    return Plain(lambda member: member.value, kind)


def matrix(*shape: int) -> Plain:
    """In a float64 array of fixed length."""
    return Plain(lambda value: np.asarray(value, np.float64).ravel(), lambda f: f.reshape(shape))


def numbers(dtype: DTypeLike, *shape: int) -> Plain:
    """In a sequence. A side of -1 may have any length; if none has, None is an empty sequence."""
    may_be_none = -1 not in shape
    return Plain(
        lambda value: as_sequence(np.asarray(() if value is None else value, dtype)),
        lambda f: None if may_be_none and not len(f) else np.frombuffer(f, dtype).reshape(shape),
    )


def as_sequence(values: NDArray[Any]) -> "array.array[Any]":
    """An array for a field of numbers, which takes any other type a thousand times slower."""
    sequence = array.array(_TYPE_CODES[values.dtype.str[1:]])
    sequence.frombytes(_bytes_of(values).data)
    return sequence


def as_bytes(values: NDArray[Any]) -> "array.array[int]":
    """Any array, for a `uint8[]` field."""
    return as_sequence(_bytes_of(values))


def _bytes_of(values: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


@dataclass(frozen=True)
class Pixels(Codec):
    """An image or None, in a Picture. Several `planes` stand one below the other."""

    dtype: DTypeLike
    encoding: str
    compression: int = Picture.RAW  # where the sender compresses
    planes: int = 0
    widened: DTypeLike | None = None  # on arrival, if `dtype` is narrower than the value's

    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        if value is None:
            return
        picture, pixels = getattr(message, name), np.asarray(value, self.dtype)
        pixels = pixels.reshape(-1, pixels.shape[-1]) if self.planes else pixels
        (picture.height, picture.width), picture.encoding = pixels.shape[:2], self.encoding
        picture.compression = self.compression if sending.compress else Picture.RAW
        if picture.compression == Picture.JPEG:
            bgr = cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR)
            quality = _LEAN_JPEG_QUALITY if sending.lean else _JPEG_QUALITY
            pixels = cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
        elif picture.compression == Picture.PNG:
            pixels = cv2.imencode(".png", pixels.view(f"u{pixels.itemsize}"))[1]
        picture.data = as_bytes(pixels)

    def get(self, message: Message, name: str) -> Any:
        if not (picture := getattr(message, name)).encoding:
            return None
        pixels: Any = np.frombuffer(picture.data, np.uint8)
        if picture.compression != Picture.RAW:
            pixels = cv2.imdecode(pixels, cv2.IMREAD_UNCHANGED)
        if picture.compression == Picture.JPEG:
            pixels = cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB)
        rows = (self.planes, -1) if self.planes else (picture.height,)
        channels = (3,) if self.encoding == "rgb8" else ()
        pixels = pixels.view(self.dtype).reshape(*rows, picture.width, *channels)
        return pixels.astype(self.widened or self.dtype, copy=False)


class Record(Codec):
    """A dataclass, with a codec for each of its fields.

    With no message type of its own, its fields join those of the message round it, as NAME_FIELD.
    """

    def __init__(self, kind: type, message_type: Any = None, /, **fields: Codec) -> None:
        self.kind, self.message_type, self.fields = kind, message_type, fields

    def message(self, value: Any, sending: Sending) -> Message:
        """A new message of its own type."""
        message = self.message_type()
        self.fill(message, value, sending)
        return message

    def fill(self, message: Message, value: Any, sending: Sending, prefix: str = "") -> None:
        """Put each field of the value into the message."""
        if not prefix and hasattr(message, "header"):
            message.header = _header_of(value, sending.header)
        for name, codec in self.fields.items():
            codec.put(message, prefix + name, getattr(value, name), sending)

    def value(self, message: Message, prefix: str = "") -> Any:
        """The inverse of `fill`."""
        return self.kind(**{k: codec.get(message, prefix + k) for k, codec in self.fields.items()})

    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        if self.message_type:
            self.fill(getattr(message, name), value, sending)
        else:
            self.fill(message, value, sending, f"{name}_")

    def get(self, message: Message, name: str) -> Any:
        if self.message_type:
            return self.value(getattr(message, name))
        return self.value(message, f"{name}_")


def _header_of(value: Any, outer: Header) -> Header:
    """A part that has a time of its own is stamped with that, and leaves its frame to its type."""
    stamp = getattr(getattr(value, "pose", value), "stamp", None)
    if stamp is None:
        return outer
    return Header(stamp=time_message(stamp if 0 <= stamp < _LAST_STAMP_S else 0))


@dataclass(frozen=True)
class Many(Codec):
    """A tuple of records, in a sequence of their messages."""

    record: Record

    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        setattr(message, name, [self.record.message(each, sending) for each in value])

    def get(self, message: Message, name: str) -> Any:
        return tuple(map(self.record.value, getattr(message, name)))


@dataclass(frozen=True)
class Maybe(Codec):
    """A record or None: in a sequence of at most one, or else beside a flag has_NAME."""

    record: Record
    stem: str = ""  # in place of the dataclass's name for it

    def put(self, message: Message, name: str, value: Any, sending: Sending) -> None:
        if value is None:
            return
        if self.record.message_type:
            setattr(message, name, [self.record.message(value, sending)])
        else:
            setattr(message, f"has_{self.stem or name}", True)
            self.record.put(message, self.stem or name, value, sending)

    def get(self, message: Message, name: str) -> Any:
        if self.record.message_type:
            return next(map(self.record.value, getattr(message, name)), None)
        name = self.stem or name
        return self.record.get(message, name) if getattr(message, f"has_{name}") else None
