"""The deformation graph on a ring of 12 m, walked in 60 s."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.graph import deformation_graph as graph
from elasticfusion_ros.graph.deformation_graph import GraphProblem, neighbours

DRIFT = from_twist(np.array([0.15, -0.1, 0.05, 0.01, -0.01, 0.04]))
SEAM = from_twist(np.array([0.01, -0.007, 0.003, 0.001, -0.001, 0.003]))  # what keyframes leave


def ring(start_s, end_s, count, seed=0):
    times_s = np.linspace(start_s, end_s, count)
    angles = 2 * np.pi * times_s / 60
    path = 2 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
    return TimedPoints(path + np.random.default_rng(seed).uniform(-0.7, 0.7, (count, 3)), times_s)


def closure(motion=DRIFT):
    """The end of the walk is to move onto its start."""
    sources = ring(58, 60, 30, seed=1)
    return sources, TimedPoints(transform_points(motion, sources.positions), sources.times_s - 58)


def problem_of(nodes, *pairs):
    ends = tuple(TimedPoints.joined(list(each)) for each in zip(*pairs, strict=True))
    return GraphProblem(nodes, ends, np.zeros(len(nodes), int))


def gaps_m(first, second):
    return np.linalg.norm(first.positions - second.positions, axis=1)


def test_neighbours_are_the_nearest_in_time():
    expected = [[1, 2, 3, 4], [0, 2, 3, 4], [0, 1, 3, 4], [1, 2, 4, 5], [1, 2, 3, 5], [1, 2, 3, 4]]
    assert_array_equal(neighbours(6), expected)


@pytest.fixture
def small():
    """A problem with every term, and a point far from rest."""
    nodes, ties = ring(0, 60, 16), (ring(20, 22, 4, seed=2), ring(40, 42, 4, seed=3))
    unknowns = np.random.default_rng(0).normal(0, 0.2, 16 * 12)
    return problem_of(nodes, closure(), ties), unknowns, nodes, ties


def test_the_cost_is_the_papers_and_a_term_for_smooth_turns(small, warped):
    problem, unknowns, nodes, ties = small
    deformation = Deformation(nodes, unknowns.reshape(-1, 4, 3).swapaxes(1, 2))
    matrices, g, t = deformation.matrices, nodes.positions, deformation.changes[:, :, 3]
    rotation = sum(((matrix.T @ matrix - np.eye(3)) ** 2).sum() for matrix in matrices)
    regularisation = sum(
        ((matrices[m] @ (g[n] - g[m]) + g[m] + t[m] - g[n] - t[n]) ** 2).sum()
        for m, others in enumerate(neighbours(16))
        for n in others
    )
    move = partial(warped, deformation)
    pairs = map(move, closure()), map(move, ties)
    expected = graph.ROTATION_WEIGHT * rotation + graph.REGULARISATION_WEIGHT * regularisation
    expected += graph.CONSTRAINT_WEIGHT * sum((gaps_m(*pair) ** 2).sum() for pair in pairs)
    expected += graph.PIN_WEIGHT * (gaps_m(move(nodes), nodes) ** 2).sum()
    expected += graph.SMOOTHNESS_WEIGHT * (np.diff(matrices, axis=0) ** 2).sum()
    assert (problem.residuals(unknowns) ** 2).sum() == pytest.approx(expected, rel=1e-6)


def test_the_jacobian_is_the_numerical_one(small):
    problem, unknowns, *_ = small
    columns = [
        (problem.residuals(unknowns + step) - problem.residuals(unknowns - step)) / 2e-5
        for step in 1e-5 * np.eye(len(unknowns))
    ]
    assert_allclose(problem.jacobian(unknowns).toarray(), np.transpose(columns), atol=1e-6)


@pytest.mark.parametrize("origin_m", [0, 500])
def test_the_ends_meet_and_the_bend_is_spread(warped, origin_m):
    nodes, sources, destinations = (
        TimedPoints(points.positions + origin_m, points.times_s)
        for points in (ring(0, 60, 120), *closure(SEAM))
    )
    solution = problem_of(nodes, (sources, destinations)).solve()
    move = partial(warped, solution.deformation)
    misses_m = gaps_m(move(sources), move(destinations))
    assert misses_m.max() < 0.002 and solution.deformation.is_sound()
    if not origin_m:  # far out, float32 cannot resolve so small a miss
        assert solution.constraint_error_m == pytest.approx(np.mean(misses_m**2) ** 0.5, rel=0.01)
    assert 0 < solution.strain < 0.02
    # Nothing tears: points that were born together keep their distance, but for that strain.
    first, second = (ring(0, 60, 200, seed) for seed in (5, 6))
    first.positions[:] += origin_m
    second.positions[:] += origin_m
    assert_allclose(gaps_m(move(first), move(second)), gaps_m(first, second), 0.02, 0.002)


def test_a_large_turn_is_solved_to_a_minimum():
    turn = from_twist(np.array([0, 0, 0, 0, 0, 0.4]))
    problem = problem_of(ring(0, 60, 120), closure(turn))
    unknowns = problem.solve().deformation.changes.swapaxes(1, 2).ravel()
    assert np.abs(problem.jacobian(unknowns).T @ problem.residuals(unknowns)).max() < 1e-3


def test_a_closure_that_asks_for_nothing_changes_nothing():
    solution = problem_of(ring(0, 60, 40), closure(np.eye(4))).solve()
    assert not solution.deformation.changes.any()
    assert solution.strain == solution.constraint_error_m == 0


def test_a_seam_that_is_closed_stays_closed(warped):
    joined = ring(56, 58, 4, seed=2)
    ties = joined, TimedPoints(joined.positions, joined.times_s - 28)

    def opening_m(*kept):
        solution = problem_of(ring(0, 60, 120), closure(SEAM), *kept).solve()
        return gaps_m(*(warped(solution.deformation, each) for each in ties)).max()

    assert opening_m(ties) < 0.002 < opening_m()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("part", ["nodes", "sources", "destinations", "ties"])
def test_a_position_that_is_no_number_gives_no_solution(part, value):
    sources, destinations = closure()
    parts = {"nodes": ring(0, 60, 40), "sources": sources, "destinations": destinations}
    ties = ring(20, 22, 4), ring(20, 22, 4)
    parts.get(part, ties[0]).positions[2, 1] = value
    assert problem_of(parts["nodes"], (sources, destinations), ties).solve() is None


@pytest.mark.parametrize(
    "spread", [(0, 0, 0), (1, 0, 0), (1, 1, 0)], ids=["point", "line", "plane"]
)
def test_nodes_that_leave_directions_free_still_give_a_tame_solution(spread):
    nodes, sources = ring(0, 60, 40), ring(59, 60, 5)
    nodes.positions[:] *= spread
    sources.positions[:] *= spread
    destinations = TimedPoints(sources.positions + np.array([0.02, 0, 0]), sources.times_s - 59)
    solution = problem_of(nodes, (sources, destinations)).solve()
    assert solution.constraint_error_m < 0.002
    assert np.abs(solution.deformation.changes).max() < 0.1
