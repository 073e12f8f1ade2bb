import numpy as np
import pytest
from numpy.testing import assert_allclose

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.graph.constraints import RelativeConstraints, find_deformation, shift_m
from elasticfusion_ros.loops.recognition import RefusedError

LIMITS = LoopsConfig(max_strain=0.05, max_residual_m=0.02)


def walk(times_s, seed=0):
    """Points beside a path that goes 10 m out in 50 s and comes back."""
    times_s = np.asarray(times_s, float)
    points = np.random.default_rng(seed).uniform(-1, 1, (len(times_s), 3))
    points[:, 0] += 10 - np.abs(times_s - 50) / 5
    return TimedPoints(points, times_s)


def pairs(now_s, then_s, shift):
    sources = walk(np.full(40, now_s), seed=1)
    return sources, TimedPoints(sources.positions + shift, np.full(40, float(then_s)))


NODES = walk(np.linspace(0, 100, 150))


def test_a_second_closure_does_not_reopen_the_first():
    ties, first, second = (
        RelativeConstraints(),
        pairs(70, 30, (0, 0.1, 0)),
        pairs(100, 0, (0.1, 0, 0.25)),
    )
    nodes = NODES
    for sources, destinations in (first, second):
        deformation = find_deformation(nodes, sources, destinations, ties, LIMITS)
        ties.add(*RelativeConstraints.choose(sources, destinations))
        ties.deform(deformation)
        nodes, first = deformation.move(nodes), tuple(map(deformation.move, first))
        assert shift_m(deformation.move(sources), destinations) < 0.003
        assert shift_m(*first) < 0.01 and shift_m(ties.sources, ties.destinations) < 0.003
    untied = find_deformation(nodes, *second, RelativeConstraints(), LIMITS)
    assert shift_m(*map(untied.move, first)) > 0.05


def test_the_shift_is_the_mean_distance():
    assert shift_m(*pairs(70, 30, (0.3, 0, -0.4))) == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("nodes", "matches", "reason"),
    [
        (NODES[:11], pairs(100, 0, 0.1), "small_map"),
        (NODES, pairs(100, 0, np.nan), "singular"),
        (NODES, pairs(55, 45, 2.0), "strain"),  # too far for so short a path
        (NODES, pairs(50, 50, 0.1), "strain"),  # a surface cannot both move and stay
        (NODES, pairs(100, 0, 1e6), "strain|singular"),
    ],
)
def test_what_the_map_cannot_bear_is_refused_with_its_reason(nodes, matches, reason):
    with pytest.raises(RefusedError, match=reason):
        find_deformation(nodes, *matches, RelativeConstraints(), LIMITS)


def test_a_closure_that_contradicts_an_earlier_one_is_refused():
    ties, contradiction = RelativeConstraints(), pairs(100, 0, (0, 0.3, 0))
    find_deformation(NODES, *contradiction, ties, LIMITS)
    ties.add(*RelativeConstraints.choose(*pairs(100, 0, 0)))
    with pytest.raises(RefusedError, match="strain"):
        find_deformation(NODES, *contradiction, ties, LIMITS)


def test_ties_stay_few_and_the_one_closure_unlike_the_rest_stays():
    ties = RelativeConstraints()
    ties.add(*RelativeConstraints.choose(*pairs(100, 0, 0)))
    per_closure = len(ties.sources)
    for step in range(300):
        ties.add(*RelativeConstraints.choose(*pairs(200 + step / 10, 150, 0)))
    assert len(ties.sources) < 200 * per_closure
    assert np.count_nonzero(ties.sources.times_s == 100) == per_closure
    assert_allclose(ties.sources.positions, ties.destinations.positions)
