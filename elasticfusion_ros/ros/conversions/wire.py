"""The stages' dataclasses as the messages between the nodes, and back.

A new field of a dataclass needs a line here and one in its file in msg/.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from std_msgs.msg import Header

from elasticfusion_ros import msg
from elasticfusion_ros.core.directions import RankedSurfels
from elasticfusion_ros.core.features import Features
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.correction import Correction, Ownership
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.projection import DepthNoise
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Upright
from elasticfusion_ros.core.lights import Light, Lights, Reflections
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.core.tracking import OdometryPose, Prediction, TrackedFrame, TrackingState
from elasticfusion_ros.graph import loop
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros.conversions.codecs import (
    LeftBehind,
    Many,
    Maybe,
    Pixels,
    Plain,
    Record,
    Sending,
    matrix,
    named,
    numbers,
    perhaps,
    scalar,
)
from elasticfusion_ros.ros.conversions.packed_view import PackedView
from elasticfusion_ros.ros.exchanges import Batch, Estimate, LoopRequest, LoopResponse

_BOOL, _INT, _FLOAT = map(scalar, (bool, int, float))
_TRANSFORM, _ANY_TRANSFORM = matrix(4, 4), numbers(np.float64, 4, 4)
_POINTS, _VALUES = numbers(np.float64, -1, 3), numbers(np.float64, -1)
_COLOUR = Pixels(np.uint8, "rgb8", msg.Picture.JPEG)
_MASK = Pixels(np.uint8, "mono8", msg.Picture.PNG)
_NOISE = Record(DepthNoise, near_m=_FLOAT, per_m=_FLOAT)
_DIRECTION = numbers(np.float64, 3)
_KIND = named(loop.ClosureKind)


class _ViewRecord(Record):
    """Its camera, vertices, normals and colour travel as a `PackedView`."""

    packed = Record(
        PackedView,
        msg.View,
        camera=Record(Camera, width=_INT, height=_INT, fx=_FLOAT, fy=_FLOAT, cx=_FLOAT, cy=_FLOAT),
        depth_step_m=_FLOAT,
        depth=Pixels(np.uint16, "16UC1", msg.Picture.PNG),
        colour=_COLOUR,
        steps=_FLOAT,
        surface=replace(_MASK, planes=5),
        strays=numbers(np.int32, -1),
        stray_xy=numbers(np.float32, 2, -1),
    )

    def fill(self, message: Message, value: Any, sending: Sending, prefix: str = "") -> None:
        packed = (
            PackedView.lean(value)
            if sending.lean
            else PackedView.of(value, coarse=sending.compress)
        )
        self.packed.fill(message, packed, sending)
        super().fill(message, value, sending)

    def value(self, message: Message, prefix: str = "") -> Any:
        others = {name: codec.get(message, name) for name, codec in self.fields.items()}
        return replace(self.packed.value(message).view(others["noise"]), **others)


def _attempts(counts: dict[str, dict[str, Any]]) -> list[Message]:
    return [
        msg.Attempts(
            kind=kind,
            attempts=each["attempts"],
            reasons=list(each["refused"]),
            refusals=list(each["refused"].values()),
        )
        for kind, each in counts.items()
    ]


def _counts(attempts: list[Message]) -> dict[str, dict[str, Any]]:
    return {
        each.kind: {
            "attempts": each.attempts,
            "refused": dict(zip(each.reasons, each.refusals, strict=True)),
        }
        for each in attempts
    }


_VIEW = _ViewRecord(View, msg.View, masked=_MASK, noise=_NOISE)
_POSE = Record(
    OdometryPose,
    msg.TrackedPose,
    stamp=_FLOAT,
    clock_s=_FLOAT,
    segment=_INT,
    state=named(TrackingState),
    odom_from_camera=_TRANSFORM,
    covariance=matrix(6, 6),
    upright=Record(Upright, gravity=_DIRECTION, mount=_DIRECTION, height_m=_FLOAT, stands=_BOOL),
    loss_cause=Plain(lambda cause: cause or "", lambda text: text or None),
    time_s=_FLOAT,
    robot=Record(
        RobotReadings,
        base_from_camera=_ANY_TRANSFORM,
        wheels_from_camera=_ANY_TRANSFORM,
        gyro_from_camera=numbers(np.float64, 3, 3),
        up=_DIRECTION,
        outside_from_camera=_ANY_TRANSFORM,
    ),
    bridge=numbers(np.float64, 6, 6),
    doubts=Plain(list, tuple),
    camera_name=scalar(str),
    lead_from_camera=_ANY_TRANSFORM,
    robot_name=scalar(str),
)
_FRAME = Record(
    TrackedFrame,
    msg.TrackedFrame,
    pose=_POSE,
    view=_VIEW,
    exposure=perhaps(float),
    surfels_used=perhaps(int),
    is_given=_BOOL,
    moving_m=Pixels(np.float16, "16UC1", msg.Picture.PNG, widened=np.float32),
    photo=LeftBehind(),  # it would double the traffic, and few frames become keyframes
)
_SURFELS = Record(
    RankedSurfels,
    points=numbers(np.float32, 3, -1),
    normals=numbers(np.float32, 3, -1),
    greys=Pixels(np.float32, "32FC1"),
    variances_m2=numbers(np.float32, -1),
    coverage=_FLOAT,
)
_PREDICTION = Record(Prediction, msg.Prediction, pose=_POSE, view=_VIEW, surfels=Maybe(_SURFELS))

_KEYFRAME = Record(
    Keyframe,
    msg.Keyframe,
    stamp=_FLOAT,
    clock_s=_FLOAT,
    camera=_VIEW.packed.fields["camera"],
    depth_m=Pixels(np.float16, "16UC1"),
    colour=replace(_COLOUR, compression=msg.Picture.RAW),  # as `mapping` keeps it
    features=Record(Features, points=_POINTS, descriptors=numbers(np.uint8, -1, 32)),
    noise=_NOISE,
    photo=LeftBehind(),
)
_RELATIVE = Record(
    loop.RelativePose, msg.RelativePose, keyframe=_INT, keyframe_from_camera=_TRANSFORM
)
_EXPECTATION = Record(
    loop.Expectation, msg.Expectation, where=_RELATIVE, odom_from_camera=_TRANSFORM, radius_m=_FLOAT
)
_BREAK = Record(
    loop.Break, msg.Break, before=_RELATIVE, after=_INT, radius_m=_FLOAT, coasting=matrix(3)
)
_QUERY = Record(
    loop.Query,
    msg.Query,
    pose=_POSE,
    own=Maybe(_RELATIVE),
    hint=Maybe(_EXPECTATION),
    strayed=Maybe(_EXPECTATION),
    is_first=_BOOL,
    travelled_m=_FLOAT,
)
_SNAPSHOT = Record(
    loop.Snapshot,
    msg.Snapshot,
    poses=numbers(np.float64, -1, 4, 4),
    maps=numbers(np.int64, -1),
    slack_m=_VALUES,
    levelled=numbers(np.bool_, -1),
    breaks=Many(_BREAK),
    probe=Maybe(Record(loop.Probe, query=_QUERY, keyframe=_KEYFRAME, kind=_KIND)),
    views=Maybe(Record(loop.ModelViews, query=_QUERY, active=_VIEW, inactive=_VIEW, old=_RELATIVE)),
)
_EDGE = Record(
    loop.Loop,
    msg.Edge,
    pose=_POSE,
    old=_RELATIVE,
    own=Maybe(_RELATIVE),
    information=matrix(6, 6),
    kind=_KIND,
    support=_INT,
)
_LOOP_REQUEST = Record(
    LoopRequest,
    msg.LoopRequest,
    ticket=_INT,
    atlas=_INT,
    first=_INT,
    keyframes=Many(_KEYFRAME),
    snapshot=Maybe(_SNAPSHOT),
    closes_loops=_BOOL,
)
_LOOP_RESPONSE = Record(
    LoopResponse,
    msg.LoopResponse,
    ticket=_INT,
    keyframes=_INT,
    loops=Many(_EDGE),
    counts=Plain(_attempts, _counts),
)

_CORRECTION = Record(
    Correction,
    msg.Correction,
    ownership=Record(Ownership, starts_s=numbers(np.float32, -1), owners=numbers(np.int32, -1)),
    new_from_old=numbers(np.float64, -1, 4, 4),
)
_TIMED_POINTS = Record(TimedPoints, positions=_POINTS, times_s=_VALUES)
_REFLECTIONS = Record(
    Reflections,
    msg.Reflections,
    revision=_INT,
    corrections=Many(_CORRECTION),
    camera_position=matrix(3),
    origins=_TIMED_POINTS,
    directions=_POINTS,
    surface=_TIMED_POINTS,
    greys=_VALUES,
)
_LIGHT = Record(
    Light,
    msg.MappedLight,
    position=matrix(3),
    bounds=matrix(2, 3),
    direction=matrix(3),
    spread=_FLOAT,
    votes=_INT,
    born_s=_FLOAT,
)
_BATCH = Record(
    Batch,
    msg.LightBatch,
    ticket=_INT,
    follows=perhaps(int),
    reflections=Many(_REFLECTIONS),
    known=Many(_LIGHT),
)
_ESTIMATE = Record(
    Estimate,
    msg.LightEstimate,
    ticket=_INT,
    counted=_BOOL,
    lights=Maybe(Record(Lights, revision=_INT, lights=Many(_LIGHT)), stem="found"),
)

SENT = _POSE, _FRAME, _PREDICTION, _LOOP_REQUEST, _LOOP_RESPONSE, _BATCH, _ESTIMATE
_BY_TYPE = {kind: record for record in SENT for kind in (record.kind, record.message_type)}


def encode(content: object, header: Header, compress: bool = False, lean: bool = False) -> Message:
    """The message of a dataclass. The switches are those of `Sending`."""
    message = _BY_TYPE[type(content)].message(content, Sending(header, compress, lean))
    message.header = header
    return message


def decode(message: Message) -> Any:
    """The inverse of `encode`."""
    return _BY_TYPE[type(message)].value(message)
