"""`light_estimation` beside the other nodes, in a simulated showroom."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rig import Rig
from visualization_msgs.msg import Marker

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.ros.conversions.lights import LIGHTS, MARKERS


@pytest.fixture
def rig(ros, showroom, tmp_path):
    Slam(Config(lights={"enabled": True}))  # compiles the kernels into the cache
    rig = Rig(showroom, tmp_path)
    rig.listen(LIGHTS, MARKERS)
    yield rig
    rig.close()


def play(rig, indices):
    """At the clip's 10 Hz."""
    for index in indices:
        rig.time_s += 2 / 30
        rig.step(index=index)


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def heard_as(rig, written):
    """Whether the latest message says what lights.json does."""
    heard = rig.heard["lights"][-1].lights
    found = [
        [
            *xyz(x.position),
            *xyz(x.bounds[0]),
            *xyz(x.bounds[1]),
            *xyz(x.direction),
            x.spread,
            x.votes,
        ]
        for x in heard
    ]
    wanted = [np.hstack([np.ravel(value) for value in entry.values()]) for entry in written]
    return len(found) == len(wanted) and np.allclose(found, wanted, rtol=0, atol=2e-4)


@pytest.mark.slow
def test_lamps_are_found_published_saved_and_outlive_the_node(rig, showroom):
    output, lit = rig.folder / "out", {"lights.enabled": True}
    mapping, odometry = rig.start("mapping", output=output, **lit), rig.start("odometry", **lit)
    rig.wait_for(lambda: rig.status("odometry")["map_listens"] == "True")
    rig.wait_for(lambda: rig.heard["pose"], lambda: rig.step(index=0))

    play(rig, range(1, 40))  # no node waits for it, and what it has missed is kept for it
    rig.wait_for(lambda: "light_estimation is not running" in mapping.log)
    estimator = rig.start("light_estimation", **lit)
    rig.wait_for(lambda: rig.heard["lights"])
    play(rig, range(40, 75))
    rig.wait_for(lambda: len(rig.heard["lights"][-1].lights) == 2)
    assert rig.status("light_estimation")["lights"] == "2"

    rig.crash(estimator)
    play(rig, range(75, 80))
    rig.heard["lights"].clear()
    rig.start("light_estimation", **lit)
    rig.wait_for(lambda: rig.heard["lights"])
    assert mapping.stop() == odometry.stop() == 0

    written = json.loads((output / "lights.json").read_text())
    lights = [SimpleNamespace(position=entry["position"]) for entry in written]
    showroom.assert_lamps(lights, read_trajectory(output / "trajectory.txt").poses[0])
    rig.wait_for(lambda: heard_as(rig, written))
    report = json.loads((output / "report.json").read_text())
    assert report["lights"]["found"] == 2 and report["lights"]["rays"] > 100


def test_one_process_shows_a_loaded_maps_lights_until_a_reset(rig, showroom):
    slam = Slam(Config(lights={"enabled": True}))
    for frame, pose in zip(showroom.frames, showroom.poses, strict=True):
        slam.process(frame, pose)
    slam.save(rig.folder / "map.efmap")
    arguments = "lights:=true", f"map:={rig.folder}", "single_process:=true"
    launch = rig.launch("localization", *arguments)

    rig.wait_for(lambda: rig.heard["lights"] and rig.heard["light_markers"])
    assert heard_as(rig, [light.as_json() for light in slam.lights()])
    assert rig.heard["lights"][-1].header.frame_id == "map" and len(launch.family()) == 2
    clear, *markers = rig.heard["light_markers"][-1].markers
    assert clear.action == Marker.DELETEALL and len({(x.ns, x.id) for x in markers}) == 4
    for light, box, arrow in zip(slam.lights(), markers[::2], markers[1::2], strict=True):
        corners = np.add(xyz(box.pose.position), np.outer([-0.5, 0.5], xyz(box.scale)))
        np.testing.assert_allclose(corners, light.bounds, atol=0.011)
        tail, tip = np.array([xyz(point) for point in arrow.points])
        np.testing.assert_allclose([tail, 2 * (tip - tail)], [light.position, light.direction])

    rig.call("mapping/reset")
    rig.wait_for(lambda: not rig.heard["lights"][-1].lights)
    rig.wait_for(lambda: len(rig.heard["light_markers"][-1].markers) == 1)
