"""A camera in a map of its own goes along x, and matches the home map's one keyframe."""

import numpy as np
import pytest

from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.graph.loop import (
    ClosureKind,
    Expectation,
    Loop,
    Probe,
    RefusedError,
    RelativePose,
    Snapshot,
)
from elasticfusion_ros.loops.agreement import Agreement

SEEN = Snapshot(
    np.array([np.eye(4)] * 2), np.arange(2), np.array([np.inf, 0]), np.zeros(2, bool), None, None
)


def at(x_m):
    return from_twist(np.array([x_m, 0, 0, 0, 0, 0.0]))


def verdicts(places, step_m=0.4, distinct=False, hint=False, segments=None):
    """`places` has, for each probe, the x at which its matches put the start of odometry."""
    agreement, found = Agreement(views_to_confirm=3), []
    expected = Expectation(RelativePose(0, at(0)), at(0), 2.0, hint)
    for number, starts_m in enumerate(places):
        x_m, segment = number * step_m, segments[number] if segments else 0
        pose = OdometryPose(number, number, segment, TrackingState.TRACKING, at(x_m), np.eye(6))
        own = RelativePose(1, at(x_m))
        probe = Probe(pose, None, own, ClosureKind.MERGE, x_m, expected)
        agreement.next_probe(probe, SEEN)
        for start_m in starts_m:
            old = RelativePose(0, at(start_m + x_m))
            agreement.add(Loop(pose, old, own, np.eye(6), probe.kind), distinct, SEEN)
        try:
            loop = agreement.verdict(probe, SEEN)
            found.append(round(loop.old.keyframe_from_camera[0, 3] - x_m, 6))
        except RefusedError as refusal:
            found.append(str(refusal))
    return found


def test_a_distinct_view_near_the_loss_needs_three_probes_and_no_motion():
    assert verdicts([[1, 1]] * 3, step_m=0, distinct=True) == ["unconfirmed", "unconfirmed", 1]


def test_a_plain_view_is_never_believed_from_one_spot_unless_a_user_has_hinted_at_it():
    assert set(verdicts([[1]] * 30, step_m=0)) == {"unconfirmed"}
    assert verdicts([[1]] * 3, step_m=0, hint=True)[-1] == 1


def test_an_unexpected_place_must_agree_for_longer_and_a_plain_one_longer_still():
    cases = ((1, True), (10, True), (10, False))
    waits = [verdicts([[x]] * 30, distinct=distinct).index(x) for x, distinct in cases]
    assert waits[0] < waits[1] < waits[2]


def test_matches_that_do_not_move_with_odometry_never_agree():
    assert set(verdicts([[1 - 0.4 * n] for n in range(20)], distinct=True)) == {"unconfirmed"}


@pytest.mark.parametrize("rival_first", [False, True])
def test_a_rival_place_blocks_the_loop_until_it_stops_matching(rival_first):
    both = [-1, 1] if rival_first else [1, -1]
    found = verdicts([both] * 8 + [[1]] * 5, distinct=True)
    assert set(found[2:9]) == {"ambiguous"} and found[-1] == 1


def test_one_stray_match_is_no_rival():
    assert verdicts([[1]] * 5 + [[1, 9]], distinct=True)[-1] == 1


def test_a_break_in_odometry_forgets_what_agreed():
    found = verdicts([[1]] * 5, distinct=True, segments=[0, 0, 1, 1, 1])
    assert found == ["unconfirmed"] * 4 + [1]
