"""What a loop closure does to the surfels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points


def scatter(bench, count):
    random = np.random.default_rng(0)
    normals = random.normal(size=(count, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    born_s = np.sort(random.integers(100, size=count)) / 4
    bench.plant(random.uniform(-2, 2, (count, 3)), normal=normals, born_s=born_s, seen_s=born_s)
    return bench.surfels()


@pytest.mark.parametrize("count", [12 * 256, 10_001])
def test_surfels_follow_algorithm_1_at_any_thread_count(new_bench, count):
    results = []
    for threads in (1, 3):
        bench = new_bench(threads=threads)
        before, nodes = scatter(bench, count), bench.sample_nodes()
        changes = np.random.default_rng(1).normal(0, 0.08, (len(nodes), 3, 4))
        deformation = Deformation(nodes, changes)
        bench.deform(deformation)
        results.append(bench.surfels())

    points = TimedPoints(before["position"], before["born_s"])
    candidates, weights = deformation.influence(points)
    turns = np.linalg.inv(deformation.matrices).swapaxes(1, 2)[candidates]
    normals = np.einsum("pc,pcij,pj->pi", weights, turns, before["normal"])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    expected = {**before, "position": deformation.move(points).positions, "normal": normals}
    for name, values in expected.items():
        assert_allclose(results[0][name], values, atol=1e-4, err_msg=name)
        assert_array_equal(results[1][name], results[0][name])


@pytest.mark.parametrize("count", [0, 1, 5000, 100_000])
def test_nodes_are_distinct_surfels_from_all_ages_in_birth_order(bench, count):
    surfels = scatter(bench, count) if count else bench.surfels()
    nodes = bench.sample_nodes()
    assert np.isin(nodes.positions, surfels["position"]).all()
    assert len(np.unique(nodes.positions, axis=0)) == len(nodes) >= min(count // 256, 12)
    assert (np.diff(nodes.times_s) >= 0).all()
    assert count < 5000 or np.diff([0, *nodes.times_s, 25]).max() < 2


def test_reactivation_wakes_what_the_camera_sees_or_is_about_to(bench):
    cases = [  # position, normal's z, woken
        ((0, 0, 2.01), -1, True),
        ((0.2, 0, 1), -1, True),
        ((1.15, 0, 2), -1, True),  # just beside the image
        ((3, 0, 2), -1, False),
        ((0, 0, 3), -1, False),  # the next room
        ((0, 0, 2), 1, False),  # the other face of the wall
        ((0, 0, -2), 1, False),
    ]
    points, nz, woken = map(np.array, zip(*cases, strict=True))
    pose = from_twist(np.array([1.0, -2, 0.5, 0.4, -0.9, 0.3]))
    bench.plant(transform_points(pose, points), normal=np.outer(nz, pose[:3, 2]))
    bench.reactivate(bench.view(), pose, 30)
    assert_array_equal(bench.surfels()["seen_s"], 30 * woken)


def test_a_reactivated_wall_is_not_mapped_twice(bench):
    bench.watch(np.arange(10) / 10)
    bench.reactivate(bench.view(), np.eye(4), 30)
    bench.watch([30.1, 30.2])
    assert set(bench.surfels()["born_s"]) == {0}
