"""Blocks, integration and ray casting against exact shapes."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.state import page_array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.maps.tsdf import blocks
from elasticfusion_ros.maps.tsdf.volume import Volume

INSIDE = np.s_[8:-8, 8:-8]
near = st.integers(-3, 3)


@given(st.lists(st.lists(st.tuples(near, near, near), max_size=60), max_size=5))
def test_every_block_knows_its_neighbours_however_the_table_grew(batches):
    volume, slots = Volume(0.01, np.eye(4)), {}
    for batch in batches:
        new = [place for place in dict.fromkeys(batch) if place not in slots]
        assert volume.allocate(blocks.key_of(*np.array(new, np.int64).reshape(-1, 3).T))
        slots |= {place: len(slots) + 1 + index for index, place in enumerate(new)}
    assert list(zip(*blocks.coordinates_of(volume.keys), strict=True)) == list(slots)
    assert not volume.grid.ahead[blocks.VOID].any()
    for (x, y, z), slot in slots.items():
        corners = itertools.product((z, z + 1), (y, y + 1), (x, x + 1))
        assert volume.grid.ahead[slot].tolist() == [slots.get(c[::-1], 0) for c in corners]


def voxels(volume):
    """Each voxel's position, distance in metres and weight in views."""
    offsets = np.indices((8, 8, 8)).reshape(3, -1).T[:, ::-1]
    corners = 8 * np.column_stack(blocks.coordinates_of(volume.keys))
    held = volume.grid.blocks[1 : volume.count]
    distances_m = (held["distance"] - blocks.DISTANCE_ZERO) / blocks.DISTANCE_STEPS * volume.voxel_m
    positions = transform_points(volume.map_from_voxels, corners[:, None] + offsets)
    return positions, distances_m, held["weight"] / blocks.WEIGHT_STEPS


def test_distances_are_the_mean_of_the_views_weighted_by_their_nearness(bench):
    model = bench()
    model.watch(1, 1.0)
    model.watch(1, 2.01, pose=from_twist(np.array([0, 0, -1.0, 0, 0, 0])))
    positions, distances_m, weights = voxels(model.primary)
    central = (np.abs(positions - (0, 0, 1)) < (0.3, 0.3, 0.025)).all(axis=2)
    far = 1 / 2.0**2
    assert weights[central] == pytest.approx(1 + far, abs=0.06)
    surface_m = (1.0 + far * 1.01) / (1 + far)
    assert distances_m[central] == pytest.approx(surface_m - positions[central][:, 2], abs=2e-4)
    assert not weights[positions[..., 2] > 1.1].any()


@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("guide_m", [0.0, 0.6, 1.02, 3.0])
def test_a_wall_is_cast_from_elsewhere_whatever_was_measured_there(bench, flip, guide_m):
    model, pose = bench(flip=flip), from_twist(np.array([0.03, -0.02, 0.5, 0.05, -0.1, 0.3]))
    model.watch(2, 1.213)
    view = model.predicted(pose, guide_m)
    points = transform_points(pose, np.moveaxis(view.vertices, 0, -1)[INSIDE])
    assert points[..., 2] == pytest.approx(1.213, abs=5e-4)
    assert (np.moveaxis(view.normals, 0, -1)[INSIDE] @ pose[2, :3]).max() < -0.999
    assert (view.colour[INSIDE] == (200, 100, 50)).all()


def test_a_ray_stops_at_the_nearer_surface_and_never_at_a_back(bench):
    model = bench()
    depth_m = np.full((75, 101), 2.0)
    depth_m[25:50, 35:65] = 1.0
    model.watch(1, 2.0)
    model.watch(1, depth_m)
    assert model.predicted().depth[37, [20, 50]] == pytest.approx([2.0, 1.0], abs=1e-3)
    assert not model.predicted(from_twist(np.array([0, 0, 3.0, 0, np.pi, 0]))).depth.any()


def test_holes_keep_the_background_and_depth_alone_gives_grey(bench):
    model = bench()
    model.watch(1, 1.0, None)
    away = from_twist(np.array([0, 0, 0, 0, np.pi, 0]))
    assert (model.predicted(away, 1.7).depth[INSIDE] == np.float32(1.7)).all()
    assert (model.cloud().colours == blocks.GREY).all()


@pytest.mark.parametrize(("max_weight", "followed"), [(4, True), (250, False)])
def test_the_capped_weight_lets_the_map_follow_a_change(bench, max_weight, followed):
    model = bench(max_weight=max_weight)
    model.watch(60, 1.0)
    model.watch(12, 1.5)
    assert model.predicted().depth[37, 50] == pytest.approx(1.5 if followed else 1.0, abs=0.02)


def test_what_passes_through_space_seen_empty_leaves_no_surface_unless_it_stays(bench):
    model = bench()
    model.watch(10, 2.0)
    model.watch(4, 1.0)
    assert model.predicted(guide_m=1.0).depth[37, 50] == pytest.approx(2.0, abs=1e-3)
    model.watch(120, 1.0)
    assert model.predicted().depth[37, 50] == pytest.approx(1.0, abs=0.005)


def test_the_cloud_lies_on_the_surface_faces_the_camera_and_is_counted(bench):
    model, pose = bench(), from_twist(np.array([0, 0, -1.0, 0, 0, 0]))
    for _ in range(3):
        model.watch(4, model.ball(pose), pose=pose)
        cloud = model.cloud()
        assert len(model) == len(cloud) > 300
    radii_m = np.linalg.norm(cloud.positions, axis=1)
    assert np.abs(radii_m - 0.3).mean() < 0.002
    assert np.median((cloud.normals * cloud.positions).sum(axis=1) / radii_m) > 0.98
    assert model.preview(len(cloud) // 3).positions == pytest.approx(cloud.positions[::4])


def test_a_large_correction_moves_the_volume_exactly(bench, moves):
    model, move = bench(), from_twist(np.array([12.0, -3, 1, 0.4, 2.0, -0.7]))
    model.watch(1, 1.0)
    before, depth_m = model.preview(10**6).positions, model.predicted().depth
    model.follow(moves(move))
    assert model.preview(10**6).positions == pytest.approx(transform_points(move, before), abs=1e-4)
    assert model.predicted(move).depth[INSIDE] == pytest.approx(depth_m[INSIDE], abs=1e-4)


def test_growth_stops_at_the_budget_with_one_message(bench, caplog):
    model = bench(voxel_m=0.001, memory_mb=20)
    model.watch(3, 1.0)
    assert 19e6 < model.nbytes <= 20e6
    assert len(model) > 0
    assert caplog.text.count("stopped growing") == 1
    assert "volume.voxel_m" in model.report()["volume"]["halt"]


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("volume_0/keys", lambda keys: keys[:-1]),
        ("volume_0/keys", lambda keys: np.full_like(keys, keys[0])),
        ("volume_0/keys", lambda keys: -keys),
        ("volume_0/pages", lambda pages: pages[:-1]),
        ("volume_0/pages", lambda pages: page_array(Page(~each.read()) for each in pages)),
        ("volume_0/pose", lambda pose: 2 * pose),
        ("volume_0/born_s", lambda born_s: np.array(1e9)),
        ("volumes", lambda count: np.array(10**15)),
        ("voxel_m", lambda voxel_m: np.array(0.0)),
    ],
)
def test_a_malformed_state_is_refused(bench, name, spoil):
    model = bench()
    model.watch(1, 1.0)
    state = model.state()
    bench().restore(dict(state), 10.0)
    with pytest.raises(InputError):
        bench().restore({**state, name: spoil(state[name])}, 10.0)
