"""Paths, frontiers and the explorer on painted grids, and then with the robot and the map."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.grid import FREE, OCCUPIED, OccupancyGrid
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.exploration.claims import Claim
from elasticfusion_ros.exploration.explorer import Explorer
from elasticfusion_ros.exploration.frontiers import rank_frontiers
from elasticfusion_ros.exploration.planning import Body, Paths, Pose2
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Scene, place
from elasticfusion_ros.simulation.building import masonry, shell
from elasticfusion_ros.simulation.driver import Driver
from elasticfusion_ros.simulation.exploration import explore
from elasticfusion_ros.simulation.furniture import cartons
from elasticfusion_ros.simulation.robot import BODY, SimulatedRobot

HOME, NOTHING = Pose2(0, 0, 0), np.zeros((0, 2))
ROOM = ("wall", (-1.6, 6.1), (-2.1, 2.1)), ("free", (-1.5, 6), (-2, 2))
NEAR_OPENING, FAR_OPENING = ("unknown", (0.5, 1.5), (2, 3)), ("unknown", (6, 7), (-0.5, 0.5))


def paths_on(grid, robot=HOME):
    return Paths(grid, Body(), robot.position, HOME.position)


def partition(gap_m):
    return ("wall", (3, 3.1), (-2, 2)), ("free", (3, 3.1), (1, 1 + gap_m))


def test_a_path_takes_the_doorway_if_the_robot_fits(plan):
    path = paths_on(plan(*ROOM, *partition(0.8))).to(np.array([5, -1]), 0)
    assert np.allclose(path[[0, -1]], [(0, 0), (5, -1)], atol=0.05)
    assert path[np.abs(path[:, 0] - 3.05).argmin(), 1] == pytest.approx(1.4, abs=0.1)
    assert paths_on(plan(*ROOM, *partition(0.45))).to(np.array([5, -1]), 0.5) is None


def test_only_the_unknown_about_the_start_is_crossed(plan):
    blind, belt = ("unknown", (-0.5, 0.5), (-0.5, 0.5)), ("unknown", (3, 3.3), (-2, 2))
    paths = paths_on(plan(*ROOM, blind, belt))
    assert paths.to(np.array([2, 0]), 0) is not None
    assert paths.to(np.array([5, 0]), 0.5) is None


@given(st.lists(st.tuples(st.integers(0, 39), st.integers(0, 39)), max_size=8), st.integers(0, 99))
def test_a_path_never_comes_nearer_than_the_radius_or_the_start(obstacles, seed):
    grid = OccupancyGrid(np.full((40, 40), FREE, np.int8), 0.05, (-1.025, -1.025))
    for cell in [(0, 0), *obstacles]:
        grid.cells[cell] = OCCUPIED
    path = paths_on(grid).to(np.random.default_rng(seed).uniform(-1, 1, 2), 5)
    walls = grid.centres_m(np.argwhere(grid.cells == OCCUPIED))
    gaps_m = np.linalg.norm(path[:, None] - walls, axis=2).min(axis=1)
    assert gaps_m.min() >= min(Body().radius_m, gaps_m[0]) - 1e-6
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max(initial=0) < 0.08


def ranked(grid):
    return rank_frontiers(paths_on(grid), Body(), HOME, NOTHING)


def test_frontiers_are_ranked_by_gain_and_cost_and_faced(plan):
    near, far = ranked(plan(*ROOM, NEAR_OPENING, FAR_OPENING))
    assert near.positions_m.mean(axis=0) == pytest.approx((1, 2), abs=0.05)
    assert far.gain_m == pytest.approx(near.gain_m) == pytest.approx(1, abs=0.15)
    assert far.cost_m == pytest.approx(4.6, abs=0.3)
    x, y = near.positions_m.mean(axis=0) - near.viewpoint.position
    assert near.viewpoint.yaw == pytest.approx(math.atan2(y, x), abs=0.2)
    assert math.hypot(x, y) > Body().blind_m - 0.3

    wide, narrow = ranked(plan(*ROOM, NEAR_OPENING, ("unknown", (0.7, 1.15), (-3, -2))))
    assert wide.positions_m[0, 1] > 0 > narrow.positions_m[0, 1]


def test_a_frontier_out_of_reach_is_left_out(plan):
    assert len(ranked(plan(*ROOM, FAR_OPENING, *partition(0.8)))) == 1
    assert not ranked(plan(*ROOM, FAR_OPENING, *partition(0.3)))


def goals_until_done(explorer, grid, obeys):
    pose, goals = HOME, []
    for second in range(200):
        if goal := explorer.update(grid, pose, second):
            goals.append(goal)
            pose = goal if obeys else pose
        if explorer.done:
            return goals
    raise AssertionError("the explorer does not stop")


@pytest.mark.parametrize("obeys", [True, False])
def test_goals_that_fail_or_show_nothing_are_dropped(plan, caplog, obeys):
    explorer = Explorer(Body(), patience_s=3)
    goals = goals_until_done(explorer, plan(*ROOM, NEAR_OPENING, FAR_OPENING), obeys)
    assert len(goals) == 3 + (4 if obeys else 2)  # a look round first
    assert explorer.failures == caplog.text.count("did not reach") == (0 if obeys else 4)
    assert ("Little was explored" in caplog.text) is not obeys


def test_a_goal_that_the_driver_gives_up_is_dropped_at_once(plan):
    explorer, grid = Explorer(Body(), patience_s=1000), plan(*ROOM, FAR_OPENING)
    for second in range(10):
        if explorer.update(grid, HOME, second):
            explorer.conclude(reached=explorer.goals <= 3, time_s=second)
    assert (explorer.goals, explorer.failures, explorer.done) == (4, 1, True)


def test_an_empty_grid_ends_with_a_warning(plan, caplog):
    goals_until_done(Explorer(Body()), plan(), obeys=True)
    assert "Little was explored" in caplog.text
    with pytest.raises(ConfigError, match="radius"):
        Body(radius_m=-1)


def test_the_robot_collides_when_driven_blindly_and_not_by_the_driver(plan):
    scene = Scene([*shell((-1.5, 6), (-2, 2)), masonry((1, 1.3), (-0.5, 0.5))])
    blind, driven, driver = SimulatedRobot(scene), SimulatedRobot(scene), Driver(BODY)
    driver.use(plan(*ROOM, ("wall", (1, 1.3), (-0.5, 0.5))))
    driver.go_to(Pose2(2.5, 0, 1))
    for _ in range(150):
        blind.drive(0.4, 0, 0.1)
        driven.drive(*driver.command(driven.pose), 0.1)
    assert (blind.collisions, driven.collisions) == (1, 0)
    assert blind.pose.x == pytest.approx(1 - BODY.radius_m, abs=0.05)
    assert blind.wheel_pose.x > 2  # the wheels turn on
    assert driven.pose == pytest.approx((2.5, 0, 1), abs=0.12)


def test_it_explores_round_a_corner_and_stops(mapped):
    walls = [*shell((-1.3, 2.6), (-1.2, 1.2)), masonry((1.2, 1.35), (-1.2, 0.2))]
    scene = Scene([*walls, *place(cartons(), -0.8, 1.2)], [(0, 0, 2.1)])
    robot, slam, explorer = SimulatedRobot(scene, width=120), mapped([]), Explorer(BODY)
    truth = explore(robot, slam, explorer, rate_hz=8, longest_s=120)
    assert explorer.done
    assert (robot.collisions, explorer.failures) == (0, 0)
    assert evaluate(slam.trajectory(), truth).ate_rmse_m < 0.05
    floor = np.dstack(np.meshgrid(np.arange(-1.2, 2.5, 0.1), np.arange(-1.1, 1.1, 0.1)))
    floor = floor.reshape(-1, 2)
    in_the_open = scene.signed_distance(np.pad(floor, ((0, 0), (0, 1)), constant_values=0.3)) > 0.2
    assert np.mean(slam.grid().values_at(floor[in_the_open]) == FREE) > 0.95


def after_first_turns(grid, rivals=(), is_stale=False):
    explorer = Explorer(Body())
    for second in range(4):
        explorer.conclude(reached=True, time_s=second)
        explorer.update(grid, HOME, second, rivals, is_stale)
    return explorer


def test_a_frontier_is_left_to_the_robot_that_makes_for_it(plan):
    grid, near, far = plan(*ROOM, NEAR_OPENING, FAR_OPENING), (1, 2), (6, 0)
    explorer = after_first_turns(grid)
    assert explorer.claim(HOME).goal_m == pytest.approx(near, abs=0.1)
    explorer.update(grid, HOME, 4, [Claim((5, -1), near)])  # both chose it, and this one is nearer
    assert explorer.claim(HOME).goal_m == pytest.approx(near, abs=0.1)
    assert explorer.update(grid, HOME, 5, [Claim((1, 1), near)])
    assert explorer.claim(HOME).goal_m == pytest.approx(far, abs=0.1)

    idle = after_first_turns(grid, rivals := [Claim((1, 1), near), Claim((5, 0), far)])
    assert not idle.update(grid, HOME, 60, rivals) and idle.goal is None and not idle.done


def test_in_an_outage_it_goes_on_to_other_frontiers_and_gives_none_up(plan):
    grid = plan(*ROOM, NEAR_OPENING, FAR_OPENING)
    explorer, robot, goals = after_first_turns(grid, is_stale=True), HOME, set()
    for second in range(4, 40):
        robot = explorer.goal or robot
        goals.add(robot)
        explorer.update(grid, robot, second, is_stale=True)
    assert len(goals) == 2 and explorer.goal is None and not explorer.done
    explorer.update(grid, robot, 40)
    assert len(explorer.frontiers) == 2
