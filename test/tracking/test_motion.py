import numpy as np
import pytest
from numpy.testing import assert_allclose

from elasticfusion_ros.core.geometry.transforms import from_twist, to_twist
from elasticfusion_ros.tracking.motion import MotionModel

VELOCITY = np.array([0.3, 0, -0.1, 0, 0.8, 0.1])


@pytest.fixture
def moving():
    model = MotionModel()
    for _ in range(10):
        model.observe(from_twist(VELOCITY / 30), 1 / 30)
    return model


@pytest.mark.parametrize("elapsed_s", [1 / 30, 0.01, 0, -0.01])
def test_a_steady_motion_goes_on_in_either_direction_of_time(moving, elapsed_s):
    assert_allclose(to_twist(moving.expected(elapsed_s)), VELOCITY * elapsed_s, 0.15, 1e-9)


def test_a_long_gap_does_not_fling_the_camera_away(moving):
    assert np.linalg.norm(to_twist(moving.expected(1e9))) < np.linalg.norm(VELOCITY)


@pytest.mark.parametrize("elapsed_s", [1e-9, 0, -1])
def test_a_step_between_bunched_stamps_is_not_a_huge_speed(moving, elapsed_s):
    moving.observe(from_twist(VELOCITY / 30), elapsed_s)
    assert np.linalg.norm(to_twist(moving.expected(1 / 30))) < 5 * np.linalg.norm(VELOCITY / 30)


def test_stopping_forgets_the_velocity(moving):
    moving.stop()
    assert_allclose(moving.expected(1), np.eye(4))
