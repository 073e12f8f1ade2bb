"""Robust links, and the graph that they make."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import (
    from_twist,
    inverse,
    separation,
    transform_points,
)
from elasticfusion_ros.graph.pose_graph import linearised, optimise
from elasticfusion_ros.graph.submap_graph import PoseGraph
from elasticfusion_ros.maps.submaps.edges import Links, robust_mean


def poses(random, count, sigma=1.0):
    return np.array([from_twist(twist) for twist in random.normal(0, sigma, (count, 6))])


def test_the_mean_shrugs_off_outliers_and_heeds_its_prior():
    twists = np.random.default_rng(0).normal(0.004, 0.001, (20, 6))
    twists[:4] += 0.5
    mean, inliers = robust_mean(twists)
    assert inliers.tolist() == [False] * 4 + [True] * 16
    assert mean == pytest.approx(0.004, abs=0.0025)
    assert robust_mean(twists[4:], 48)[0] == pytest.approx(twists[4:].mean(axis=0) / 4)


@given(st.integers(0, 1000), st.booleans())
def test_a_link_is_the_relative_pose_and_refuses_a_contradiction(seed, backwards):
    random, links = np.random.default_rng(seed), Links()
    b_from_a, start = poses(random, 2)
    in_a = start @ poses(random, 12, 0.05)
    observed = np.stack([in_a, b_from_a @ in_a @ poses(random, 12, 0.002)], axis=1)
    assert links.observe(5, 2, observed[:, ::-1]) if backwards else links.observe(2, 5, observed)
    observed[:, 1, 0, 3] += 0.5
    assert not links.observe(2, 5, observed)
    pairs, ((site_in_a, site_in_b),) = links.arrays()
    assert pairs.tolist() == [[2, 5]]
    assert np.all(np.less(separation(b_from_a @ site_in_a, site_in_b), (0.004, 0.25)))


def ring(random, truth, pairs):
    sites = [
        [inverse(truth[end]) @ site for end in pair]
        for pair, site in zip(pairs, poses(random, len(pairs)), strict=True)
    ]
    return PoseGraph(np.arange(len(truth)) * 1.0, truth.copy(), np.array(pairs), np.array(sites), 0)


def test_the_jacobian_is_the_numerical_one():
    random = np.random.default_rng(1)
    graph = ring(random, poses(random, 3), [(0, 1), (1, 2), (0, 2)])
    residuals, jacobian = linearised(graph, graph.poses)
    for column, expected in enumerate(jacobian.toarray().T):
        moved, step = graph.poses.copy(), from_twist(1e-6 * np.eye(6)[column % 6])
        moved[column // 6, :3, :3] = step[:3, :3] @ moved[column // 6, :3, :3]
        moved[column // 6, :3, 3] += step[:3, 3]
        assert (linearised(graph, moved)[0] - residuals) / 1e-6 == pytest.approx(expected, abs=1e-4)


def test_a_drifted_ring_returns_and_each_island_keeps_its_oldest_submap():
    random = np.random.default_rng(2)
    truth = poses(random, 43)
    graph = ring(random, truth, [*((i, i + 1) for i in range(39)), (0, 39), (40, 41)])
    drifted = [index for index in range(43) if index not in (0, 40, 42)]
    graph.poses[drifted] = poses(random, 40, 0.1) @ truth[drifted]
    assert optimise(graph) == pytest.approx(truth, abs=1e-6)


def test_a_loop_shares_its_misfit_evenly_among_its_links():
    truth, pairs = np.tile(np.eye(4), (4, 1, 1)), [(0, 1), (1, 2), (2, 3), (0, 3)]
    sites = np.tile(np.eye(4), (4, 2, 1, 1))
    sites[3, 0, 0, 3] = 0.4
    found = optimise(PoseGraph(np.arange(4.0), truth, np.array(pairs), sites, 0))
    assert found[:, 0, 3] == pytest.approx([0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize("start_s", [0.0, 100_000.3])
def test_each_submap_takes_its_own_move_from_the_instant_of_its_birth(start_s):
    random = np.random.default_rng(3)
    born_s, moves, points = (
        start_s + np.arange(5) * 0.3,
        poses(random, 5),
        random.normal(size=(5, 3)),
    )
    moved = Deformation.piecewise(born_s, moves).move(TimedPoints(points, born_s)).positions
    assert moved == pytest.approx(np.array([*map(transform_points, moves, points)]))
