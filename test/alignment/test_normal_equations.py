"""The kernel's sums against residuals from their definitions, differentiated numerically."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates, sobel

from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.projection import depth_noise_m
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points
from elasticfusion_ros.tracking.alignment.gauss_newton import UNKNOWNS, take_step
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid
from elasticfusion_ros.tracking.alignment.normal_equations import (
    CAUCHY_SIGMAS,
    FAINT_SLOPE,
    MID_GREY,
    Terms,
    linearise,
)

TERMS = Terms(*narrowed([0.1, 1.5, 6.0, 1.1, -4.0, 1.7]))
TRUTH = from_twist(np.array([0.1, -0.05, 0.08, 0.05, 0.1, -0.2]))
GUESS = from_twist(np.array([0.006, -0.004, 0.01, 0.004, -0.003, 0.005])) @ TRUTH
ONE_THREAD = Workers(1)


def sums(source, target, pose, workers=ONE_THREAD):
    return linearise(source_pyramid(source)[0], target_pyramid(target)[0], pose, TERMS, workers)


def weighted_system(residuals, sigmas, shares=1, power=1, scale=1):
    """[J r]'[J r] with Cauchy's weights or their squares, and the sum of those."""
    columns = [(residuals(step) - residuals(-step)) / 2e-6 for step in 1e-6 * np.eye(UNKNOWNS)]
    rows = np.array([*columns, residuals(np.zeros(UNKNOWNS))]) / sigmas
    weights = shares / (1 + (rows[-1] / CAUCHY_SIGMAS * scale) ** 2) ** power
    return (rows * weights) @ rows.T, weights.sum()


def assert_same_system(found, expected, share):
    scale = np.sqrt(np.diag(expected)) + 1e-3
    assert_allclose((found - expected) / np.outer(scale, scale), 0, atol=share)


@pytest.fixture(params=[1, -1], ids=["y down", "y up"])
def pair(request, slope):
    """The kernel's sums, the source's points that fall inside the target, and that view."""
    source = slope.view(TRUTH, size=(80, 60))
    target = slope.view(size=(320, 240), flip=request.param)
    blocks = source_pyramid(source)[0].blocks
    table = np.column_stack([blocks[name].ravel() for name in blocks.dtype.names]).astype(float)
    u, v, z = target.camera.matrix @ transform_points(GUESS, table[:, :3]).T
    inside = (table[:, 2] > 0) & (u > 0) & (u < 319 * z) & (v > 0) & (v < 239 * z)
    assert 0.5 < inside.mean() < 0.9
    return sums(source, target, GUESS), table[inside], target


def test_the_geometric_term_is_the_distance_of_matches_from_the_sources_planes(pair, slope):
    found, table, target = pair
    points = transform_points(GUESS, table[:, :3])
    rays = points / points[:, 2:]
    matches = rays * slope.hit(rays, np.eye(4))[0][:, None]

    def residuals(step):
        pose = from_twist(step) @ GUESS
        gaps = transform_points(pose, table[:, :3]) - matches
        return (gaps * (table[:, 3:6] @ pose[:3, :3].T)).sum(axis=1)

    sigmas = TERMS.depth_sigmas * depth_noise_m(target.pinhole, points[:, 2])
    system, weight = weighted_system(residuals, sigmas)
    assert_same_system(found.joint - found.photometric, system, 1e-3)
    assert found.geometric_weight == pytest.approx(weight, rel=1e-3)
    assert (found.seen, found.inliers, found.hidden) == (len(table), len(table), 0)
    assert found.inlier_squares_m2 == pytest.approx((residuals(np.zeros(8)) ** 2).sum(), rel=1e-3)


def test_the_photometric_term_is_the_difference_in_brightness(pair, slope):
    found, table, target = pair

    def rays(step):
        points = transform_points(from_twist(step) @ GUESS, table[:, :3])
        return points / points[:, 2:]

    def exact_grey(rays):
        return slope.pattern(rays * slope.hit(rays, np.eye(4))[0][:, None])

    u, v, _ = target.camera.matrix @ rays(np.zeros(8)).T
    rounding = map_coordinates(target.grey, [v, u], order=1) - exact_grey(rays(np.zeros(8)))

    def residuals(step):
        gain, offset = float(TERMS.gain) + step[6], float(TERMS.offset) + step[7]
        expected = MID_GREY + gain * (table[:, 6] - MID_GREY) + offset
        return exact_grey(rays(step)) + rounding - expected

    slopes = np.array([sobel(target.grey, axis, mode="nearest") / 8 for axis in (0, 1)])
    slopes[..., [0, -1]] = 0
    steepness = sum(map_coordinates(each, [v, u], order=1) ** 2 for each in slopes)
    texture = steepness / (steepness + FAINT_SLOPE**2)
    system, weight = weighted_system(residuals, TERMS.grey_sigma, texture, 2, 0.6)
    system *= TERMS.colour_trust**2
    assert_same_system(found.photometric, system, 0.02)  # the kernel's slopes come from 8 bits
    assert found.photometric_weight == pytest.approx(weight, rel=1e-4)


@pytest.mark.parametrize("shift_m", [0.5, -0.5])
def test_points_far_from_the_surface_are_counted_but_pull_nothing(wall, shift_m):
    found = sums(wall.view(), wall.view(), from_twist(np.array([0, 0, shift_m, 0, 0, 0])))
    assert found.seen > 1000 and found.inliers == 0
    assert found.hidden == (found.seen if shift_m > 0 else 0)
    assert not found.joint.any()


def test_a_surface_that_faces_another_way_is_no_match(wall):
    target = wall.view()
    target.normals[:] = np.array([1, 0, 0])[:, None, None]
    found = sums(wall.view(), target, np.eye(4))
    assert found.seen > 1000 and found.inliers == found.geometric_weight == 0


def test_the_rim_of_a_hole_is_not_blended_with_it(wall):
    target = wall.view()
    target.vertices[:, :, ::2] = target.normals[:, :, ::2] = 0
    half_a_pixel = from_twist(np.array([0.5 / 0.6 / target.camera.fx, 0, 0, 0, 0, 0]))
    assert sums(wall.view(), target, half_a_pixel).seen == 0


def test_the_sums_are_the_same_at_any_thread_count(corner):
    views = corner.view(TRUTH, size=(320, 240)), corner.view(size=(320, 240))
    alone = sums(*views, GUESS)
    for threads in (2, 3, 8):
        shared = sums(*views, GUESS, Workers(threads))
        assert_array_equal(shared.joint, alone.joint)
        assert shared[2:] == alone[2:]


@given(
    size=st.tuples(st.integers(1, 20), st.integers(1, 20)),
    entry=st.integers(0, 11),
    value=st.sampled_from([np.nan, np.inf, -np.inf, 1e38, -1e30, 3e9, 0.0, -1.0]),
)
def test_no_pose_makes_the_kernel_read_outside_the_image(wall, size, entry, value):
    """What lies round the image would pass for a surface; the image itself has none."""
    target = target_pyramid(wall.view(size=size))[0]
    memory = np.ones((3, *target.image.shape), np.float32)
    memory[1] = 0
    pose = np.eye(4)
    pose.flat[entry] = value
    fenced = type(target)(target.view, target.pinhole, memory[1])
    source = source_pyramid(wall.view(size=(40, 30)))[0]
    assert linearise(source, fenced, pose, TERMS, ONE_THREAD).seen == 0


@given(st.integers(0, 99), st.sampled_from([0, 3, 200]))
def test_a_step_solves_the_least_squares_problem_under_its_prior(seed, count):
    random = np.random.default_rng(seed)
    rows, prior = random.normal(size=(count, UNKNOWNS + 1)), random.uniform(0.5, 5, UNKNOWNS)
    before = random.normal(0, 0.3, UNKNOWNS)
    departure, pose = before.copy(), TRUTH.copy()
    length_m, angle_rad = take_step(rows.T @ rows, prior, np.zeros(8), departure, pose)

    matrix = np.vstack([rows[:, :-1], np.diag(prior**0.5)])
    step = np.linalg.lstsq(matrix, -np.append(rows[:, -1], prior**0.5 * before), rcond=None)[0]
    assert_allclose(departure - before, step, atol=1e-4)
    assert_allclose(pose @ inverse(TRUTH), from_twist(departure - before), atol=1e-10)
    assert_allclose([length_m, angle_rad], np.linalg.norm([step[:3], step[3:6]], axis=1), atol=1e-4)


def test_a_hessian_that_is_three_times_too_stiff_needs_only_two_steps():
    wanted, departure, last_step = np.linspace(0.01, 0.08, 8), np.zeros(8), np.zeros(8)
    for _ in range(2):
        system = np.diag(np.full(9, 3.0))
        system[:8, 8] = departure - wanted
        take_step(system, np.zeros(8), last_step, departure, np.eye(4))
    assert_allclose(departure, wanted, rtol=1e-4)


def test_no_evidence_makes_no_step():
    pose = TRUTH.copy()
    assert take_step(np.zeros((9, 9)), np.ones(8), np.zeros(8), np.zeros(8), pose) == (0, 0)
    assert_array_equal(pose, TRUTH)
