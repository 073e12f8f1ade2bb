"""The optimiser and the algebra of its edges, on poses that are made by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros.core.geometry.transforms import adjoint, from_twist, inverse, to_twist
from elasticfusion_ros.graph.block_system import HELD, BlockSystem
from elasticfusion_ros.graph.edge import (
    Edge,
    EdgeKind,
    drift,
    information_of,
    seen_from,
    slack_m,
    spherical,
)
from elasticfusion_ros.graph.optimiser import edge_errors, errors_of_priors, optimise
from elasticfusion_ros.graph.pose_graph import PRIOR, PoseGraph, as_records
from elasticfusion_ros.simulation import camera_pose

SEEDS = st.integers(0, 1000)
FIRM = information_of(spherical(0.01, 0.01))


def poses(seed, count, sigma=1.0):
    twists = np.random.default_rng(seed).normal(0, sigma, (count, 6))
    return np.array([*map(from_twist, twists)])


def shift(x=0.0, y=0.0, z=0.0):
    return from_twist(np.array([x, y, z, 0, 0, 0], float))


def numerical(function):
    """The derivative by a twist, of a function of that twist's transform."""
    steps = 1e-4 * np.eye(6)
    return np.transpose([function(from_twist(s)) - function(from_twist(-s)) for s in steps]) / 2e-4


def chain(path):
    steps = np.linalg.inv(path[:-1]) @ path[1:]
    return [Edge(i, i + 1, step, FIRM, EdgeKind.ODOMETRY) for i, step in enumerate(steps)]


def prior(keyframe, **fields):
    record = np.zeros((), PRIOR)
    for name, value in {"keyframe": keyframe, **fields}.items():
        record[name] = value
    return record


def solved(start, edges, priors=()):
    records = np.concatenate([as_records([edge]) for edge in edges])
    return optimise(start, records, np.array(list(priors), PRIOR), 0, np.zeros(len(edges), bool))


@given(SEEDS)
def test_the_adjoint_takes_a_twist_to_another_frame(seed):
    (a_from_b,) = stack = poses(seed, 1)
    expected = numerical(lambda step: to_twist(a_from_b @ step @ inverse(a_from_b)))
    assert_allclose(adjoint(a_from_b), expected, atol=1e-6)
    assert_allclose(adjoint(stack)[0], expected, atol=1e-6)


@given(SEEDS)
def test_a_small_error_costs_the_same_in_a_frame_that_is_fixed_to_the_camera(seed):
    random, (camera_from_other,) = np.random.default_rng(seed), poses(seed, 1)
    root, of_other = random.normal(size=(4, 6)), random.normal(0, 1e-4, 6)
    of_camera = to_twist(camera_from_other @ from_twist(of_other) @ inverse(camera_from_other))
    cost = of_other @ seen_from(root.T @ root, camera_from_other) @ of_other
    assert cost == pytest.approx(((root @ of_camera) ** 2).sum(), rel=0.01)


@given(SEEDS)
def test_an_edges_jacobians_are_the_numerical_ones(seed):
    first, second = pair = poses(seed, 2)
    measured = inverse(first) @ second @ poses(seed + 1, 1, 0.08)
    by_first, by_second = edge_errors(pair[None], measured)[1][0]

    def error(*ends):
        return edge_errors(np.array([ends]), measured)[0][0]

    assert_allclose(by_first, numerical(lambda step: error(first @ step, second)), atol=1e-4)
    assert_allclose(by_second, numerical(lambda step: error(first, second @ step)), atol=1e-4)


@given(SEEDS)
def test_a_priors_jacobian_is_the_numerical_one(seed):
    pose = poses(seed, 1)
    tie = prior(0, up=(0.36, -0.8, 0.48), up_weight=3, height_m=1.2, height_weight=5)[None]
    expected = numerical(lambda step: errors_of_priors(pose @ step, tie)[0][0])
    assert_allclose(errors_of_priors(pose, tie)[1][0, 0], expected, atol=1e-6)


@pytest.mark.parametrize("angle_rad", [0, 1e-9, 1, 2, 3.1415, np.pi])
@given(SEEDS)
def test_an_edges_error_is_the_turn_of_any_size_between_its_ends(angle_rad, seed):
    axis = np.random.default_rng(seed).normal(size=3)
    gap = from_twist(np.append((1, 2, 3), angle_rad * axis / np.linalg.norm(axis)))
    first, measured = poses(seed, 2)
    (error,) = edge_errors(np.array([[first, first @ measured @ gap]]), measured[None])[0]
    assert_allclose(from_twist(error), gap, atol=1e-7)


@given(SEEDS, st.integers(2, 30))
def test_blocks_give_the_equations_and_the_step_of_the_dense_problem(seed, count):
    random = np.random.default_rng(seed)
    links = [random.choice(count, 2, replace=False) for _ in range(2 * count)]
    ends = np.array([*links, *((each, HELD)[:: (-1) ** each] for each in range(count))])
    errors, jacobians = random.normal(size=(len(ends), 6)), random.normal(size=(len(ends), 2, 6, 6))
    jacobians[len(links) :] += 10 * np.eye(6)
    roots = random.normal(size=(len(ends), 6, 6)) + 10 * np.eye(6)
    dense = np.zeros((len(ends), count + 1, 6, 6))  # the last is that of what is held
    dense[np.arange(len(ends))[:, None], ends] = roots[:, None] @ jacobians
    dense = dense[:, :-1].swapaxes(1, 2).reshape(-1, 6 * count)
    residuals = (roots @ errors[..., None]).ravel()
    system = BlockSystem(count, ends)
    system.fill((errors, jacobians, roots.swapaxes(1, 2) @ roots))
    hessian, gradient = system.equations()
    assert_allclose(hessian.toarray(), dense.T @ dense, atol=1e-8)
    assert_allclose(gradient, dense.T @ residuals, atol=1e-8)
    best = np.linalg.solve(dense.T @ dense, -dense.T @ residuals)
    assert_allclose(system.step().ravel(), best, atol=1e-8)


def test_only_free_keyframes_move_and_they_share_the_misfit():
    still = np.tile(np.eye(4), (7, 1, 1))
    edges = np.concatenate([as_records([edge]) for edge in chain(still)])
    still[5:, 0, 3], free = 0.4, np.isin(range(7), (2, 3, 4))
    found = optimise(still, edges, np.zeros(0, PRIOR), 0, np.zeros(6, bool), free=free).poses
    assert_allclose(found[:, 0, 3], [0, 0, 0.1, 0.2, 0.3, 0.4, 0.4], atol=1e-6)


def test_square_walls_straighten_a_path_and_a_slanting_one_is_ignored():
    truth, bent = (np.array([camera_pose(i / 2, 0, 1.2) for i in range(61)]) for _ in range(2))
    step = inverse(truth[0]) @ truth[1] @ from_twist(np.array([0, 0, 0, 0, 0.001, 0]))
    for index in range(60):
        bent[index + 1] = bent[index] @ step
    information = information_of(drift(step))
    edges = [Edge(i, i + 1, step, information, EdgeKind.ODOMETRY) for i in range(60)]
    headings = [0.3 + np.pi / 2 * i + 0.4 * (40 <= i < 50) for i in range(61)]
    walls = [(np.cos(heading), np.sin(heading), 0) @ truth[0, :3, :3] for heading in headings]
    priors = [prior(i, wall=wall, wall_weight=100) for i, wall in enumerate(walls)]
    found = solved(bent, edges, priors).poses
    assert np.abs(found[:, 1, 3]).max() < 0.2 * np.abs(bent[:, 1, 3]).max()
    assert_allclose(found[0], truth[0], atol=1e-5)


def test_scattered_poses_return_and_those_of_another_map_stay():
    truth = poses(2, 43)
    start = np.concatenate([truth[:1], truth[1:] @ poses(3, 42, 0.1)])
    loop = Edge(0, 39, inverse(truth[0]) @ truth[39], FIRM, EdgeKind.GLOBAL)
    found = solved(start, [*chain(truth[:40]), loop]).poses
    assert_allclose(found[:40], truth[:40], atol=1e-5)
    assert np.array_equal(found[40:], start[40:])


def test_a_loop_shares_its_misfit_evenly_among_equal_edges():
    still = np.tile(np.eye(4), (4, 1, 1))
    found = solved(still, [*chain(still), Edge(0, 3, shift(0.4), FIRM, EdgeKind.ODOMETRY)])
    assert_allclose(found.poses[:, 0, 3], [0, 0.1, 0.2, 0.3], atol=1e-6)
    assert found.cost == pytest.approx(400)


def test_a_wild_loop_hardly_pulls():
    still = np.tile(np.eye(4), (4, 1, 1))
    found = solved(still, [*chain(still), Edge(0, 3, shift(3), FIRM, EdgeKind.GLOBAL)])
    assert np.abs(found.poses - still).max() < 0.002 and found.squares[-1] > 1e4


def test_an_edge_with_a_free_direction_constrains_only_the_others():
    turned = np.tile(from_twist(np.array([1, 2, 3, 0.3, -1, 0.5])), (2, 1, 1))
    information = 1e4 * FIRM * [1, 1, 0, 1, 1, 1]
    along = Edge(0, 1, shift(0.03, -0.02, 5), information, EdgeKind.ODOMETRY)
    first, second = solved(turned, [*chain(turned), along]).poses
    assert_allclose(inverse(first) @ second, shift(0.03, -0.02), atol=1e-3)
    assert slack_m(np.eye(4), information) > 1000 * slack_m(np.eye(4), FIRM)


@pytest.mark.parametrize("height_weight", [0, 50], ids=["gravity", "floor"])
def test_priors_level_a_path_that_bends_upwards(height_weight):
    truth, bent = (np.array([camera_pose(i / 2, 0, 1.2) for i in range(61)]) for _ in range(2))
    step = inverse(truth[0]) @ truth[1] @ from_twist(np.array([0, -0.002, 0, 0.001, 0, 0]))
    for index in range(60):
        bent[index + 1] = bent[index] @ step
    information = information_of(drift(step))
    edges = [Edge(i, i + 1, step, information, EdgeKind.ODOMETRY) for i in range(60)]
    priors = [
        prior(i, up=truth[i, 2, :3], up_weight=57, height_m=1.2, height_weight=height_weight)
        for i in range(0, 61, 3)
    ]
    found = solved(bent, edges, priors).poses
    assert np.ptp(bent[:, 2, 3]) > 1
    assert np.abs(found[:, 2, 3] - 1.2).max() < (0.02 if height_weight else 0.25)
    assert np.abs(found[:, 2, :3] - truth[:, 2, :3]).max() < np.radians(1)
    assert_allclose(found[0, :2, 3], 0, atol=1e-6)
    assert_allclose(found[:, 1, 3], 0, atol=1e-3)


def test_slack_is_that_of_the_best_way_and_not_the_sum_of_parallel_edges():
    graph, metre = PoseGraph(), information_of(drift(shift(1)))
    graph.add_keyframe(np.eye(4), [])
    for index in range(3):
        graph.add_keyframe(np.eye(4), [Edge(index, index + 1, shift(1), metre, EdgeKind.ODOMETRY)])
    graph.add_keyframe(np.eye(4), [])
    more = [as_records([Edge(0, i, shift(0.5), metre, EdgeKind.LOCAL)]) for i in (1, 3)]
    graph.set_edges(np.concatenate([graph.edges, *more]))
    assert_allclose(graph.slack_m(0), [0, 0.5, 1.5, 0.5, np.inf])
    assert_allclose(graph.slack_m(0, graph.shortcuts_since(3)), [0, 1, 2, 3, np.inf])
    assert graph.maps.tolist() == [0, 0, 0, 0, 4]
    graph.add_keyframe(np.eye(4), [Edge(3, 5, shift(1), metre, EdgeKind.ODOMETRY)])
    assert graph.slack_m(0)[5] == pytest.approx(1.5)
    graph.edges["retracted"][4] = True
    graph.set_edges(graph.edges)
    assert graph.slack_m(0)[5] == pytest.approx(3.5)
