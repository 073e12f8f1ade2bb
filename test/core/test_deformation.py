"""Algorithm 1 of the journal paper."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.core.geometry.warp import CANDIDATES

MOTION = from_twist(np.array([0.3, -0.2, 0.1, 0.2, 0.1, -0.4]))


def scattered(count, seed):
    random = np.random.default_rng(seed)
    return TimedPoints(random.uniform(-2, 2, (count, 3)), np.sort(random.uniform(0, 10, count)))


def rigid_deformation(nodes):
    changes = np.tile((MOTION - np.eye(4))[:3], (len(nodes), 1, 1))
    changes[:, :, 3] = transform_points(MOTION, nodes.positions) - nodes.positions
    return Deformation(nodes, changes)


@given(st.integers(CANDIDATES, 60), st.integers(0, 99))
def test_a_point_follows_the_four_nearest_of_the_nodes_near_it_in_time(warped, count, seed):
    nodes, points = scattered(count, seed), scattered(10, seed + 100)
    points.times_s[[0, -1]] = -5, 50
    deformation = Deformation(nodes, np.random.default_rng(seed).normal(0, 0.03, (count, 3, 4)))
    moved = warped(deformation, points)
    for point, time_s, result in zip(
        points.positions, points.times_s, moved.positions, strict=True
    ):
        first = np.searchsorted(nodes.times_s, time_s) - CANDIDATES // 2
        candidates = np.clip(first, 0, count - CANDIDATES) + np.arange(CANDIDATES)
        distances = np.linalg.norm(nodes.positions[candidates] - point, axis=1)
        nearest = np.argsort(distances)
        weights = (1 - distances[nearest[:4]] / distances[nearest[4]]) ** 2
        wishes = [
            deformation.matrices[node] @ (point - nodes.positions[node])
            + nodes.positions[node]
            + deformation.changes[node, :, 3]
            for node in candidates[nearest[:4]]
        ]
        assert_allclose(result, np.average(wishes, axis=0, weights=weights), atol=1e-3)


def test_normals_turn_by_the_inverse_transposes_of_their_nodes():
    nodes, points, random = scattered(30, 0), scattered(600, 1), np.random.default_rng(2)
    points.times_s[:] = points.times_s // 5 * 5  # runs of more than a block
    deformation = Deformation(nodes, random.normal(0, 0.08, (30, 3, 4)))
    normals = random.normal(size=(600, 3)).astype(np.float32)
    candidates, weights = deformation.influence(points)
    turns = np.linalg.inv(deformation.matrices).swapaxes(1, 2)[candidates]
    expected = np.einsum("pc,pcij,pj->pi", weights, turns, normals)
    deformation.warp(points.positions.astype("f4"), normals, points.times_s.astype("f4"))
    assert_allclose(normals, expected / np.linalg.norm(expected, axis=1)[:, None], atol=1e-4)


@pytest.mark.parametrize("distance_m", [0, 1, 100])
def test_a_point_equally_far_from_all_nodes_still_moves(warped, distance_m):
    nodes = TimedPoints(np.zeros((CANDIDATES, 3)), np.zeros(CANDIDATES))
    point = TimedPoints(np.array([[distance_m, 0.0, 0]]), np.zeros(1))
    moved = warped(rigid_deformation(nodes), point)
    assert_allclose(moved.positions, transform_points(MOTION, point.positions), atol=1e-6)


@pytest.mark.parametrize("time_s", [np.nan, np.inf, -np.inf, 1e30])
def test_candidates_exist_whatever_the_time(time_s):
    point = TimedPoints(np.zeros((1, 3)), np.array([time_s]))
    candidates, weights = Deformation.at_rest(scattered(20, 0)).influence(point)
    assert 0 <= candidates.min() < candidates.max() < 20
    assert weights.sum() == pytest.approx(1)


def test_no_points_move_to_no_points(warped):
    assert len(warped(rigid_deformation(scattered(20, 0)), TimedPoints.joined([]))) == 0


@pytest.mark.parametrize("change", [np.nan, np.inf, -1, -2])
def test_a_broken_flattening_or_mirroring_deformation_is_unsound(change):
    deformation = Deformation.at_rest(scattered(20, 0))
    assert deformation.is_sound()
    deformation.changes[7, 0, 0] = change
    assert not deformation.is_sound()


def test_too_few_nodes_are_unsound():
    assert not Deformation.at_rest(scattered(CANDIDATES - 1, 0)).is_sound()
