"""What passes between the nodes arrives as it was sent."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.msg import Packet
from rclpy.serialization import deserialize_message, serialize_message

from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.exchange.loops import Closure, ClosureKind, Findings
from elasticfusion_ros.geometry.deformation import Deformation
from elasticfusion_ros.loops.constraints import Ties
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.nodes import wire
from elasticfusion_ros.nodes.loop_link import Answer, Answerer, Asker
from elasticfusion_ros.odometry.odometry import Odometry
from elasticfusion_ros.saving import new_mapper, pack


def sent(content, compress=False):
    data = serialize_message(wire.encode(content, compress))
    return wire.decode(type(content), deserialize_message(data, Packet)), len(data)


def fused(clip):
    """The mapper after each frame that it is sent, and that frame."""
    config, workers = Config(), Workers(1)
    odometry, mapper = Odometry(config, workers), new_mapper(config, workers)
    for frame in clip.frames:
        if tracked := odometry.track(frame)[1]:
            mapper.fuse(tracked)
            odometry.accept(mapper.predict())
            yield mapper, tracked


@pytest.fixture(scope="module")
def mapped(clip):
    return list(fused(clip))[-1]


@pytest.mark.parametrize(
    ("compress", "metres", "normal", "grey_levels", "most_bytes"),
    [(False, 1e-4, 0.01, 0, 1_600_000), (True, 1e-3, 0.07, 3, 40e6 / 8 / 15)],
)
def test_views_keep_their_surface(mapped, compress, metres, normal, grey_levels, most_bytes):
    """Compressed, a frame and its prediction fit 15 times a second into 40 Mbit/s."""
    mapper, tracked = mapped
    total_bytes = 0
    for content in (tracked, mapper.predict()):
        received, size = sent(content, compress)
        total_bytes += size
        ours, theirs = content.view, received.view
        assert theirs.camera == ours.camera and received.pose.state is content.pose.state
        assert np.array_equal(received.pose.odom_from_camera, content.pose.odom_from_camera)
        assert np.array_equal(theirs.depth > 0, ours.depth > 0)
        assert np.abs(theirs.vertices - ours.vertices).max() < metres
        assert np.percentile(np.abs(theirs.normals - ours.normals), 99) < normal
        assert np.abs(theirs.colour.astype(int) - ours.colour).mean() <= grey_levels
    assert total_bytes < most_bytes


def test_a_view_may_have_no_colour_and_no_surface(mapped):
    view = mapped[1].view
    empty = replace(view, vertices=0 * view.vertices, normals=0 * view.normals, colour=None)
    received = sent(replace(mapped[0].predict(), view=empty))[0].view
    assert received.colour is None and not received.vertices.any() and not received.normals.any()


def test_two_loop_memories_stay_alike_through_closures_and_a_restart(clip):
    config, workers = Config(mapping={"level": False}), Workers(1)
    asker, answerer, handovers, closures = None, Answerer(config, workers), 0, 0
    for mapper, _ in fused(clip):
        asker = asker or Asker(mapper, LoopMemory())
        if not (question := asker.ask()):
            continue
        assert asker.ask() is None
        handovers += question.memory is not None
        answer = answerer.answer(sent(question)[0])
        if answer.findings and closures < 2 and len(question.views.nodes) > 100:
            answer = with_a_lift(answerer, answer, question.views)
            closures += 1
        assert asker.hear(Answer(answer.ticket - 1)) is None and asker.waiting
        asker.hear(sent(answer)[0])
        if closures == 1 and handovers == 1:
            answerer = Answerer(config, workers)
    assert (handovers, mapper.revision) == (2, 2)
    assert pack(answerer.closer.memory.state()) == pack(asker.memory.state())


def with_a_lift(answerer, answer, views):
    lift = Deformation.at_rest(views.nodes)
    lift.changes[:, 2, 3] = 0.005
    ties = Ties.choose(views.nodes, views.nodes)
    closure = Closure(
        ClosureKind.LOCAL, views.revision, views.pose, views.map_from_camera, 0.0, lift, ties
    )
    answerer._proposed = closure
    return replace(answer, findings=Findings(answer.findings.keyframe, closure))
