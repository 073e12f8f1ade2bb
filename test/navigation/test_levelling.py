"""The map's frame against the simulator's, whose z is up from the floor."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.graph.floor import find_floor
from elasticfusion_ros.simulation import Scene, Simulation, box, camera_pose, simulate
from elasticfusion_ros.simulation.interiors import living_room
from elasticfusion_ros.simulation.paints import BARE, COLLAGE, FLOORBOARDS
from elasticfusion_ros.tracking.preparation import prepare

IMAGE_UP = np.array([[0, -1.0, 0]])
FLOOR = box((-4, 4), (-4, 4), (-1, 0), BARE, top=FLOORBOARDS)


def shot(poses, scene=None):
    return Simulation(scene or living_room(), np.array(poses), width=160)


def assert_level(map_from_camera, world_from_camera, height=True):
    assert map_from_camera[2, :3] @ world_from_camera[2, :3] > np.cos(np.radians(1.5))
    assert not height or map_from_camera[2, 3] == pytest.approx(world_from_camera[2, 3], abs=0.03)


@pytest.mark.parametrize(("yaw", "pitch", "roll"), [(0, -30, 0), (200, -30, 12), (290, -45, -5)])
def test_the_first_pose_of_a_pitched_camera_is_level(yaw, pitch, roll):
    truth = camera_pose(0.2, -0.3, 1.3, yaw, pitch, roll)
    slam = Slam(Config(compute={"threads": 1}))
    assert_level(slam.process(shot([truth]).frame(0)).pose, truth)
    assert slam.report()["level"] == {"source": "floor", "floor": True}
    assert not slam.report()["closures"]
    cloud = slam.cloud()
    assert np.median(cloud.positions[cloud.normals[:, 2] > 0.9, 2]) == pytest.approx(0, abs=0.02)


def test_a_floor_that_comes_late_moves_the_path_and_the_keyframes(mapped, tmp_path):
    truth = [camera_pose(0.3, -0.4, 1.4, 20, pitch) for pitch in np.linspace(10, -32, 36)]
    frames = list(shot(truth))
    assert mapped(frames[:5]).report()["level"]["source"] is None
    slam = mapped(frames)
    for index in (0, -1):
        assert_level(slam.trajectory().poses[index], truth[index])

    slam.save(tmp_path / "map.efmap")
    again = mapped(frames[:8], load=tmp_path / "map.efmap")  # which show no floor
    assert again.report()["level"]["source"] == "loaded"
    assert separation(again.trajectory().poses[-1], slam.trajectory().poses[7])[0] < 0.02


def test_a_table_gives_way_to_the_floor_beneath(mapped):
    top = box((-0.3, 2.0), (-1, 1), (0.7, 0.75), BARE, top=COLLAGE)
    vase = box((0.9, 1.1), (0.1, 0.3), (0.75, 0.95), BARE, top=COLLAGE)
    truth = [camera_pose(0, 0, 1.5, yaw, -46) for yaw in np.linspace(0, 80, 41)]
    frames = list(shot(truth, Scene([FLOOR, top, vase])))
    assert mapped(frames[:1]).trajectory().poses[0, 2, 3] == pytest.approx(0.75, abs=0.03)
    assert_level(mapped(frames).trajectory().poses[0], truth[0])


@pytest.mark.parametrize("pitch", [0, -30, -58])
def test_a_wall_is_not_taken_for_the_floor(pitch):
    wall = box((0.9, 2), (-4, 4), (-5, 3), BARE)
    scene = Scene([wall, FLOOR] if pitch < -50 else [wall])
    view = prepare(shot([camera_pose(0, 0, 1.5, 0, pitch)], scene).frame(0), Config().input)
    assert find_floor(view, IMAGE_UP, 50) is None


def test_with_no_floor_it_says_so_and_keeps_the_first_frame(mapped, caplog):
    wall = simulate("wall", width=80)
    with caplog.at_level(logging.INFO):
        slam = mapped(wall.frame(index) for index in range(0, 120, 2))
    assert caplog.text.count("No floor is in sight") == 1
    assert slam.report()["level"] == {"source": None, "floor": False}
    assert np.allclose(slam.trajectory().poses[0], camera_pose(0, 0, 0))


@pytest.mark.parametrize("source", ["gravity", "tf"])
def test_the_robot_levels_a_map_with_no_floor_in_sight(mapped, source):
    truth = camera_pose(0, 0, 1.4, 0, 25, 10)
    known = {"up": 9.8 * truth[2, :3]} if source == "gravity" else {"base_from_camera": truth}
    slam = mapped([replace(shot([truth]).frame(0), robot=RobotReadings(**known))])
    assert slam.report()["level"] == {"source": source, "floor": False}
    assert_level(slam.trajectory().poses[0], truth, height=source == "tf")


@pytest.mark.parametrize(("error_deg", "source"), [(0.5, "tf"), (15, "floor")])
def test_the_floor_gives_the_height_and_overrules_a_wrong_mount(mapped, error_deg, source):
    truth, mount = camera_pose(0, 0, 1.0, 0, -30), camera_pose(0.1, 0, 0.8, 0, error_deg - 30)
    slam = mapped([replace(shot([truth]).frame(0), robot=RobotReadings(base_from_camera=mount))])
    assert slam.report()["level"] == {"source": source, "floor": True}
    assert_level(slam.trajectory().poses[0], truth)


def test_given_poses_and_the_switch_keep_the_frame(mapped):
    truth = camera_pose(0.2, -0.3, 1.3, 0, -30)
    frames, given = list(shot([truth])), from_twist(np.arange(6) / 5) @ inverse(truth)
    assert np.allclose(mapped(frames, [given]).trajectory().poses[0], given)
    unlevelled = mapped(frames, mapping={"level": False})
    assert np.allclose(unlevelled.trajectory().poses[0], camera_pose(0, 0, 0))
