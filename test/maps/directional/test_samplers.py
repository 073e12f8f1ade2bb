"""Each Gibbs step against its distribution, which is worked out here in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.maps.directional import gibbs, mixture
from elasticfusion_ros.maps.directional.directional_map import DirectionalMap
from elasticfusion_ros.maps.directional.graph import REACH_M, link
from elasticfusion_ros.maps.directional.ranking import round_robin
from elasticfusion_ros.maps.directional.store import NEIGHBOURS, NONE, SURFEL

UNLIKELY = 1e-3  # a p-value
AXIS = np.array([2, -1, 2]) / 3


@pytest.fixture(autouse=True)
def random():
    load_kernels(DirectionalMap)
    return np.random.default_rng(0)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def surfels_at(positions, normals, labels=0):
    surfels = np.zeros(len(positions), SURFEL)
    for name in ("position", "drawn_position", "observed", "first_position"):
        surfels[name] = positions
    for name in ("normal", "drawn_normal", "normal_sum"):
        surfels[name] = normals
    surfels["information"] = 1e4, 0, 0, 1e4, 0, 1e4
    surfels["neighbours"], surfels["likeliest"] = NONE, NONE
    surfels["label"], surfels["confidence"], surfels["radius_m"] = labels, 1, 1e-4
    return surfels


def clusters_of(*rows):
    """Each row is a count, a mode and a concentration."""
    clusters = mixture.no_clusters()
    for label, (count, mode, concentration) in enumerate(rows):
        clusters.counts[label], clusters.sums[label] = count, count * np.array(mode)
        clusters.modes[label], clusters.concentrations[label] = mode, concentration
        clusters.log_peaks[label] = np.log(2 * concentration / -np.expm1(-2 * concentration))
    return clusters


def assert_von_mises_fisher(draws, natural):
    concentration, mode = np.linalg.norm(natural), unit(natural)
    draws = unit(draws.astype(float))
    drops = ((draws - mode) ** 2).sum(axis=1) / 2  # 1 - cos, without the rounding
    shares = np.expm1(-concentration * drops) / np.expm1(-2 * concentration)
    assert stats.kstest(shares, "uniform").pvalue > UNLIKELY
    across = np.linalg.svd(mode[None])[2][1:]
    turns = np.arctan2(*(across @ draws.T))
    assert stats.kstest(turns, "uniform", (-np.pi, 2 * np.pi)).pvalue > UNLIKELY


@pytest.mark.parametrize("observed", [0.001, 0.05, 1, 1e4])
def test_normals_follow_their_observations_and_their_cluster(random, observed):
    surfels = surfels_at(np.zeros((4000, 3)), (0, 0, 1))
    surfels["normal_sum"] = observed * AXIS
    gibbs.sweep(surfels, np.arange(4000, dtype="i4"), clusters_of((1e9, (0, 0, 1), 2.0)), random)
    natural = gibbs.OBSERVED_CONCENTRATION * observed * AXIS + (0, 0, 2.0)
    assert_von_mises_fisher(surfels["drawn_normal"], natural)


def ringed(count, radius_m=0.05):
    """So many surfels in one place, whose twelve neighbours stand round them at z = 0."""
    turns = np.linspace(0, 2 * np.pi, NEIGHBOURS, endpoint=False)
    ring = radius_m * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    surfels = surfels_at(np.vstack([ring, np.zeros((count, 3))]), (0, 0, 1))
    surfels["neighbours"][NEIGHBOURS:] = range(NEIGHBOURS)
    return surfels, np.arange(NEIGHBOURS, len(surfels), dtype="i4")


def test_coplanar_neighbours_narrow_a_normal_as_the_exact_bingham_density_does(random):
    surfels, chosen = ringed(4000)
    gibbs.sweep(surfels, chosen, clusters_of((1e9, (0, 0, 1), 1.0)), random)
    stiffness = NEIGHBOURS / 2 * (0.05 / gibbs.PLANARITY_M) ** 2 + gibbs.OBSERVED_CONCENTRATION + 1
    tilts = surfels["drawn_normal"][chosen, :2].ravel()
    assert stats.kstest(tilts, "norm", (0, stiffness**-0.5)).pvalue > UNLIKELY


@pytest.mark.parametrize("same_segment", [True, False])
def test_positions_are_gaussian_and_only_their_own_segment_flattens_them(random, same_segment):
    surfels, chosen = ringed(4000)
    surfels["observed"][chosen], surfels["normal_sum"] = (0.01, 0, 0.02), (0, 0, 1e6)
    surfels["label"][:NEIGHBOURS] = 0 if same_segment else 1
    gibbs.sweep(surfels, chosen, clusters_of((1e9, (0, 0, 1), 100.0)), random)
    along_z = 1e4 + same_segment * 2 * NEIGHBOURS / gibbs.PLANARITY_M**2
    x, y, z = surfels["drawn_position"][chosen].T
    for values, mean, information in ((x, 0.01, 1e4), (y, 0, 1e4), (z, 200 / along_z, along_z)):
        assert stats.kstest(values, "norm", (mean, information**-0.5)).pvalue > UNLIKELY
    assert surfels["variance_m2"][chosen] == pytest.approx(1 / along_z, rel=0.01)


def test_labels_follow_size_direction_and_neighbours_and_may_be_new(random):
    rows = (2, (0, 0, 1), 3.0), (1, AXIS, 5.0), (3, (1, 0, 0), 1.0)
    surfels, chosen = ringed(1)
    surfels["label"][:NEIGHBOURS], surfels["drawn_normal"] = [1] * 3 + [2] + [9] * 8, (0, 0.6, 0.8)
    drawn = np.zeros(4)
    for chance in np.arange(0.5, 2000) / 2000:
        mixture.label_newborn(surfels, chosen, clusters_of(*rows), np.array([chance]))
        drawn[surfels["label"][-1]] += 1 / 2000
    odds = [
        count * tau / np.sinh(tau) * np.exp(tau * np.dot(mode, (0, 0.6, 0.8)))
        for count, mode, tau in rows
    ] * np.exp(mixture.SMOOTHNESS * np.array([0, 3, 1]))
    odds = np.append(odds, mixture.ALPHA)
    assert drawn == pytest.approx(odds / odds.sum(), abs=1e-3)


@pytest.mark.parametrize(("count", "mean_length"), [(3, 0.5), (40, 0.9), (100_000, 1 - 1e-5)])
def test_a_cluster_follows_its_posterior_however_concentrated(random, count, mean_length):
    clusters, length, most = clusters_of((count, AXIS, 1.0)), count * mean_length, 1e6
    clusters.sums[0] *= mean_length
    concentrations, shares = [], []
    for _ in range(6000):
        mixture.draw_clusters(clusters, random, most)
        concentrations.append(clusters.concentrations[0])
        drop, sharpness = (
            np.sum((unit(clusters.modes[0]) - AXIS) ** 2) / 2,
            length * concentrations[-1],
        )
        shares.append(np.expm1(-sharpness * drop) / np.expm1(-2 * sharpness))

    def log_sinhc(x):
        return x + np.log(-np.expm1(-2 * x) / (2 * x))

    grid = np.geomspace(1e-2, most, 400_000)
    density = log_sinhc(grid * length) - (count + 1) * log_sinhc(grid)
    below = cumulative_trapezoid(np.exp(density - density.max()), grid, initial=0)
    ranks = np.interp(concentrations[100::5], grid, below / below[-1])
    assert stats.kstest(ranks, "uniform").pvalue > UNLIKELY
    assert stats.kstest(shares, "uniform").pvalue > UNLIKELY


@given(st.integers(0, 1000), st.floats(0.1, 5))
def test_neighbours_are_the_most_coplanar_within_reach(seed, side_m):
    random = np.random.default_rng(seed)
    points = random.uniform(-side_m, side_m, (20, 3)).repeat(15, 0) + random.normal(
        0, 0.07, (300, 3)
    )
    normals = unit(random.normal((0, 0, 1), 0.4, (300, 3)))
    surfels, everyone = surfels_at(points, normals), np.arange(300, dtype="i4")
    assert not len(link(surfels, everyone, everyone))
    for index, offsets in enumerate(points - points[:, None]):
        costs = (offsets @ normals[index]) ** 2 + (offsets * normals).sum(axis=1) ** 2
        near = (np.linalg.norm(offsets, axis=1) < REACH_M) & (normals @ normals[index] > 0)
        wanted = np.sort(costs[near & (everyone != index)])[:NEIGHBOURS]
        found = surfels["neighbours"][index]
        assert costs[found[found != NONE]] == pytest.approx(wanted, abs=1e-6)


def test_segments_take_turns_with_their_steepest_first():
    segments, gradients = np.int8([2, 0, 2, 2, 5, 0]), np.float32([1, 4, 9, 3, 0, 7])
    assert round_robin(segments, gradients).tolist() == [5, 2, 4, 1, 3, 0]
