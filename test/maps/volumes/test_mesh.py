"""Meshes of a ball, which must be closed across blocks, tiles and volumes."""

import itertools

import numpy as np
import pytest

from elasticfusion_ros.config import VolumeConfig
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.io.exports.picture import look_at
from elasticfusion_ros.maps.tsdf.from_cloud import MIN_WEIGHT, volume_of_cloud
from elasticfusion_ros.maps.tsdf.meshing import mesh_of_volumes

RADIUS_M = 0.3


def assert_is_the_ball(mesh, tolerance_m=0.003):
    corners = mesh.triangles.astype(np.int64)
    edges = (corners * len(mesh.vertices) + np.roll(corners, 1, axis=1)).ravel()
    opposites = (np.roll(corners, 1, axis=1) * len(mesh.vertices) + corners).ravel()
    assert np.array_equal(np.unique(edges), np.sort(opposites)), "it has cracks"
    assert len(mesh.vertices) - len(edges) // 2 + len(corners) == 2  # Euler, for one sphere
    assert np.abs(np.linalg.norm(mesh.vertices, axis=1) - RADIUS_M).mean() < tolerance_m
    enclosed = np.linalg.det(mesh.vertices[corners]).sum() / 6  # positive if it faces outwards
    assert enclosed == pytest.approx(4 / 3 * np.pi * RADIUS_M**3, rel=0.04)
    assert np.abs(mesh.colours - np.array([200, 100, 50])).max() <= 1


def scan(model, eyes):
    for eye in eyes:
        pose = look_at(np.array(eye) / np.linalg.norm(eye), (0, 0, 0))
        model.watch(1, model.ball(pose), pose=pose)


EYES = [eye for eye in itertools.product((-1, 0.01, 1), repeat=3) if max(map(abs, eye)) == 1]


def test_a_scanned_ball_is_closed(bench):
    model = bench(voxel_m=0.015)
    scan(model, EYES)
    assert_is_the_ball(mesh_of_volumes(model.volumes, model.min_weight))


def test_two_halves_in_volumes_at_an_angle_make_one_ball(bench, moves):
    first, second = bench(), bench()
    scan(first, EYES[:9])
    scan(second, EYES[:17])
    turn = from_twist(np.array([0, 0, 0, 0.02, -0.01, 0.99]) * np.pi)
    second.follow(moves(turn))
    with pytest.raises(AssertionError, match="cracks"):
        assert_is_the_ball(mesh_of_volumes(first.volumes, 0.25))
    assert_is_the_ball(mesh_of_volumes(first.volumes + second.volumes, 0.25))


def test_volumes_that_disagree_give_their_weighted_mean_in_mesh_cloud_and_view(bench):
    model, other = bench(), bench()
    model.watch(3, 1.0, (0, 0, 0))
    other.watch(1, 1.02, (200, 200, 200))
    model.volumes += other.volumes
    mesh, cloud = mesh_of_volumes(model.volumes, 0.25), model.cloud()
    view = model.predict(model.view(0, 0), np.eye(4), whole=True).view
    seen = view.vertices.reshape(3, -1).T, view.colour.reshape(-1, 3)
    for points, colours in ((mesh.vertices, mesh.colours), (cloud.positions, cloud.colours), seen):
        central = (np.abs(points[:, :2]) < 0.3).all(axis=1) & (points[:, 2] > 0)
        assert central.sum() > 500
        assert points[central, 2] == pytest.approx(1.005, abs=5e-4)
        assert colours[central].astype(float) == pytest.approx(50, abs=2)


def discs(count):
    normals = np.random.default_rng(0).normal(size=(count, 3)).astype(np.float32)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    colours, ones = np.full((count, 3), (200, 100, 50), np.uint8), np.ones(count, np.float32)
    return Cloud(RADIUS_M * normals, normals, colours, 0.02 * ones, 3 * ones)


def test_surfels_on_a_ball_make_a_closed_mesh():
    volume = volume_of_cloud(discs(20_000), VolumeConfig())
    assert_is_the_ball(mesh_of_volumes([volume], MIN_WEIGHT), 0.0005)


def test_surfels_beyond_the_budget_give_a_part_and_a_warning(caplog):
    volume = volume_of_cloud(discs(20_000), VolumeConfig(memory_mb=0.5))
    assert len(mesh_of_volumes([volume], MIN_WEIGHT).triangles)
    assert "only a part" in caplog.text


def test_nothing_gives_an_empty_mesh():
    for volumes in ([], [volume_of_cloud(discs(0), VolumeConfig())]):
        assert mesh_of_volumes(volumes, MIN_WEIGHT).triangles.shape == (0, 3)
