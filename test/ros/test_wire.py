"""What passes between the nodes arrives as it was sent."""

import typing
from dataclasses import fields, is_dataclass, replace
from enum import Enum

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rclpy.serialization import serialize_message
from rig import sent
from std_msgs.msg import Header

from elasticfusion_ros import Config, RobotReadings, Slam
from elasticfusion_ros.core.geometry.projection import DepthNoise
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Upright
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.graph import loop
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.conversions.codecs import Record
from elasticfusion_ros.ros.exchanges import LoopRequest, LoopResponse


def records(codec):
    codec = getattr(codec, "record", codec)
    if isinstance(codec, Record):
        yield codec
        for inner in codec.fields.values():
            yield from records(inner)


def dataclasses_in(hint):
    if hint in (Photo, StoredPhoto):  # they stay with the sender
        return
    if is_dataclass(hint):
        yield hint
    inner = typing.get_type_hints(hint).values() if is_dataclass(hint) else typing.get_args(hint)
    for each in inner:
        yield from dataclasses_in(each)


def test_every_field_of_a_dataclass_is_in_its_message():
    carried = {each.kind: set(each.fields) for sent in wire.SENT for each in records(sent)}
    carried[View] |= {"camera", "vertices", "normals", "colour"}  # as a PackedView
    for kind in {kind for each in wire.SENT for kind in dataclasses_in(each.kind)}:
        assert carried.get(kind) == {field.name for field in fields(kind)}, (
            f"give each field of {kind.__name__} a line in ros/conversions/wire.py and in msg/"
        )


def assert_same(ours, theirs, name="content"):
    if isinstance(ours, View):
        assert np.allclose(ours.vertices, theirs.vertices, atol=1e-4), name
    if is_dataclass(ours):
        for key in {field.name for field in fields(ours)} - {"vertices", "normals", "photo"}:
            assert_same(getattr(ours, key), getattr(theirs, key), f"{name}.{key}")
    elif isinstance(ours, tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair, name)
    elif isinstance(ours, np.ndarray):
        assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs), name
    else:
        assert ours is theirs if isinstance(ours, Enum | None) else ours == theirs, name


@pytest.fixture(scope="module")
def mapped(clip):
    slam = Slam()
    for frame in clip.frames:
        slam.process(frame)
    return slam.backend.last_prediction


@pytest.mark.parametrize(
    ("compress", "metres", "normal", "grey_levels", "max_bytes"),
    [(False, 1e-4, 0.01, 0, 1_600_000), (True, 1e-3, 0.07, 3, 40e6 / 8 / 15)],
)
def test_views_keep_their_surface(mapped, compress, metres, normal, grey_levels, max_bytes):
    """Compressed, a frame and its prediction fit 15 times a second into 40 Mbit/s."""
    total_bytes = 0
    for content in mapped:
        received = sent(content, compress)
        total_bytes += len(serialize_message(wire.encode(content, Header(), compress)))
        ours, theirs = content.view, received.view
        assert theirs.camera == ours.camera and received.pose.state is content.pose.state
        assert np.array_equal(received.pose.odom_from_camera, content.pose.odom_from_camera)
        assert np.array_equal(theirs.depth > 0, ours.depth > 0)
        assert np.abs(theirs.vertices - ours.vertices).max() < metres
        assert np.percentile(np.abs(theirs.normals - ours.normals), 99) < normal
        assert np.abs(theirs.colour.astype(int) - ours.colour).mean() <= grey_levels
    assert total_bytes < max_bytes


def test_a_fleets_views_are_lean_and_keep_their_surface(mapped):
    total_bytes = 0
    for content in mapped:
        message = wire.encode(content, Header(), compress=True, lean=True)
        total_bytes += len(serialize_message(message))
        ours, theirs = content.view, wire.decode(message).view
        kept = theirs.depth > 0
        assert theirs.coverage > 0.9 * ours.coverage and theirs.noise == ours.noise
        assert (np.abs(theirs.depth - ours.depth) <= ours.depth**2 / 3900)[kept].all()
        cosines = (theirs.normals * ours.normals).sum(axis=0)[kept]
        assert np.median(cosines) > np.cos(np.radians(3))
    assert total_bytes < 5e6 / 8 / 5


def test_a_view_may_have_no_colour_and_no_surface(mapped):
    view = mapped[0].view
    empty = replace(view, vertices=0 * view.vertices, normals=0 * view.normals, colour=None)
    received = sent(replace(mapped[1], view=empty)).view
    assert received.colour is None and not received.vertices.any() and not received.normals.any()


def test_all_that_is_optional_arrives_whether_it_is_there_or_not(mapped, clip):
    frame, random = mapped[0], np.random.default_rng(0).random
    robot = {field.name: random((4, 4)) for field in fields(RobotReadings)}
    robot = RobotReadings(**robot | {"gyro_from_camera": random((3, 3)), "up": random(3)})
    known = {
        "upright": Upright(random(3), random(3), 0.5, True),
        "robot": robot,
        "bridge": random((6, 6)),
    }
    pose = replace(frame.pose, **known, doubts=("dark",), loss_cause="no_depth")
    view = replace(
        frame.view, masked=(frame.view.depth > 2).astype(np.uint8), noise=DepthNoise(0.1, 0.2)
    )
    sparse = Slam(Config(mapping={"model": "directional"}))
    for each in clip.frames[:30]:
        sparse.process(each)
    prediction, keyframe = sparse.backend.last_prediction[1], sparse.backend.atlas.keyframes[0]
    assert prediction.surfels

    own, kind = loop.RelativePose(3, random((4, 4))), loop.ClosureKind.MERGE
    near = loop.Expectation(own, random((4, 4)), 2.5)
    full, bare = (
        loop.Query(pose, own, near, near, True, 7.0),
        loop.Query(pose, *[None] * 3, False, 0),
    )
    graph = {
        "poses": random((2, 4, 4)),
        "maps": np.array([0, 1]),
        "slack_m": np.array([0, np.inf]),
        "levelled": np.array([True, False]),
    }
    snapshot = loop.Snapshot(
        **graph,
        breaks=(loop.Break(own, 1, 0.5, random(3)),),
        probe=loop.Probe(full, replace(keyframe, colour=None), kind),
        views=loop.ModelViews(bare, view, frame.view, own),
    )
    edges = tuple(loop.Loop(pose, own, each, random((6, 6)), kind, 3) for each in (own, None))
    for content in (
        replace(
            frame, pose=pose, view=view, exposure=1.25, surfels_used=0, moving_m=np.rint(view.depth)
        ),
        replace(frame, exposure=None, surfels_used=None),
        prediction,
        LoopRequest(2**62, 5, 1, (keyframe,), snapshot, True),
        LoopRequest(1, 5, 1, (), replace(snapshot, probe=None, views=None), False),
        LoopRequest(1, 5, 1, (), None, True),
        LoopResponse(1, 2, edges, {"local": {"attempts": 3, "refused": {"too far": 2}}}),
    ):
        assert_same(content, sent(content))
    moving = replace(frame, moving_m=np.rint(view.depth))
    assert_same(moving.moving_m, sent(moving, compress=True).moving_m)
    assert np.array_equal(sent(prediction).surfels.normals, prediction.surfels.normals)
    message = wire.encode(LoopResponse(1, 2, edges), Header(frame_id="map"))
    assert message.header.frame_id == "map"
    assert stamp_s(message.loops[0]) == pytest.approx(pose.stamp) and pose.stamp > 1
