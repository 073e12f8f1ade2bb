"""Known motions, recovered from exact scenes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation, to_twist
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid

MOTION = from_twist(np.array([0.03, -0.02, 0.025, 0.015, -0.025, 0.03]))
WORKERS = Workers(1)


def align(source, target, guess=None, colour_weight=1.0, **options):
    pyramids = source_pyramid(source), target_pyramid(target)
    guess = np.eye(4) if guess is None else guess
    return Aligner(WORKERS, colour_weight).align(*pyramids, guess, **options)


def assert_near(found, truth=MOTION, mm=1.0, degrees=0.05):
    distance_m, angle_deg = separation(found.target_from_source, truth)
    assert distance_m < mm / 1000 and angle_deg < degrees


def noisy(seed, *, bare=False):
    random = np.random.default_rng(seed)
    return {
        "paint": lambda grey: random.normal(150 if bare else grey, 2, grey.shape),
        "measure": lambda depth: random.normal(depth, 0.001 * depth**2),
    }


@pytest.mark.parametrize("flip", [1, -1])
def test_geometry_alone_finds_the_motion_in_a_corner(corner, flip):
    found = align(corner.view(MOTION, flip=flip, paint=None), corner.view(flip=flip, paint=None))
    assert_near(found)
    assert found.free_directions == 0 and found.correlation is None
    assert found.overlap > 0.8 and found.inlier_share > 0.95 and found.residual_m < 0.001


@pytest.mark.parametrize("flip", [1, -1])
def test_colour_alone_finds_a_slide_along_a_wall(wall, flip):
    slide = from_twist(np.array([0.04, -0.03, 0, 0, 0, 0.04]))
    found = align(wall.view(slide, flip=flip), wall.view(flip=flip))
    assert_near(found, slide)
    assert found.free_directions == 0 and found.correlation > 0.99


def test_a_colour_weight_of_zero_ignores_colour_that_misleads(corner):
    found = align(corner.view(MOTION, paint=np.fliplr), corner.view(), colour_weight=0)
    assert_near(found)
    assert found.correlation is None


@pytest.mark.parametrize(("gain", "offset"), [(0.7, -20), (1.2, 10)])
def test_a_change_of_exposure_is_measured_and_moves_nothing(wall, gain, offset):
    found = align(
        wall.view(MOTION), wall.view(paint=lambda grey: 128 + gain * (grey - 128) + offset)
    )
    assert_near(found)
    assert found.gain == pytest.approx(gain, abs=0.02)
    assert found.offset == pytest.approx(offset, abs=1)
    assert found.correlation > 0.99


@pytest.mark.parametrize(("nearer_m", "mm"), [(0.06, 6), (0.6, 2)])
def test_something_that_steps_into_view_does_not_drag_the_pose(corner, nearer_m, mm):
    """It fills a fifth of the image, so least squares would follow it by a fifth of its offset."""
    intruder = np.zeros((120, 160), bool)
    intruder[20:100, 20:65] = True
    target = corner.view(
        paint=lambda grey: np.where(intruder, 255 - grey, grey),
        measure=lambda depth: depth - nearer_m * intruder,
    )
    found = align(corner.view(MOTION), target)
    assert_near(found, mm=mm, degrees=mm / 30)
    assert 0.7 < found.inlier_share < 0.97


def test_a_fast_turn_is_caught_by_rotating_first(corner):
    turn = from_twist(np.array([0.01, 0, 0, 0.05, np.radians(9), 0]))
    assert_near(align(corner.view(turn), corner.view(), rotation_first=True), turn)


@pytest.mark.parametrize("sizes", [[(320, 240), (160, 120)], [(161, 97), (213, 160)]])
def test_the_two_views_may_come_from_different_cameras(corner, sizes):
    assert_near(align(corner.view(MOTION, size=sizes[0]), corner.view(size=sizes[1], flip=-1)))


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_covers_the_error_of_a_noisy_alignment(corner, seed):
    found = align(corner.view(MOTION, **noisy(seed)), corner.view(**noisy(seed + 10)))
    assert_near(found, mm=2, degrees=0.1)
    error = to_twist(found.target_from_source @ inverse(MOTION))
    assert error @ np.linalg.solve(found.covariance, error) < 22.5  # chi squared, 99.9 %
    assert np.linalg.eigvalsh(found.covariance).min() > 0
    assert np.diag(found.covariance).max() < 0.005**2


@pytest.mark.parametrize(("scene", "free"), [("wall", [0, 1, 5]), ("crease", [1])])
def test_bare_walls_keep_the_guess_along_their_free_directions(request, scene, free):
    planes, guess = request.getfixturevalue(scene), np.zeros(6)
    guess[free] = 0.02
    truth, bare = np.array([0, 0, 0.02, 0.01, -0.01, 0]), {"paint": np.ones_like}
    found = align(planes.view(from_twist(truth), **bare), planes.view(**bare), from_twist(guess))
    assert found.free_directions == len(free)
    assert_allclose(to_twist(found.target_from_source), guess + truth, atol=0.002)
    sigmas = np.sqrt(np.diag(found.covariance))
    assert sigmas[free].min() > 5 * np.delete(sigmas, free).max()


def test_another_pattern_on_the_same_shape_does_not_correlate(corner):
    random = np.random.default_rng(0)
    other = corner.view(paint=lambda grey: random.uniform(40, 210, grey.shape))
    assert abs(align(corner.view(), other).correlation) < 0.5


@pytest.mark.parametrize("empty_side", [0, 1])
def test_an_empty_view_leaves_the_guess_and_says_so(corner, empty_side):
    views = [corner.view(), corner.view()]
    views[empty_side] = corner.view(measure=np.zeros_like)
    found = align(*views, MOTION, rotation_first=True)
    assert_allclose(found.target_from_source, MOTION, atol=1e-12)
    assert (found.free_directions, found.overlap, found.inlier_share) == (6, 0, 0)


@given(
    sizes=st.tuples(*[st.tuples(st.integers(1, 70), st.integers(1, 50))] * 2),
    grey=st.sampled_from([None, 0, 255]),
    far_m=st.sampled_from([0, 0.1, 5, 1e6]),
)
def test_any_size_and_any_guess_give_a_finite_answer(corner, sizes, grey, far_m):
    def paint(pattern):
        return pattern if grey is None else np.full_like(pattern, grey)

    views = (corner.view(size=size, paint=paint) for size in sizes)
    found = align(*views, from_twist(np.array([0, 0, -far_m, 0, 0, 0.0])), rotation_first=True)
    rotation = found.target_from_source[:3, :3]
    assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-9)
    assert np.linalg.eigvalsh(found.covariance).min() > 0
    assert 0 <= found.overlap <= 1 and 0 <= found.inlier_share <= 1
    assert abs(found.correlation) <= 1.001


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("scene", "free"), [("wall", [0, 1, 5]), ("crease", [1])])
def test_noise_on_bare_walls_is_not_taken_for_a_pattern(request, scene, free, seed):
    planes, guess = request.getfixturevalue(scene), np.zeros(6)
    guess[free] = 0.02
    truth = np.array([0, 0, 0.02, 0.01, -0.01, 0])
    source = planes.view(from_twist(truth), **noisy(seed, bare=True))
    found = align(source, planes.view(**noisy(seed + 10, bare=True)), from_twist(guess))
    assert found.free_directions == len(free)
    assert_allclose(to_twist(found.target_from_source), guess + truth, atol=0.002)
    sigmas = np.sqrt(np.diag(found.covariance))
    assert sigmas[free].min() > 5 * np.delete(sigmas, free).max()
