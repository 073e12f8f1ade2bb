"""The IMU, the mount and the floor check one another; what is wrong or doubtful is a finding."""

from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros import Config, RobotReadings
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.core.level import angle_deg
from elasticfusion_ros.graph.floor import find_floor
from elasticfusion_ros.graph.posture import Posture
from elasticfusion_ros.simulation import Scene, Simulation, box, camera_pose
from elasticfusion_ros.simulation.interiors import living_room
from elasticfusion_ros.simulation.paints import BARE, COLLAGE, FLOORBOARDS
from elasticfusion_ros.simulation.shapes import place, placement
from elasticfusion_ros.tracking.preparation import prepare

Z_DOWN = np.diag([1.0, -1, -1])
Y_UP_FROM_Z_UP = placement(0, -1, 0) @ np.eye(4)[[0, 2, 1, 3]] * [[1], [1], [-1], [1]]


def turning(roll=0, count=1):
    poses = [camera_pose(0.2, -0.3, 1.0, 3 * index, -25, roll) for index in range(count)]
    return list(Simulation(living_room(), np.array(poses), width=160)), poses


@pytest.fixture(scope="module")
def upright():
    return turning(count=16)


@pytest.fixture(scope="module")
def upside_down():
    return turning(180, count=8)


def with_readings(shots, readings):
    return [
        replace(frame, robot=RobotReadings(**readings(pose)))
        for frame, pose in zip(*shots, strict=True)
    ]


def said(slam):
    found = slam.report()["verdict"]["findings"]
    return {each["cause"]: each["message"] for each in found if each["cause"] in ("up", "imu")}


def is_level(slam, truth):
    pose = slam.trajectory().poses[0]
    return angle_deg(pose[2, :3], truth[2, :3]) < 1.5 and abs(pose[2, 3] - truth[2, 3]) < 0.03


@pytest.mark.parametrize("roll", [0, 90, 180])
@pytest.mark.parametrize("sensors", [("up",), ("base_from_camera",), ("up", "base_from_camera")])
def test_true_sensors_level_a_camera_at_any_roll_and_get_no_finding(mapped, roll, sensors):
    (frame,), (pose,) = turning(roll)
    true = {"up": pose[2, :3], "base_from_camera": pose}
    slam = mapped([replace(frame, robot=RobotReadings(**{key: true[key] for key in sensors}))])
    assert is_level(slam, pose) and not said(slam)


@pytest.mark.parametrize("spoilt", [-np.eye(3), Z_DOWN, np.eye(3)[[2, 0, 1]], None])
def test_the_mount_and_the_floor_outvote_a_wrong_imu(mapped, upright, spoilt):
    frame, pose = upright[0][0], upright[1][0]
    spoilt = placement(tilt_deg=20)[:3, :3] if spoilt is None else spoilt
    readings = RobotReadings(base_from_camera=pose, up=spoilt[:, 2] @ pose[:3, :3])
    slam = mapped([replace(frame, robot=readings)])
    assert is_level(slam, pose) and slam.report()["level"]["source"] == "tf"
    assert list(said(slam)) == ["imu"]


@pytest.mark.parametrize(("height_m", "with_imu"), [(1.0, False), (1.0, True), (0.0, False)])
def test_a_mount_without_the_optical_turn_is_named(mapped, upright, height_m, with_imu):
    frame, pose = upright[0][0], upright[1][0]
    body = pose @ inverse(camera_pose(0, 0, 0))
    body[2, 3] = height_m
    readings = RobotReadings(base_from_camera=body, up=body[2, :3] if with_imu else None)
    slam = mapped([replace(frame, robot=readings)])
    assert is_level(slam, pose) and "optical frame" in said(slam)["up"]


@pytest.mark.parametrize(("pitch", "roll"), [(-25, 180), (-25, 90), (-10, 0)])
def test_a_floor_at_the_mounts_height_outvotes_its_rotation(mapped, upright, pitch, roll):
    mount = camera_pose(0, 0, 1.0, 0, pitch, roll)
    slam = mapped([replace(upright[0][0], robot=RobotReadings(base_from_camera=mount))])
    assert is_level(slam, upright[1][0]) and "mount" in said(slam)["up"]


def test_a_lone_imu_whose_gyro_turns_the_wrong_way_gives_the_map_back(mapped):
    shots = turning(count=36)
    first = shots[1][0]

    def readings(pose):
        turn = Z_DOWN @ pose[:3, :3] @ first[:3, :3].T @ Z_DOWN
        return {"up": -first[2, :3], "gyro_from_camera": turn @ first[:3, :3]}

    slam = mapped(with_readings(shots, readings))
    assert is_level(slam, first) and list(said(slam)) == ["imu"]


def test_a_lone_imu_of_the_wrong_sign_is_doubted_and_the_setting_overrules_it(mapped, upright):
    frames = with_readings(upright, lambda pose: {"up": -pose[2, :3]})[:2]
    assert "upside down" in said(mapped(frames))["up"]
    slam = mapped(frames, mapping={"up": "-y"})
    assert is_level(slam, upright[1][0]) and list(said(slam)) == ["imu"]


def test_a_camera_that_is_upside_down_is_doubted(mapped, upside_down, upright):
    assert "`mapping.up`" in said(mapped(upside_down[0]))["up"]
    assert not said(mapped(upright[0]))


@pytest.mark.parametrize(("roll", "axis"), [(180, "y"), (90, "-x"), (-90, "x")])
def test_the_setting_levels_a_camera_that_is_not_upright(mapped, roll, axis):
    frames, poses = turning(roll)
    slam = mapped(frames, mapping={"up": axis})
    assert is_level(slam, poses[0]) and not said(slam)


def test_the_setting_turns_a_map_with_no_floor_in_sight(mapped):
    pose, wall = camera_pose(0, 0, 0, roll_deg=180), Scene([box((1, 2), (-4, 4), (-4, 4), COLLAGE)])
    slam = mapped(Simulation(wall, pose[None], width=80), mapping={"up": "y"})
    assert np.allclose(slam.trajectory().poses[0], pose)


@pytest.mark.parametrize(("sweep_deg", "step_m"), [(200, 0.0), (45, 0.3)])
def test_turning_about_an_axis_that_is_level_in_the_map_is_doubted(upright, sweep_deg, step_m):
    view, postures = prepare(upright[0][0], Config().input), (Posture(), Posture())
    for index, yaw in enumerate(np.linspace(0, sweep_deg, 8)):
        pose = camera_pose(step_m * index, 0, 1.0, yaw, -25)
        postures[0].add(view, pose)
        postures[1].add(view, placement(tilt_deg=90) @ pose)
    assert [each.is_on_its_side for each in postures] == [False, True]


def test_poses_with_y_up_give_a_finding_with_the_grid_and_a_right_one_with_the_setting(
    mapped, upright, tmp_path
):
    frames, poses = upright
    given = Y_UP_FROM_Z_UP @ poses
    kept = mapped(frames, given)
    assert np.allclose(kept.trajectory().poses, given) and not said(kept)
    kept.export(tmp_path, grid=True)
    assert '"grid_has_floor": false' in (tmp_path / "report.json").read_text()
    assert "set `mapping.up` to y" in said(kept)["up"]

    true, turned = mapped(frames, poses), mapped(frames, given, mapping={"up": "y"})
    assert np.allclose(turned.trajectory().poses, poses, atol=0.01)
    occupied = [np.count_nonzero(each.grid().cells == 100) for each in (true, turned)]
    assert occupied[1] == pytest.approx(occupied[0], rel=0.1)
    assert not said(true) and not said(turned)


def floor_in(frame):
    return find_floor(prepare(frame, Config().input), np.array([[0, -1.0, 0]]), 50)


@pytest.mark.parametrize("slope_deg", [4.8, -4.8])
def test_a_ramp_ahead_does_not_tilt_the_floor(slope_deg):
    flat = box((-4, 4), (-4, 1.5), (-1, 0), BARE, top=FLOORBOARDS)
    ramp = place([box((-4, 4), (0, 6), (-1, 0), BARE)], 0, 1.5, 0, tilt_deg=slope_deg)
    pose = camera_pose(0, 0, 0.6, 90, -15)
    floor = floor_in(Simulation(Scene([flat, *ramp]), pose[None], width=160).frame(0))
    assert angle_deg(floor.up, pose[2, :3]) < 1 and floor.height_m == pytest.approx(0.6, abs=0.02)


def test_a_floor_is_found_over_reflections_but_not_over_things_of_its_own():
    pose = camera_pose(0, 0, 0.6, 0, -10)
    near = box((-1, 1.8), (-4, 4), (-0.01, 0), BARE, top=FLOORBOARDS)

    def seen(top_m):
        wall = box((4.2, 5), (-4, 4), (-3, 3), BARE)
        scene = Scene([near, wall, box((2.5, 3), (-1.2, 1.2), (-0.8, top_m), COLLAGE)])
        return floor_in(Simulation(scene, pose[None], width=160).frame(0))

    assert seen(0.8).is_shiny and angle_deg(seen(0.8).up, pose[2, :3]) < 1
    assert seen(-0.1) is None
