"""What a loop closure does to the surfels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.core.geometry.correction import Correction, Ownership
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points

OWNERSHIP = Ownership(np.array([0, 6, 6.25, 15.1], np.float32), np.array([0, 2, 1, 0], np.int32))


def owners(born_s):
    return np.select([born_s < 6, born_s < 6.25, born_s < 15.1], [0, 2, 1], 0)


def scatter(bench, count):
    random = np.random.default_rng(0)
    normals = random.normal(size=(count, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    born_s = np.sort(random.integers(100, size=count)) / 4
    bench.plant(random.uniform(-2, 2, (count, 3)), normal=normals, born_s=born_s, seen_s=born_s)
    return bench.surfels()


@pytest.mark.parametrize("count", [12 * 256, 10_001])
def test_surfels_move_with_their_owners_at_any_thread_count(new_bench, count):
    twists = np.random.default_rng(1).normal(0, 0.5, (3, 6)) * [[1], [0], [1]]
    correction, results = Correction(OWNERSHIP, np.array([*map(from_twist, twists)])), []
    for threads in (1, 3):
        bench = new_bench(threads=threads)
        before = scatter(bench, count)
        bench.follow(correction)
        results.append(bench.surfels())

    moves = correction.new_from_old[owners(before["born_s"])]
    expected = {
        **before,
        "position": [*map(transform_points, moves, before["position"])],
        "normal": np.einsum("nij,nj->ni", moves[:, :3, :3], before["normal"]),
    }
    for name, values in expected.items():
        assert_allclose(results[0][name], values, atol=1e-5, err_msg=name)
        assert_array_equal(results[1][name], results[0][name])


@pytest.mark.parametrize("count", [0, 1, 5000, 100_000])
def test_nodes_are_distinct_surfels_from_all_ages_in_birth_order(bench, count):
    surfels = scatter(bench, count) if count else bench.surfels()
    nodes = bench.sample_nodes()
    assert np.isin(nodes.positions, surfels["position"]).all()
    assert len(np.unique(nodes.positions, axis=0)) == len(nodes) >= min(count // 256, 12)
    assert (np.diff(nodes.times_s) >= 0).all()
    assert count < 5000 or np.diff([0, *nodes.times_s, 25]).max() < 2


@pytest.mark.parametrize("near", [(0,), (1,), (0, 2), ()])
def test_only_the_surfels_of_near_keyframes_wake(bench, near):
    before = scatter(bench, 5000)
    outside = from_twist(np.array([0, 0, -6.0, 0, 0, 0]))
    bench.wake(bench.view(), outside, 100, OWNERSHIP.births(np.isin(range(3), near)))
    woken = np.isin(owners(before["born_s"]), near)
    assert_array_equal(bench.surfels()["seen_s"], np.where(woken, 95, before["seen_s"]))


def test_what_is_far_from_the_view_sleeps_on(bench, all_births):
    bench.watch(np.arange(10) / 10)
    bench.wake(bench.view(), from_twist(np.array([10.0, 0, 0, 0, 0, 0])), 30, all_births)
    assert bench.surfels()["seen_s"].max() < 1


def test_a_woken_wall_is_not_mapped_twice(bench, all_births):
    bench.watch(np.arange(10) / 10)
    bench.wake(bench.view(), np.eye(4), 30, all_births)
    bench.watch([30.1, 30.2])
    assert set(bench.surfels()["born_s"]) == {0}
