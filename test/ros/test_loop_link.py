"""The loop detector gets all keyframes, however many there are and whichever node restarts."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rig import BASE_FROM_CAMERA, assert_near, matrix, sent

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse
from elasticfusion_ros.graph.edge import Edge, EdgeKind
from elasticfusion_ros.graph.keyframe import keyframes_state
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros.loop_link import LoopClient
from elasticfusion_ros.ros.loop_server import LoopServer
from elasticfusion_ros.simulation import simulate

KEYFRAMES = 330


@pytest.fixture(scope="module")
def large(clip):
    """The room, and a long way from it along which every keyframe shows one corridor."""
    slam, elsewhere = Slam(), Slam()
    for frame in clip.frames:
        slam.process(frame)
    elsewhere.process(simulate("corridor", width=320).frame(0))
    atlas, step = slam.backend.atlas, from_twist(np.array([0, 0, -10.0, 0, 0, 0]))
    while (count := len(atlas.keyframes)) < KEYFRAMES:
        atlas.keyframes.append(elsewhere.backend.atlas.keyframes[0])
        edge = Edge(count - 1, count, step, np.eye(6), EdgeKind.ODOMETRY)
        atlas.graph.add_keyframe(atlas.graph.poses[-1] @ step, [edge])
        slam.backend.layout.add_keyframe()
    return slam


def answer(server, request):
    return sent(server.respond(sent(request)))


def new_server():
    return LoopServer(Config(), Workers(1))


def assert_catches_up(client, server, keyframes):
    for _ in range(6):
        client.receive(answer(server, client.request(None)))
    ours = keyframes_state([replace(each, photo=None) for each in keyframes])  # they stay behind
    theirs = keyframes_state(server.keyframes)
    assert all(np.array_equal(ours[name], theirs[name]) for name in ours)


def test_either_end_may_start_again(large):
    keyframes, server = large.backend.atlas.keyframes, new_server()
    client = LoopClient(keyframes)
    assert client.is_behind and client.request(object()).snapshot is None
    assert_catches_up(client, server, keyframes)
    assert_catches_up(client, server := new_server(), keyframes)
    assert_catches_up(LoopClient(keyframes[::-2]), server, keyframes[::-2])


def test_only_the_open_request_is_answered(large):
    client, other = (LoopClient(large.backend.atlas.keyframes[:2]) for _ in range(2))
    first = client.request(None)
    client.receive(answer(new_server(), first))
    second = client.request(None)
    for stale in (first, other.request(None)):
        client.receive(answer(new_server(), stale))
        assert client.waiting
    client.receive(answer(new_server(), second))
    assert not client.waiting


@pytest.mark.slow
def test_the_camera_is_found_in_a_large_map_after_each_restart(rig, large, clip):
    large.save(file := rig.folder / "large.efmap")
    map_from_world = large.trajectory().poses[0] @ inverse(clip.poses[0])
    settings = {"mapping": {"map": file, "localize": "true"}, "loop_closure": {}, "odometry": {}}
    nodes = {name: rig.start(name, **each) for name, each in settings.items()}
    # Before any frame, it gets all but those that the first search can bring.
    rig.wait_for(lambda: rig.status("loop_closure")["keyframes"] == "300")

    for restarted in ("loop_closure", "mapping"):
        rig.crash(nodes[restarted])
        nodes[restarted] = rig.start(restarted, **settings[restarted])
        rig.call("odometry/reset_odom")
        rig.mount()
        pose = rig.drive("pose", 3)
        assert_near(
            matrix(pose.pose.pose) @ BASE_FROM_CAMERA,
            map_from_world @ clip.poses[rig.shown[stamp_s(pose)]],
        )
        assert rig.status("loop_closure")["keyframes"] == str(KEYFRAMES)
