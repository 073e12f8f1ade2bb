import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points

POSE = from_twist(np.array([1.0, -2, 0.5, 0.4, -0.9, 0.3]))


def sheet(z, half_size_m=0.3):
    x, y = np.mgrid[-half_size_m:half_size_m:0.01, -half_size_m:half_size_m:0.01].reshape(2, -1)
    return np.column_stack([x, y, np.full(len(x), z)])


@given(
    size=st.tuples(st.integers(2, 30), st.integers(2, 30)),
    flip=st.sampled_from([1, -1]),
    radius_and_reach_px=st.sampled_from([(0.01, 1), (1.4, 1), (1000, 4)]),
)
def test_a_pixel_is_the_mean_of_the_tents_over_it(new_bench, size, flip, radius_and_reach_px):
    bench, random = new_bench(size, flip=flip), np.random.default_rng(size)
    (radius_px, reach), count = radius_and_reach_px, 300
    u, v = random.uniform(-2, np.add(size, 1), (count, 2)).T
    rays = np.linalg.solve(bench.camera.matrix, [u, v, np.ones(count)]).T
    points = rays * random.uniform(2, 2.01, (count, 1))
    normals = -rays / np.linalg.norm(rays, axis=1, keepdims=True)
    rgb, weights = random.integers(256, size=(count, 3)), random.uniform(0.1, 9, count)
    fields = {"normal": normals @ POSE[:3, :3].T, "radius_m": radius_px * 2 / size[0]}
    bench.plant(transform_points(POSE, points), rgb=rgb, weight=weights, **fields)
    view = bench.predicted(POSE).view

    rows, columns = np.indices(bench.shape)[..., None]
    tents = np.maximum(reach - abs(columns - u), 0) * np.maximum(reach - abs(rows - v), 0)
    tents *= weights * (u >= 0) * (u < size[0] - 1) * (v >= 0) * (v < size[1] - 1)
    assert_array_equal(view.depth > 0, tents.any(axis=2))
    firm = tents.sum(axis=2) > 0.01
    shares = tents[firm] / tents[firm].sum(axis=1, keepdims=True)
    assert_allclose(view.vertices[:, firm].T, shares @ points, atol=1e-3)
    facing = shares @ normals
    assert_allclose(view.normals[:, firm], facing.T / np.linalg.norm(facing, axis=1), atol=1e-3)
    assert_allclose(view.colour[firm], shares @ rgb, atol=0.6)


@pytest.mark.parametrize("order", [1, -1])
def test_the_nearer_surface_hides_the_farther_whichever_is_older(bench, order):
    layers = [(1.5, 0.2, (255, 0, 0)), (2.0, 0.8, (0, 0, 255))][::order]
    for born_s, (z, half_size_m, rgb) in enumerate(layers):
        bench.plant(sheet(z, half_size_m), rgb=rgb, born_s=born_s + 1)
    seen = bench.predicted()
    assert (seen.view.depth[22:38, 31:47] < 1.6).all() and seen.view.depth[30, 15] > 1.9
    for born_s, (z, _, rgb) in enumerate(layers):
        mask = np.abs(seen.view.depth - z) < 0.25
        assert_allclose(seen.view.depth[mask], z, atol=1e-5)
        assert (seen.view.colour[mask] == rgb).all() and (seen.born_s[mask] == born_s + 1).all()


@pytest.mark.parametrize(
    ("z", "fields"),
    [(2, {"normal": (0, 0, 1)}), (2, {"confidence": 1.9}), (-2, {"normal": (0, 0, 1)}), (0, {})],
    ids=["facing away", "unstable", "behind the camera", "in the camera's plane"],
)
def test_some_surfels_are_not_drawn(bench, z, fields):
    bench.plant(sheet(z), **fields)
    assert bench.predicted().view.coverage == 0


def test_the_background_fills_the_holes_and_is_not_changed(bench):
    bench.plant(sheet(2))
    background = bench.view(3.0, (1, 2, 3))
    view = bench.predict(background, np.eye(4)).view
    assert_allclose(view.depth[30, [5, 40]], [3, 2], atol=1e-5)
    assert_array_equal(view.colour[30, [5, 40]], [(1, 2, 3), (200, 100, 50)])
    assert (background.depth[1:-1, 1:-1] == 3).all() and (background.colour == (1, 2, 3)).all()
    assert bench.predict(bench.view(3.0, None), np.eye(4)).view.colour is None


@pytest.mark.parametrize(
    "twist", [(0, 0, 0.9, 0, 0, 0), (0, 0, 0.5, 0, 0, 0.15), (-0.7, 0, 0.7, 0, 0.4, 0)]
)
def test_a_fused_wall_has_no_holes_from_nearer_or_from_the_side(bench, twist):
    bench.watch(np.arange(10) / 10)
    pose = from_twist(np.array(twist, float))
    view = bench.predicted(pose).view
    assert (view.depth[5:-5, 5:-5] > 0).all()
    assert_allclose(transform_points(pose, view.vertices[:, view.depth > 0].T)[:, 2], 2, atol=1e-4)
    assert_allclose(view.normals[:, 30, 40], -inverse(pose)[:3, 2], atol=1e-4)


def test_active_and_inactive_surfels_are_predicted_apart(bench):
    points = np.stack([sheet(1.5, 0.7), sheet(2, 0.7)], axis=1).reshape(-1, 3)  # they share chunks
    bench.plant(points, seen_s=np.where(points[:, 2] == 2, 8, 0))
    bench.watch([9], 0)
    assert bench.predict_inactive(bench.view(), np.eye(4)) is None
    bench.watch([11], 0)
    assert bench.predicted().view.depth[30, 40] == pytest.approx(2)
    assert bench.predict_inactive(bench.view(), np.eye(4)).view.depth[30, 40] == pytest.approx(1.5)
    aside = from_twist(np.array([1.42, 0, 0, 0, 0, 0]))
    assert bench.predict_inactive(bench.view(), aside) is None


@given(
    field=st.sampled_from(["x", "y", "z", "nz", "radius_m", "weight"]),
    value=st.sampled_from([np.nan, np.inf, -np.inf, 1e38, -1e12, 0]),
)
def test_a_broken_surfel_spoils_no_pixel_far_from_it(new_bench, field, value):
    bench = new_bench((41, 31))
    bench.plant(np.concatenate([[[0.7, 0.5, 2]], sheet(2, 0.1)]))
    expected = bench.predicted().view.depth
    bench.store.chunks[field][bench.store.order[0], 0] = value
    assert_array_equal(bench.predicted().view.depth[:20, :28], expected[:20, :28])
    bench.watch([0.1])
    assert bench.predicted().view.depth[15, 20] == pytest.approx(2)
