import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.io.sources.clocks import mend

COUNT = 90
RANDOM = np.random.default_rng(0)
TRUE_S = 1.7e9 + np.arange(COUNT) / 30 + RANDOM.normal(0, 0.002, COUNT)
ARRIVALS_S = TRUE_S + 0.04 + RANDOM.uniform(0, 0.008, COUNT)
LATER = np.arange(COUNT) >= 50


def assert_steady(clock):
    assert clock.order.tolist() == list(range(COUNT))
    np.testing.assert_allclose(clock.times_s - clock.times_s[0], TRUE_S - TRUE_S[0], atol=0.02)


@pytest.mark.parametrize(
    ("stamps_s", "arrivals_s"),
    [
        (TRUE_S, ARRIVALS_S),
        (TRUE_S + 5 * LATER, ARRIVALS_S + 5 * LATER),  # a pause
        (TRUE_S, np.ceil(ARRIVALS_S * 5) / 5),  # a recorder that takes bursts
        (TRUE_S, np.maximum(ARRIVALS_S, (ARRIVALS_S[50] + 1) * LATER)),  # one that stalls
        (TRUE_S + 5 * LATER, 1.8e9 + np.arange(COUNT) / 500),  # a converter
        (np.arange(COUNT) / 30, 2 * ARRIVALS_S),  # a slow simulator
        (np.cumsum(RANDOM.uniform(0.1, 3, COUNT)), None),  # keyframes
    ],
)
def test_a_sound_clock_is_left_alone(stamps_s, arrivals_s):
    clock = mend(stamps_s, "depth", arrivals_s)
    assert (clock.findings, clock.times_s.tolist()) == ((), stamps_s.tolist())


@pytest.mark.parametrize("step_s", [-0.11, -1, -1.03, -3600, 0.7, 3600])
def test_a_step_is_named_and_undone(step_s):
    stamps_s = TRUE_S + step_s * LATER
    clock = mend(stamps_s, "depth", ARRIVALS_S)
    assert_steady(clock)
    (finding,) = clock.findings
    assert (finding.cause, finding.stamps) == ("clock", (stamps_s[50],))
    assert f"steps {'back' if step_s < 0 else 'forward'} by" in finding.message
    assert clock.stamps_s.tolist() == stamps_s.tolist()


@pytest.mark.parametrize("step_s", [-0.5, -3600])
def test_a_step_back_that_the_recorder_took_too(step_s):
    assert_steady(mend(TRUE_S + step_s * LATER, "depth", ARRIVALS_S + step_s * LATER))
    assert_steady(mend(TRUE_S + step_s * LATER, "depth"))


@pytest.mark.parametrize("arrivals_s", [ARRIVALS_S, None])
@pytest.mark.parametrize(
    ("stamps_s", "count"),
    [
        (TRUE_S[::3].repeat(3), 60),
        (np.where(np.abs(np.arange(COUNT) - 40) <= 10, TRUE_S[30], TRUE_S), 20),  # frozen
        (np.where(np.arange(COUNT) < 4, 0, TRUE_S), 4),
        (TRUE_S + 1e6 * (np.arange(COUNT) == 7), 1),
    ],
)
def test_useless_stamps_are_replaced_and_counted(stamps_s, count, arrivals_s):
    clock = mend(stamps_s, "depth", arrivals_s)
    assert_steady(clock)
    (finding,) = clock.findings
    assert finding.message.startswith(f"{count} of the 90 images")


def test_stamps_in_whole_seconds():
    assert_steady(mend(np.floor(TRUE_S + 0.4), "depth", ARRIVALS_S))


@pytest.mark.parametrize("order", [np.r_[:20, 22, 20, 21, 23:90], np.r_[60:90, :60]])
def test_disorder_is_no_fault_of_the_clock(order):
    clock = mend(TRUE_S[order], "depth", ARRIVALS_S)
    assert (order[clock.order].tolist(), clock.findings) == (list(range(COUNT)), ())


@pytest.mark.filterwarnings("error")
@given(st.lists(st.sampled_from([0, 1, 1.1, 1.2, 5, 1e9]), max_size=12), st.booleans())
def test_no_frame_vanishes_and_time_never_goes_back(stamps, has_recorder):
    arrivals_s = np.arange(len(stamps)) / 10 if has_recorder else None
    clock = mend(np.array(stamps, float), "depth", arrivals_s)
    assert sorted(clock.order) == list(range(len(stamps)))
    assert np.isfinite(clock.times_s).all() and (np.diff(clock.times_s) >= 0).all()
