"""The robot's outbox against a link that a test dictates. It needs no ROS."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.ros import outbox as module
from elasticfusion_ros.ros.outbox import Outbox


def drive(is_up, ticks, speed_m_per_s=0.4, ticks_a_frame=0):
    """A frame every 0.1 s. Gives what arrived for the first time, and the longest queue."""
    outbox, arrived, receipts, longest = Outbox(), {"pose": [], "frame": []}, [], 0
    for tick in range(ticks):
        now_s, place = tick / 10, from_twist(np.array([speed_m_per_s * tick / 10, 0, 0, 0, 0, 0]))
        pose = OdometryPose(now_s, now_s, 7, TrackingState.TRACKING, place, np.zeros((6, 6)))
        if outbox.wants(pose):
            outbox.add_frame(pose, SimpleNamespace(kind="frame", tick=tick))
        outbox.add_pose(SimpleNamespace(kind="pose", tick=tick))
        ready = int(tick % ticks_a_frame == 0) if ticks_a_frame else len(receipts)
        for each in receipts[:ready] if is_up(tick) else ():
            outbox.receive(7, each / 10, now_s)
        receipts, longest = receipts[ready:], max(longest, len(outbox))
        messages = outbox.due(now_s)
        for message in messages if is_up(tick) else ():
            own = arrived[message.kind]
            own += [message.tick] * (not own or message.tick > own[-1])
            receipts += own[-1:] * (message.kind == "frame")
    return SimpleNamespace(**arrived, longest=longest, left=len(outbox))


def test_over_a_sound_link_everything_goes_at_once():
    run = drive(lambda _: True, 50)
    assert run.pose == run.frame == list(range(50)) and run.longest <= 1


@given(st.integers(1, 40), st.integers(3, 200))
def test_after_an_outage_the_whole_way_arrives_in_order(start, length):
    run = drive(lambda tick: not start <= tick < start + length, 330)
    assert run.pose == list(range(330)) and run.frame[-1] == 329 and not run.left
    assert np.diff([each for each in run.frame if each < start + length]).max() <= 3  # 12 cm
    assert np.diff(run.frame).max() <= 8


def test_a_station_that_is_too_slow_gets_fewer_frames_and_does_not_fall_ever_further_behind():
    run = drive(lambda _: True, 3000, ticks_a_frame=6)
    assert run.longest < 60 and np.diff(run.frame).max() <= 8


def test_a_robot_that_waits_out_an_outage_gathers_no_frames():
    run = drive(lambda tick: not 5 <= tick < 2000, 2040, speed_m_per_s=0)
    assert run.longest <= 1 and run.frame[-1] == run.pose[-1] == 2039 and len(run.pose) < 400


def test_a_long_outage_is_thinned_evenly_and_not_cut_short(monkeypatch):
    monkeypatch.setattr(module, "_MAX_FRAMES", 40)
    run = drive(lambda tick: not 5 <= tick < 400, 480)
    assert run.longest <= 40 and run.frame[-1] == 479 and np.diff(run.frame).max() <= 12
    assert run.pose == list(range(480))
