import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.report.evaluation import evaluate

TIMES_S = np.arange(120) / 30


def helix(times_s):
    return np.array([from_twist(np.array([np.cos(t), np.sin(t), t, 0, 0, t])) for t in times_s])


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6))
def test_the_choice_of_map_frame_costs_nothing(twist):
    map_from_world = from_twist(np.array(twist))
    truth = Trajectory(TIMES_S, helix(TIMES_S))
    result = evaluate(Trajectory(TIMES_S[::2] + 0.004, map_from_world @ truth.poses[::2]), truth)
    np.testing.assert_allclose(result.world_from_map @ map_from_world, np.eye(4), atol=1e-9)
    assert max(result.ate_max_m, result.rpe_rmse_m, result.rpe_rmse_deg) < 1e-6


@pytest.mark.parametrize("stamps", [TIMES_S + 1.3e9, np.arange(120.0), TIMES_S * 1e9])
def test_steady_drift_gives_its_known_errors_in_any_unit(stamps):
    still = Trajectory(stamps, np.tile(np.eye(4), (120, 1, 1)))
    drift = np.array([0.03, 0, 0, np.radians(2), 0, 0])
    result = evaluate(Trajectory(stamps, np.array([from_twist(drift * t) for t in TIMES_S])), still)
    assert result.ate_rmse_m == pytest.approx(0.03 * TIMES_S.std())
    assert result.ate_max_m == pytest.approx(0.03 * TIMES_S.mean())
    assert (result.rpe_rmse_m, result.rpe_rmse_deg) == pytest.approx((0.03, 2), rel=1e-3)


def test_scale_is_an_error():
    doubled = helix(TIMES_S)
    doubled[:, :3, 3] *= 2
    result = evaluate(Trajectory(TIMES_S, doubled), Trajectory(TIMES_S, helix(TIMES_S)))
    assert result.ate_rmse_m > 1


def test_only_poses_with_ground_truth_count():
    whole = Trajectory(TIMES_S, helix(TIMES_S))
    figures = evaluate(whole, Trajectory(TIMES_S[:10], whole.poses[:10])).figures()
    assert (figures["poses"], figures["rpe_rmse_m"]) == (10, None)
    with pytest.raises(InputError, match=r"Only 0 poses .* 100.00 to 103.97"):
        evaluate(whole, Trajectory(TIMES_S + 100, whole.poses))
