"""Bags of the RealSense Viewer and SDK, whose own layout is made to look like a ROS driver's.

Each stream has its topics under `/device_0/sensor_0/Depth_0` or the like. In a `.bag` they are
ROS 1 messages with meaningless frames; in a `.db3`, all but the samples are `name=value;` strings,
and the samples' headers hold the recorder's time.
"""

import math
import re
from array import array
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, calibration_field
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.io.sources import stamps
from elasticfusion_ros.io.sources.bags import messages
from elasticfusion_ros.io.sources.bags.bag import Bag, Topic, typestore
from elasticfusion_ros.io.sources.bags.storage import Channel

_SAMPLES = re.compile(r"(/device_\d+/sensor_\d+/(\w+?)_\d+)/(image|imu)/data(/compressed\w*)?")
_UNIT_BYTES = 4  # recent versions end each Image with its depth unit


class _Made(Topic):
    """Messages that are made when they are asked for, at the times of a recorded topic's."""

    def __init__(self, name: str, kind: str, like: Topic, make: Callable[[int], Message]) -> None:
        super().__init__(Channel(name, kind, "cdr"), [])
        self._received_ns, self._stamps_s, self._make = like._received_ns, like._stamps_s, make

    def message(self, index: int) -> Message:
        return self._make(index)

    def data(self, index: int) -> bytes:
        return bytes(typestore().serialize_cdr(self.message(index), self.type))


def convert(bag: Bag) -> None:
    """Give the SDK's streams frames, camera_info, TF and one IMU. Other bags stay as they are."""
    recorded = dict(bag.topics)
    streams = [match for match in map(_SAMPLES.fullmatch, recorded) if match]
    if not streams:
        return
    bag.kind, links, inertial = "RealSense SDK bag", [], {}

    def add(name: str, kind: str, like: Topic, make: Callable[[int], Message]) -> None:
        bag.topics[name] = _Made(name, kind, like, make)

    def below(pattern: str) -> Topic | None:
        return next((recorded[name] for name in recorded if re.fullmatch(pattern, name)), None)

    for match in streams:
        (stream, sensor), samples = match.group(1, 2), recorded[match[0]]
        if metadata := recorded.get(f"{stream}/{match[3]}/metadata"):
            _restamp(samples, metadata)
        frame = stream.strip("/").replace("/", "_")
        if topic := below(rf"{stream}/tf/(ref_)?\d+"):
            reference = f"{stream.split('/')[1]}_reference_{topic.name[-1]}"
            links.append((reference, frame, inverse(_stream_from_reference(topic))))
        if match[3] == "imu":
            inertial[sensor] = samples, frame
            del bag.topics[samples.name]
            continue
        add(samples.name, samples.type, samples, partial(_image, samples, frame))
        if topic := below(f"{stream}/(info/)?camera_info"):
            add(topic.name, messages.CAMERA_INFO, topic, partial(_camera_info, topic, frame))
        if sensor == "Depth":
            option = below(f"{stream.rpartition('/')[0]}/option/Depth.Units/value")
            if unit_m := _depth_unit_m(samples, option):
                bag.depth_scales[samples.name] = units_per_metre(unit_m)
    add("/tf_static", messages.TF, recorded["/file_version"], lambda _: messages.tf(0, links))
    gyro = inertial.get("Gyro") or inertial.get("Motion")
    accelerometer = inertial.get("Accel") or inertial.get("Motion")
    if first := gyro or accelerometer:
        add("/imu", messages.IMU, first[0], _united(*first, bool(gyro), accelerometer))


def seconds(stamp_ms: float) -> float:
    """One of the SDK's stamps, rounded as in its bags: live and stored ones must be equal."""
    return round(stamp_ms, 6) / 1000


def units_per_metre(unit_m: float) -> float:
    """Without the error of the SDK's float32."""
    return float(f"{1 / unit_m:.6g}")


def _restamp(samples: Topic, metadata: Topic) -> None:
    """Take the camera's stamps from a .db3's metadata. A sample that has none keeps its lag."""
    if metadata.serialisation != "cdr":
        return
    stated_s = {}
    for index, received_ns in enumerate(metadata.received_ns.tolist()):
        with suppress(InputError, ValueError):
            stated_s[received_ns] = seconds(float(_field(metadata.message(index), "timestamp")))
    known = sorted(each for each in stated_s.items() if math.isfinite(each[1]))
    if known:
        known_ns, known_s = np.transpose(known)
        received_ns = samples.received_ns
        nearest = stamps.nearest(known_ns, received_ns.astype(float))
        stamps_s = known_s[nearest] + (received_ns - known_ns[nearest]) / 1e9
        samples._stamps_s = array("d", stamps_s)


def _image(topic: Topic, frame: str, index: int) -> Message:
    image = _split_image(topic, index)[0]
    return replace(image, header=messages.header(topic._stamps_s[index], frame))


def _split_image(topic: Topic, index: int) -> tuple[Message, float]:
    """The image, and the depth unit in metres that follows it, or 0."""
    try:
        return topic.message(index), 0.0
    except InputError:
        data = topic.data(index)
        image = topic.parse(data[:-_UNIT_BYTES], index)
        return image, float(np.frombuffer(data[-_UNIT_BYTES:], "<f4")[0])


def _depth_unit_m(images: Topic, option: Topic | None) -> float | None:
    """The images' own unit comes first: the option may have changed after it was noted."""
    try:
        unit_m = _split_image(images, 0)[1]
    except InputError:
        unit_m = 0.0
    if not unit_m > 0 and option:
        unit_m = _numbers(option, str(option.message(len(option) - 1).data), 1)[0]
    return unit_m if 0 < unit_m < math.inf else None


def _stream_from_reference(topic: Topic) -> Transform:
    """The SDK's extrinsics take points into the stream's frame: the reverse of a link on TF."""
    message = topic.message(0)
    if hasattr(message, "rotation"):
        return to_matrix(message.translation, message.rotation)
    transform = np.eye(4)
    transform[:3, :3] = _numbers(topic, _field(message, "rotation"), 9).reshape(3, 3).T
    transform[:3, 3] = _numbers(topic, _field(message, "translation"), 3)
    return transform


def _camera_info(topic: Topic, frame: str, index: int) -> Message:
    message = topic.message(index)
    if hasattr(message, "distortion_model"):
        size, model = (message.width, message.height), message.distortion_model
        matrix, distortion = calibration_field(message, "k"), calibration_field(message, "d")
    else:
        named = ",".join(_field(message, name) for name in "width height fx fy ppx ppy".split())  # noqa: SIM905
        width, height, fx, fy, cx, cy = _numbers(topic, named, 6)
        size, model = (int(width), int(height)), _field(message, "model")
        matrix = np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1])
        distortion = _numbers(topic, _field(message, "coeffs"), 5)
    return messages.camera_info(0, frame, size, matrix.reshape(3, 3), model, distortion)


def _united(
    timed: Topic, frame: str, has_gyro: bool, accelerometer: tuple[Topic, str] | None
) -> Callable[[int], Message]:
    """Makes each of the gyro's samples an Imu with the acceleration at its time.

    The SDK has turned both into the depth camera's axes.
    """

    @cache
    def forces(topic: Topic) -> tuple[Array, Array]:
        vectors = [_vector(each.linear_acceleration) for each in topic]
        return topic.stamps_s, np.ascontiguousarray(np.transpose(vectors))

    def make(index: int) -> Message:
        time_s, force = timed._stamps_s[index], None
        if accelerometer:
            times_s, axes = forces(accelerometer[0])
            force = np.array([np.interp(time_s, times_s, axis) for axis in axes])
        rate = _vector(timed.message(index).angular_velocity) if has_gyro else None
        return messages.imu(time_s, frame, rate, force)

    return make


def _vector(vector: Any) -> Array:
    return np.array([vector.x, vector.y, vector.z])


def _field(message: Message, name: str) -> str:
    match = re.search(rf"(?:^|;){name}=([^;]*)", str(getattr(message, "data", "")))
    return match[1] if match else ""


def _numbers(topic: Topic, text: str, count: int) -> Array:
    try:
        return np.asarray_chkfinite(text.strip(",").split(","), np.float64).reshape(count)
    except ValueError:
        raise InputError(f"{topic.name} is damaged: restore the bag.") from None
