"""What passes between the nodes arrives as it was sent."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.msg import Packet
from rclpy.serialization import deserialize_message, serialize_message

from elasticfusion_ros import Slam
from elasticfusion_ros.ros.conversions import wire


def sent(content, compress=False):
    data = serialize_message(wire.encode(content, compress))
    return wire.decode(type(content), deserialize_message(data, Packet)), len(data)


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
