"""Wheel odometry and the gyro: where they help, and where they are set aside."""

import math
from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation import Sensor, Simulation, camera_pose
from elasticfusion_ros.simulation.flats import bare_corridor
from elasticfusion_ros.simulation.interiors import bare_wall, living_room
from elasticfusion_ros.simulation.robot import SimulatedRobot
from elasticfusion_ros.tracking.priors import Priors

STEP_S = 0.1


def drive(scene, steps, speed, turn=0.0, **options):
    """The frames, and the camera's true poses."""
    robot, frames, truth = SimulatedRobot(scene, width=160, **options), [], []
    for _ in range(steps):
        frames.append(robot.frame())
        truth.append(robot.world_from_camera)
        robot.drive(speed, turn, STEP_S)
    return frames, truth


def with_readings(frames, change):
    return [replace(f, robot=replace(f.robot, **change(n, f.robot))) for n, f in enumerate(frames)]


def drift_m(poses, truth):
    return separation(inverse(poses[0]) @ poses[-1], inverse(truth[0]) @ truth[-1])[0]


@pytest.fixture(scope="module")
def corridor():
    return drive(bare_corridor(), 50, 0.5, seed=1)


@pytest.fixture(scope="module")
def room():
    return drive(living_room(), 30, 0.3, 0.15)


@pytest.mark.parametrize(("sigma_m", "believed_m"), [(0.006, 0), (0.002, 0.09)])
def test_a_slide_that_the_view_holds_only_faintly_gives_way_to_the_wheels(sigma_m, believed_m):
    priors, still = Priors(), RobotReadings(wheels_from_camera=np.eye(4))
    priors.rebase(still)
    priors.guess(still, np.eye(4), 0.1, 0.1)
    slid = from_twist(np.array([0.09, 0, 0, 0, 0, 0]))
    held = priors.combine(slid, np.diag([sigma_m, *[0.001] * 5]) ** 2)
    assert (held[0] if held else slid)[0, 3] == pytest.approx(believed_m)


def test_the_wheels_hold_the_way_along_a_bare_corridor(mapped, corridor, caplog):
    frames, truth = corridor
    slam = mapped(frames)
    assert slam.report()["tracked"] == len(frames)
    wheels = [frame.robot.wheels_from_camera for frame in frames]
    assert drift_m(slam.trajectory().poses, truth) <= drift_m(wheels, truth)
    assert not caplog.text
    assert drift_m(mapped(replace(f, robot=None) for f in frames).trajectory().poses, truth) > 1


@pytest.mark.parametrize(
    ("ahead_m", "warning"),
    [
        (lambda n: 0.06 * min(max(n - 10, 0), 8), "disagrees with the camera"),
        (lambda n: 5.0 * (n > 10), "has jumped"),
        (lambda n: None if 10 < n < 20 else 0, "is late or missing"),
    ],
)
def test_wrong_wheels_are_set_aside_with_one_warning(mapped, room, caplog, ahead_m, warning):
    def spoil(index, readings):
        if ahead_m(index) is None:
            return {"wheels_from_camera": None}
        error = from_twist(np.array([ahead_m(index), 0, 0, 0, 0, 0.0]))
        return {"wheels_from_camera": error @ readings.wheels_from_camera}

    slam = mapped(with_readings(room[0], spoil))
    assert slam.report()["tracked"] == len(room[0])
    assert drift_m(slam.trajectory().poses, room[1]) < 0.02
    assert [warning in line for line in caplog.messages] == [True]


def test_a_gyro_that_is_mounted_wrongly_is_set_aside(mapped, room, caplog):
    flip = np.diag([-1.0, -1, 1])
    frames = with_readings(room[0], lambda _, r: {"gyro_from_camera": r.gyro_from_camera @ flip})
    assert drift_m(mapped(frames).trajectory().poses, room[1]) < 0.02
    assert "The gyro disagrees" in caplog.text


def test_the_gyro_alone_holds_a_roll_before_a_bare_wall(mapped):
    truth = np.array([camera_pose(0, 0, 1.4, roll_deg=roll) for roll in range(0, 30, 2)])
    frames = list(Simulation(bare_wall(), truth, width=160))
    readings = [RobotReadings(gyro_from_camera=pose[:3, :3]) for pose in truth]
    helped = [replace(frame, robot=each) for frame, each in zip(frames, readings, strict=True)]
    blind = [replace(frame, colour=None) for frame in frames]  # shading tells a little of the roll
    for given, rolled_deg in ((helped, 28), (blind, 0)):
        poses = mapped(given).trajectory().poses
        assert separation(poses[0], poses[-1])[1] == pytest.approx(rolled_deg, abs=2)


def test_the_wheels_bridge_a_covered_lens(mapped):
    frames, truth = drive(living_room(), 30, 0.1, 0.9, sensor=Sensor(covered_s=((0.6, 2.4),)))
    slam = mapped(frames)
    assert (slam.report()["tracked"], slam.report()["relocalisations"]) == (len(frames), 0)
    assert drift_m(slam.trajectory().poses, truth) < 0.05


def test_a_robot_that_is_carried_off_is_lost_whatever_its_wheels_say(mapped, room):
    here = room[0][0]
    there = drive(living_room(), 14, 0, 2.5)[0][-1]
    frames = [replace(f, stamp=n, robot=here.robot) for n, f in enumerate([here, there])]
    assert mapped(frames).report()["tracked"] == 1


def test_the_bias_of_the_gyro_is_learnt():
    priors, bias = Priors(), np.array([0, 0, 0, 0.01, -0.02, 0.005])
    for step in range(300):
        turned = from_twist(bias * step * STEP_S)[:3, :3]
        readings = RobotReadings(gyro_from_camera=turned)
        guess = priors.guess(readings, np.eye(4), STEP_S, step * STEP_S)
        priors.combine(np.eye(4), 1e-6 * np.eye(6))
        priors.rebase(readings)
    assert math.radians(separation(guess, np.eye(4))[1]) / STEP_S < 0.001


@pytest.mark.parametrize(
    "given", [{"up": np.zeros(3)}, {"wheels_from_camera": np.eye(3)}, {"up": 1}]
)
def test_malformed_readings_are_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        RobotReadings(**given)
