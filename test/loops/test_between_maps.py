"""Crossing a gap and matching plans, on views of the office from known poses."""

import numpy as np
import pytest

from elasticfusion_ros import Config
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import RefusedError
from elasticfusion_ros.loops import gap, plans
from elasticfusion_ros.loops.merging import _PAST_A_TWIN_M2
from elasticfusion_ros.loops.plans import shared_floor_m2
from elasticfusion_ros.simulation import camera_pose, simulate
from elasticfusion_ros.tracking.preparation import prepare

# The frame of a second map: turned about the vertical, and elsewhere on the floor.
OTHER_FROM_WORLD = from_twist(np.array([3.0, -7.0, 0, 0, 0, 0.7]))


def at_once(search):
    def result(*arguments, **named):
        steps = search(*arguments, **named)
        try:
            while True:
                next(steps)
        except StopIteration as end:
            return end.value

    return result


cross_gap, match_plans, plan_of = map(at_once, (gap.cross_gap, plans.match_plans, plans.Plan.of))


@pytest.fixture(scope="module")
def drive():
    offices = {light: simulate("office", width=160, lighting=light) for light in ("day", "evening")}

    def drive(xs_m, y_m, heading_deg, light="day"):
        poses = np.array([camera_pose(x_m, y_m, 1.0, heading_deg, -8) for x_m in xs_m])
        frames = (offices[light].render(pose, 0.5 * n) for n, pose in enumerate(poses))
        return [Keyframe.of(prepare(frame, Config().input), 0, 0) for frame in frames], poses

    return drive


def test_a_blind_stretch_of_corridor_is_measured_by_the_last_image_before_it(drive):
    (old,), (old_pose,) = drive([7.9], 4.5, 180)
    new, poses = drive([5.6, 4.9], 4.45, 181)
    found = cross_gap(old, old_pose, new, OTHER_FROM_WORLD @ poses, is_level=True)
    distance_m, angle_deg = separation(found, inverse(old_pose) @ poses[0])
    assert distance_m < 0.1 and angle_deg < 1


def test_a_gap_that_ends_in_another_corridor_is_not_crossed(drive):
    (old,), (old_pose,) = drive([7.9], 4.5, 180)
    with pytest.raises(RefusedError):
        cross_gap(old, old_pose, *drive([24.0, 24.7], 18, 0), is_level=True)


@pytest.mark.parametrize("light", ["day", "evening"])
def test_a_corridor_is_recognised_from_the_opposite_direction(drive, light):
    old = plan_of(*drive(np.arange(10.5, 3.5, -0.35), 4.5, 180))
    new, poses = drive(np.arange(-0.3, 6.5, 0.35), 4.4, 0, light)
    found = match_plans(old, plan_of(new, OTHER_FROM_WORLD @ poses))
    distance_m, angle_deg = separation(found @ OTHER_FROM_WORLD @ poses[10], poses[10])
    assert distance_m < 0.15 and angle_deg < 1.5


def test_the_plan_of_another_corridor_is_refused(drive):
    old = plan_of(*drive(np.arange(10.5, 3.5, -0.35), 4.5, 180))
    with pytest.raises(RefusedError):
        match_plans(old, plan_of(*drive(np.arange(20.5, 27, 0.35), 18, 0)))


def test_two_maps_laid_over_one_another_share_more_than_twins_do_only_where_they_are_one(drive):
    def looking_round(xs_m, ys_m):
        parts = [drive(xs_m, y_m, yaw) for y_m in ys_m for yaw in range(0, 360, 60)]
        return [k for each, _ in parts for k in each], np.concatenate([p for _, p in parts])

    def shared_m2(old, new, shift_m=0.0):
        poses = from_twist(np.array([0, shift_m, 0, 0, 0, 0])) @ new[1]
        every = np.concatenate([old[1], poses])
        return shared_floor_m2(plan_of(*old, every), plan_of(new[0], poses, every))

    lounge, again = looking_round([22, 29], [1.5, 8]), looking_round([21.5, 29.5], [1, 8.5])
    assert shared_m2(lounge, again) > _PAST_A_TWIN_M2
    with pytest.raises(RefusedError):
        shared_m2(lounge, again, shift_m=0.9)
    twins = (looking_round([0, 3.3, 6.6, 10], [y_m]) for y_m in (4.5, 13.5))
    assert 25 < shared_m2(*twins, shift_m=-9.0) < _PAST_A_TWIN_M2
