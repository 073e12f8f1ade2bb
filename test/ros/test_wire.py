"""What passes between the nodes arrives as it was sent."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.msg import Packet
from rclpy.serialization import deserialize_message, serialize_message

from elasticfusion_ros import Slam
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.deformation import Deformation
from elasticfusion_ros.graph.closure import Closure, ClosureKind
from elasticfusion_ros.graph.constraints import RelativeConstraints
from elasticfusion_ros.io.saved_maps import pack
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.loop_link import LoopClient, LoopResponse, LoopServer
from elasticfusion_ros.tracking.tracker import Tracker


def sent(content, compress=False):
    data = serialize_message(wire.encode(content, compress))
    return wire.decode(type(content), deserialize_message(data, Packet)), len(data)


def stepped(clip, config):
    """The back end after each frame that it is sent, that frame, and what it brought."""
    tracker, backend = Tracker(config, Workers(1)), Slam(config).backend
    for frame in clip.frames:
        if tracked := tracker.track(frame)[1]:
            step = backend.step(tracked)
            tracker.accept(step.prediction)
            yield backend, tracked, step


@pytest.fixture(scope="module")
def mapped(clip):
    *_, (backend, _, _) = stepped(clip, Config())
    return backend.last_prediction


@pytest.mark.parametrize(
    ("compress", "metres", "normal", "grey_levels", "max_bytes"),
    [(False, 1e-4, 0.01, 0, 1_600_000), (True, 1e-3, 0.07, 3, 40e6 / 8 / 15)],
)
def test_views_keep_their_surface(mapped, compress, metres, normal, grey_levels, max_bytes):
    """Compressed, a frame and its prediction fit 15 times a second into 40 Mbit/s."""
    total_bytes = 0
    for content in mapped:
        received, size = sent(content, compress)
        total_bytes += size
        ours, theirs = content.view, received.view
        assert theirs.camera == ours.camera and received.pose.state is content.pose.state
        assert np.array_equal(received.pose.odom_from_camera, content.pose.odom_from_camera)
        assert np.array_equal(theirs.depth > 0, ours.depth > 0)
        assert np.abs(theirs.vertices - ours.vertices).max() < metres
        assert np.percentile(np.abs(theirs.normals - ours.normals), 99) < normal
        assert np.abs(theirs.colour.astype(int) - ours.colour).mean() <= grey_levels
    assert total_bytes < max_bytes


def test_a_view_may_have_no_colour_and_no_surface(mapped):
    view = mapped[0].view
    empty = replace(view, vertices=0 * view.vertices, normals=0 * view.normals, colour=None)
    received = sent(replace(mapped[1], view=empty))[0].view
    assert received.colour is None and not received.vertices.any() and not received.normals.any()


def test_two_loop_memories_stay_alike_through_closures_and_a_restart(clip, monkeypatch):
    config, workers = Config(mapping={"level": False}), Workers(1)
    client, server, handovers = None, LoopServer(config, workers), 0
    monkeypatch.setattr(LoopDetector, "_loop", lift_twice)
    for backend, _, step in stepped(clip, config):
        client = client or LoopClient(backend.memory)
        if not step.snapshot:
            continue
        request = client.request(step.snapshot)
        handovers += request.memory is not None
        response = server.respond(sent(request)[0])
        assert client.receive(LoopResponse(response.ticket - 1)) is None and client.waiting
        if findings := client.receive(sent(response)[0]):
            backend.add(findings)
        if backend.atlas.revision == 1 and handovers == 1:
            server = LoopServer(config, workers)
    assert (handovers, backend.atlas.revision) == (2, 2)
    assert pack(server.detector.memory.state()) == pack(backend.memory.state())


def lift_twice(_detector, seen, *_):
    if seen.revision == 2 or len(nodes := seen.structure.nodes) <= 100:
        return None
    lift = Deformation.at_rest(nodes)
    lift.changes[:, 2, 3] = 0.005
    where, pairs = (seen.revision, seen.pose), RelativeConstraints.choose(nodes, nodes)
    return Closure(*where, seen.map_from_camera, lift, ClosureKind.LOCAL, 0.0, pairs)
