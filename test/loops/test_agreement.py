"""A camera in a map of its own goes along x, and matches the home map's first keyframe."""

import numpy as np
import pytest

from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.graph.loop import (
    Break,
    ClosureKind,
    Expectation,
    Loop,
    Query,
    RefusedError,
    RelativePose,
    Snapshot,
)
from elasticfusion_ros.loops.agreement import Agreement


def at(x_m):
    return from_twist(np.array([x_m, 0, 0, 0, 0, 0.0]))


def verdicts(
    places, step_m=0.4, distinct=False, hint=False, segments=None, coasted_m=0.0, lookalikes=0
):
    """`places` has, for each query, the x at which its matches put the start of odometry.

    The camera was lost at the origin, and cannot have gone more than 5 m.
    """
    agreement, found, origin = Agreement(views_to_confirm=3), [], RelativePose(0, at(0))
    agreement.lookalikes = lookalikes
    gap = Break(origin, 1, 5.0, np.array([coasted_m, 0, 0]))
    graph = np.array([at(0), at(0), at(6)]), np.array([0, 1, 0]), np.array([np.inf, 0, np.inf])
    seen = Snapshot(*graph, np.zeros(3, bool), (gap,), None, None)
    for number, starts_m in enumerate(places):
        x_m, segment = number * step_m, segments[number] if segments else 0
        pose = OdometryPose(number, number, segment, TrackingState.TRACKING, at(x_m), np.eye(6))
        own, expected = RelativePose(1, at(x_m)), Expectation(origin, at(0), 2.0) if hint else None
        query = Query(pose, own, expected, None, False, x_m)
        agreement.next_query(query, seen)
        for start_m in starts_m:
            old = RelativePose(0, at(start_m + x_m))
            agreement.add(Loop(pose, old, own, 1e4 * np.eye(6), ClosureKind.MERGE), distinct, seen)
        try:
            loop = agreement.verdict(query, seen)
            found.append(round(loop.old.keyframe_from_camera[0, 3] - x_m, 6))
        except RefusedError as refusal:
            found.append(str(refusal))
    return found


def test_a_distinct_view_near_the_loss_needs_three_probes_and_no_motion():
    assert verdicts([[1, 1]] * 3, step_m=0, distinct=True) == ["unconfirmed", "unconfirmed", 1]


def test_a_plain_view_is_never_believed_from_one_spot_unless_a_user_has_hinted_at_it():
    assert set(verdicts([[1]] * 30, step_m=0)) == {"unconfirmed"}
    assert verdicts([[1]] * 3, step_m=0, hint=True)[-1] == 1


def test_an_unexpected_place_must_agree_for_longer_and_most_of_all_among_lookalikes():
    cases = ((1, True, 0), (1, False, 0), (1, True, 9), (10, True, 0), (10, True, 9))
    waits = [verdicts([[x]] * 40, 0.4, rich, lookalikes=n).index(x) for x, rich, n in cases]
    assert waits == [2, 4, 8, 15, 33]  # at once; then after 1.5 m, 3 m, the map's 6 m, and 13 m


def test_the_door_behind_a_camera_that_was_driving_is_not_taken_for_the_door_ahead():
    found = [verdicts([[x]] * 10, distinct=True, coasted_m=2.0) for x in (2, -1)]
    assert 2 in found[0] and set(found[1]) == {"unconfirmed"}


def test_a_place_beyond_the_camera_s_reach_is_no_rival():
    assert verdicts([[1, 9]] * 3, distinct=True)[-1] == 1


def test_matches_that_do_not_move_with_odometry_never_agree():
    assert set(verdicts([[1 - 0.4 * n] for n in range(20)], distinct=True)) == {"unconfirmed"}


@pytest.mark.parametrize("rival_first", [False, True])
def test_a_rival_place_blocks_the_loop_until_it_stops_matching(rival_first):
    both = [-1, 1] if rival_first else [1, -1]
    found = verdicts([both] * 8 + [[1]] * 5, distinct=True)
    assert set(found[2:9]) == {"ambiguous"} and found[-1] == 1


def test_one_stray_match_is_no_rival():
    assert verdicts([[1]] * 5 + [[1, 3]], distinct=True)[-1] == 1


def test_a_break_in_odometry_forgets_what_agreed():
    found = verdicts([[1]] * 5, distinct=True, segments=[0, 0, 1, 1, 1])
    assert found == ["unconfirmed"] * 4 + [1]
