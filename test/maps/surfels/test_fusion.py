"""A surfel's life: birth, averaging, merging and removal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

from elasticfusion_ros.core.geometry.projection import as_pinhole, depth_noise_m
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points
from elasticfusion_ros.maps.surfels.fusion import observation_of
from elasticfusion_ros.maps.surfels.merging import merge_rows

POSE = from_twist(np.array([1.0, -2, 0.5, 0.4, -0.9, 0.3]))
WALL = 39 * 29  # the surfels of a plain one: every other pixel, but for the rim


def shifted(x=0.0, y=0.0, z=0.0):
    return from_twist(np.array([x, y, z, 0, 0, 0], float))


def ticks(start_s, count):
    return start_s + np.arange(count) / 16


def with_person(bench):
    depth = np.full(bench.shape, 2.0)
    depth[10:50, 30:50] = 1.2
    return depth


@pytest.mark.parametrize("flip", [1, -1])
def test_each_pixel_of_a_detailed_first_view_becomes_a_surfel(new_bench, flip):
    bench = new_bench((83, 61), flip=flip)
    rgb = np.random.default_rng(0).integers(256, size=(61, 83, 3))
    view = bench.view(2 + 0.01 * np.arange(83), rgb)
    bench.fuse(view, POSE, 3.0)
    surfels = bench.surfels()
    points = transform_points(inverse(POSE), surfels["position"])
    u, v = np.rint(bench.pixels(points)).astype(int)
    assert sorted(v * 83 + u) == list(np.flatnonzero(view.depth))

    assert_allclose(points, view.vertices[:, v, u].T, atol=1e-5)
    assert_allclose(surfels["normal"] @ POSE[:3, :3], view.normals[:, v, u].T, atol=1e-5)
    assert_array_equal(surfels["rgb"], rgb[v, u])
    assert_allclose(surfels["radius_m"], 2**0.5 * points[:, 2] / 83 / -view.normals[2, v, u], 1e-4)
    gamma = np.hypot(u - bench.camera.cx, v - bench.camera.cy) / np.hypot(83 / 2, 61 / 2)
    assert_allclose(surfels["confidence"], np.exp(-(gamma**2) / (2 * 0.6**2)), atol=0.01)
    assert {*surfels["born_s"], *surfels["seen_s"]} == {3}


def test_a_matched_surfel_becomes_the_weighted_mean(new_bench):
    bench, fresh = new_bench(), new_bench()
    rgb = np.random.default_rng(0).integers(256, size=(60, 80, 3))
    fresh.watch([0], 2.0, rgb)
    unit_weight = (fresh.surfels()["weight"] / fresh.surfels()["confidence"]).mean()
    points = np.array([(x, y, 2.01) for x in (-0.71, 0.013, 0.6) for y in (-0.2, 0.44)])
    tilted, old = np.array([0.28, 0, -0.96]), unit_weight * np.arange(1, 7) / 2
    planted = {"normal": POSE[:3, :3] @ tilted, "weight": old, "radius_m": 0.01}
    bench.plant(transform_points(POSE, points), **planted)
    bench.watch([1], 2.0, rgb, pose=POSE)
    surfels = {name: values[:6] for name, values in bench.surfels().items()}

    u, v = bench.pixels(points)
    confidence = np.exp(-((u - bench.camera.cx) ** 2 + (v - 30) ** 2) / 50**2 / 0.72)
    near_m, far_m = depth_noise_m(as_pinhole(bench.camera), np.array([2.0, 2.01]))
    new = unit_weight * confidence * (near_m / far_m) ** 2
    share = (new / (old + new))[:, None]
    normals = (1 - share) * tilted + share * (0, 0, -1)
    measured = np.column_stack([map_coordinates(1.0 * plane, [u, v], order=1) for plane in rgb.T])
    moved = transform_points(inverse(POSE), surfels["position"]) - points
    assert_allclose(moved, 0.01 * share * tilted, atol=5e-5)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    assert_allclose(surfels["normal"] @ POSE[:3, :3], normals, atol=2e-3)
    assert_allclose(surfels["rgb"], (1 - share) * (200, 100, 50) + share * measured, atol=0.6)
    assert_allclose(surfels["radius_m"], 0.01)
    assert_allclose(surfels["weight"], old + new, 0.01)
    assert_allclose(surfels["confidence"], 5 + confidence, atol=0.01)
    assert (set(surfels["born_s"]), set(surfels["seen_s"])) == ({0}, {1})


def test_more_views_of_a_wall_remove_noise_and_add_no_surfels(bench):
    random = np.random.default_rng(0)
    for time_s in ticks(0, 25):
        bench.watch([time_s], random.normal(2, 0.005, bench.shape))
    assert len(bench.store) == pytest.approx(WALL, rel=0.03)
    assert np.sqrt(np.mean((bench.cloud().positions[:, 2] - 2) ** 2)) < 1.2 * 0.005 / 25**0.5


def test_a_near_view_outweighs_a_far_one(bench):
    bench.watch([0], 4.02, pose=shifted(z=-2))
    bench.watch([0.1], 1.0, pose=shifted(z=1))
    surfels = bench.surfels()
    again = (surfels["born_s"] == 0) & (surfels["seen_s"] > 0)
    assert again.sum() > 100
    assert_allclose(surfels["position"][again, 2], 2, atol=0.003)


def test_a_much_nearer_view_adopts_the_surfels_that_it_matches(bench):
    bench.watch(ticks(0, 8), 4.0, pose=shifted(z=-2))
    far = bench.surfels()
    bench.watch(ticks(1, 8), 1.5, pose=shifted(z=0.5))
    near = bench.surfels()
    inside = (np.abs(near["position"][:, :2]) < 0.4).all(axis=1)
    assert (near["born_s"][inside] >= 1).all()
    assert_allclose(near["radius_m"][inside], 2**0.5 * 1.5 / 80, 0.01)
    outside = [np.count_nonzero(np.abs(each["position"][:, 0]) > 1) for each in (far, near)]
    assert outside[0] == outside[1] > 0


def test_a_well_seen_wall_does_not_follow_a_bias_but_gives_way_to_a_real_change(new_bench):
    bench = new_bench((16, 12))
    bench.watch(ticks(0, 400), 2.0)
    bench.watch(ticks(25, 200), 2.01)
    assert_allclose(bench.cloud().positions[:, 2], 2, atol=1e-4)
    bench.watch(ticks(40, 200), 2.3)
    assert bench.predicted().view.depth[6, 8] == pytest.approx(2.3, abs=1e-3)


def test_only_surfels_seen_often_are_predicted_and_outlive_their_view(bench):
    bench.watch([0])
    assert bench.predicted().view.coverage == 0
    assert len(bench) == len(bench.cloud()) == WALL  # a single frame still gives a cloud
    bench.watch(ticks(0.1, 2))
    stable = np.count_nonzero(bench.surfels()["confidence"] >= 2)
    assert 0 < stable < WALL
    assert bench.predicted().view.depth[30, 40] == pytest.approx(2)
    bench.watch([0.5, 1.0], 0)
    assert len(bench.store) == WALL
    bench.watch([1.3], 0)
    assert len(bench.store) == len(bench) == len(bench.cloud()) == stable


def test_a_person_who_stood_and_left_leaves_no_trace_and_no_hole(bench):
    bench.watch(ticks(0, 16))
    bench.watch(ticks(1, 160), with_person(bench))
    assert bench.predicted().view.depth[30, 40] == pytest.approx(1.2)
    bench.watch(ticks(11, 16))
    assert_allclose(bench.surfels()["position"][:, 2], 2, atol=1e-4)
    assert_allclose(bench.predicted().view.depth[3:-3, 3:-3], 2, atol=1e-4)


def test_a_wall_survives_being_hidden_a_dropout_and_one_wild_view(bench):
    bench.watch(ticks(0, 32))
    wall = bench.surfels()["position"]
    bench.watch(ticks(2, 32), with_person(bench))
    bench.watch(ticks(4, 32), 0)
    bench.watch([6], 3.0)
    assert_allclose(bench.cloud().positions[: len(wall)], wall, atol=1e-4)


def test_an_outline_is_not_eaten_by_the_wall_behind_it(bench):
    bench.watch(ticks(0, 8), with_person(bench))
    before = np.count_nonzero(bench.cloud().positions[:, 2] < 1.5)
    bench.watch(ticks(0.5, 32), with_person(bench), pose=shifted(x=0.007, y=0.007))
    assert np.count_nonzero(bench.cloud().positions[:, 2] < 1.5) >= before > 600 / 4


def test_the_two_faces_of_a_thin_board_stay_apart(bench):
    bench.watch(ticks(0, 16))
    bench.watch(ticks(1, 16), 1.99, pose=from_twist(np.array([0, 0, 4, 0, np.pi, 0])))
    cloud = bench.cloud()
    assert len(cloud) == 2 * WALL
    assert_allclose(cloud.positions[:, 2], np.where(cloud.normals[:, 2] < 0, 2, 2.01), atol=1e-4)


def test_inactive_surfels_are_left_alone_and_mapped_afresh(bench):
    bench.watch(ticks(0, 16))
    old = bench.surfels()
    bench.watch(ticks(20, 16), 2.01, (0, 0, 255))
    for name, values in bench.surfels().items():
        assert len(values) == 2 * len(old[name])
        assert_allclose(values[: len(old[name])], old[name], atol=1e-6, err_msg=name)


@pytest.mark.parametrize("bystander", ["outside the image", "inactive", "hidden", "facing away"])
def test_unmatched_surfels_keep_every_field_beside_matched_ones(bench, bystander):
    """Each has, in many chunks in a row, the place that a matched surfel had in the first."""
    index = np.arange(64 * 256)
    unmatched = (index >= 256) & (index % 256 > 0)
    points = np.tile([0.0, 0, 2], (len(index), 1))
    points[unmatched] += {"outside the image": (5, 0, 0), "hidden": (0, 0, 1)}.get(bystander, 0)
    normals = np.where(unmatched[:, None] & (bystander == "facing away"), (0, 0, 1), (0, 0, -1))
    seen_s = np.where(unmatched & (bystander == "inactive"), 0, 19)
    bench.plant(points, normal=normals, seen_s=seen_s)
    before = bench.surfels()
    bench.watch([20], 2.0, (9, 9, 9))
    after = bench.surfels()
    for name, values in before.items():
        assert_allclose(after[name][after["seen_s"] < 20], values[unmatched], 1e-6, err_msg=name)


def test_overlapping_surfels_merge_into_the_older(bench):
    points = np.array([[0.001, 0.01, 2.0], [0.3, 0.01, 2], [0.005, 0.01, 2.004], [0.3, 0.01, 2]])
    rgb = [[100, 0, 0], [0, 0, 0], [200, 40, 0], [0, 0, 0]]
    history = {"born_s": [0, 1, 2, 3], "seen_s": [5, 5, 5, 4]}
    bench.plant(points, rgb=rgb, weight=[1, 1, 3, 1], confidence=[3, 5, 7, 5], **history)
    store, at = bench.store, observation_of(bench.view(), np.eye(4), 5, 0, bench.store)
    merge_rows(store.chunks, store.summaries, store.order, at, 0, 30)
    assert len(store) == 4
    merge_rows(store.chunks, store.summaries, store.order, at, 30, 60)
    surfels = bench.surfels()
    assert_array_equal(surfels["born_s"], [0, 1, 3])
    assert_allclose(surfels["position"][0], [0.004, 0.01, 2.003], atol=1e-6)
    assert_allclose(surfels["rgb"][0], [175, 30, 0], atol=0.01)
    assert surfels["confidence"][0] == 7


def test_a_doubled_wall_merges_into_one_when_it_is_seen(bench):
    bench.watch(ticks(0, 16))
    wall = bench.surfels()
    bench.plant(wall["position"] + (0, 0, 0.002), born_s=1, seen_s=1)
    bench.watch(ticks(1, 32), pose=shifted(x=0.01, y=0.01))
    assert np.count_nonzero(bench.surfels()["born_s"] == 0) == len(wall["born_s"])
    assert len(bench.store) < 1.1 * len(wall["born_s"])


def test_the_map_and_its_prediction_are_the_same_at_any_thread_count(new_bench):
    def run(threads):
        bench, random = new_bench((160, 120), threads=threads), np.random.default_rng(0)
        for step in range(12):
            depth, rgb = random.normal(2, 0.004, bench.shape), np.full((*bench.shape, 3), 9 * step)
            rgb[:, 80:] = random.integers(256, size=(120, 80, 3))
            bench.watch([step / 4], depth, rgb, pose=shifted(0.1 * step, 0.03 * step))
        seen = bench.predicted(from_twist(np.array([0.5, 0.1, 0.3, 0.05, -0.1, 0.2])))
        return [*bench.surfels().values(), seen.view.vertices, seen.view.colour, seen.born_s]

    alone = run(1)
    for threads in (2, 5):
        for shared, expected in zip(run(threads), alone, strict=True):
            assert_array_equal(shared, expected)


@given(
    size=st.tuples(st.integers(1, 35), st.integers(1, 35)),
    flip=st.sampled_from([1, -1]),
    depths_m=st.lists(st.sampled_from([0, 1e-3, 0.06, 2, 2.01, 100]), min_size=1, max_size=4),
    rgb=st.sampled_from([None, 0, 255]),
)
def test_any_size_and_depth_leave_a_sound_map(new_bench, all_births, size, flip, depths_m, rgb):
    bench, random = new_bench(size, flip=flip), np.random.default_rng(0)
    for step, depth_m in enumerate(np.repeat(depths_m, 3)):
        view = bench.view(depth_m * (random.random(bench.shape) > 0.05), rgb)
        pose = POSE @ from_twist(random.normal(0, 0.003, 6))
        bench.fuse(view, pose, 12 * (step // 3))
        bench.wake(view, pose, 12 * (step // 3), all_births)
        assert np.isfinite(bench.predict(view, pose).view.vertices).all()
    surfels = bench.surfels()
    assert all(np.isfinite(values).all() for values in surfels.values())
    assert_allclose(np.linalg.norm(surfels["normal"], axis=1), 1, atol=1e-4)
    assert rgb is None or (np.abs(surfels["rgb"] - rgb) < 0.1).all()
