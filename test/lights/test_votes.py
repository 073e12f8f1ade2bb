"""The hash, the vote grid and the clustering, on geometry that is made by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.layers.lights.clustering import find_lights
from elasticfusion_ros.layers.lights.voting import VOXEL_M, VoteGrid, _mark_geometry

EYE = np.array([0.0, 0.0, 0.05])


def timed(points):
    return TimedPoints(np.reshape(points, (-1, 3)).astype(float), np.ones(np.size(points) // 3))


def sheet(half_m, z, x=0.0):
    """Points of a level square."""
    side = np.arange(-half_m + 0.0125, half_m, 0.025)
    return np.stack(np.meshgrid(side + x, side, z), axis=-1).reshape(-1, 3)


def show(grid, *surfaces, eye=EYE):
    greys = np.concatenate([np.full(len(points), grey) for points, grey in surfaces])
    grid.observe(eye, timed(np.concatenate([points for points, _ in surfaces])), greys)


def shine(grid, target, count=300, scatter_m=0.0):
    """Rays from a patch of floor."""
    random = np.random.default_rng(1)
    origins = random.uniform(-0.5, 0.5, (count, 3)) * (1, 1, 0)
    towards = target + random.uniform(-scatter_m, scatter_m, (count, 3)) * (1, 1, 0) - origins
    grid.vote(timed(origins), towards / np.linalg.norm(towards, axis=1, keepdims=True))


def lamp_under_a_ceiling(ceiling_grey=120):
    grid = VoteGrid(4)
    show(grid, (sheet(0.1, 2.05), 255), (sheet(1.5, 2.15), ceiling_grey))
    shine(grid, np.array([0, 0, 2.05]), 1500, scatter_m=0.2)
    return grid


def lights_of(grid):
    return find_lights(grid.cells.used, LightsConfig())


@given(st.integers(0, 99), st.integers(1, 6000), st.sampled_from([0.3, 3, 300]))
def test_each_place_has_one_voxel(seed, count, size_m):
    cells = np.random.default_rng(seed).integers(-size_m * 10, size_m * 10, (count, 3))
    grid, points = VoteGrid(4), (cells + 0.5) * VOXEL_M
    samples = np.column_stack([points, np.ones((count, 2))]).astype(np.float32)
    grid.cells.update(_mark_geometry, count, samples, 2)
    held = np.floor(grid.cells.used["position"] / VOXEL_M)
    np.testing.assert_array_equal(held[np.lexsort(held.T[::-1])], np.unique(cells, axis=0))


def test_a_cone_is_one_vote_in_each_layer_until_geometry_stops_it():
    grid = VoteGrid(4)
    show(grid, (sheet(0.5, 2.05), 100), eye=np.array([0, 0, 2.1]))
    grid.vote(timed([0.05, 0.05, 0.05]), np.array([[0.0, 0, 1]]))
    voxels = grid.cells.used
    layers = np.bincount((voxels["position"][:, 2] / VOXEL_M).astype(int), voxels["votes"], 30)
    np.testing.assert_allclose(layers[2:21], 1, atol=1e-5)
    assert not layers[21:].any()
    assert np.count_nonzero(voxels["votes"][voxels["evidence"] > 0]) > 1


def test_free_space_loses_its_votes_and_takes_no_more():
    grid = VoteGrid(4)
    shine(grid, np.array([0, 0, 1.05]))
    assert grid.cells.used["votes"].max() > 30
    show(grid, (sheet(1.5, 2.55), 100))
    shine(grid, np.array([0, 0, 1.05]))
    voxels = grid.cells.used
    crossing = np.linalg.norm(voxels["position"] - (0, 0, 1.05), axis=1) < 0.2
    assert crossing.any() and not voxels["votes"][crossing].any()


@pytest.mark.parametrize("ceiling_grey", [120, 228])
def test_a_lamp_is_found_and_not_the_ceiling_behind_it(ceiling_grey):
    (light,) = lights_of(lamp_under_a_ceiling(ceiling_grey))
    np.testing.assert_allclose(light.position, (0, 0, 2.05), atol=0.01)
    np.testing.assert_allclose(light.bounds, [(-0.1, -0.1, 2), (0.1, 0.1, 2.1)], atol=0.01)
    np.testing.assert_allclose(light.direction, (0, 0, -1), atol=0.05)
    assert light.spread == pytest.approx(np.sqrt(1 / 6) / 2.05, abs=0.03)  # that of the floor patch


def test_only_the_lamps_that_rays_reach_are_lights():
    grid = VoteGrid(4)
    show(grid, *((sheet(0.1, 2.05, x), 255) for x in (-0.8, 0, 0.8)))
    for x in (-0.8, 0.8):
        shine(grid, np.array([x, 0, 2.05]))
    assert sorted(round(light.position[0], 1) for light in lights_of(grid)) == [-0.8, 0.8]


def test_a_white_ceiling_is_no_light():
    grid = VoteGrid(4)
    show(grid, (sheet(1.5, 2.05), 250))
    shine(grid, np.array([0, 0, 2.05]))
    assert grid.cells.used["votes"].max() > LightsConfig().min_votes
    assert not lights_of(grid)


@pytest.mark.parametrize(("patch_grey", "ceiling_grey", "count"), [(235, 212, 0), (225, 120, 1)])
def test_a_bright_patch_is_a_light_only_if_it_stands_out(patch_grey, ceiling_grey, count):
    grid, ceiling = VoteGrid(4), sheet(1.5, 2.05)
    is_patch = np.abs(ceiling[:, :2]).max(axis=1) < 0.2
    show(grid, (ceiling[is_patch], patch_grey), (ceiling[~is_patch], ceiling_grey))
    shine(grid, np.array([0, 0, 2.05]))
    assert len(lights_of(grid)) == count


def test_a_lamp_that_is_taken_away_is_forgotten():
    grid = lamp_under_a_ceiling()
    for _ in range(4):
        show(grid, (sheet(1.5, 2.65), 120))
    assert not lights_of(grid)


def test_looking_again_takes_no_more_memory():
    grid = lamp_under_a_ceiling()
    held = grid.cells.nbytes
    for _ in range(20):
        show(grid, (sheet(1.5, 2.15), 120))
        shine(grid, np.array([0, 0, 2.05]), scatter_m=0.5)
    assert grid.cells.nbytes <= 2 * held
    assert len(grid.cells.used) < 3 * 3 * 2.2 / VOXEL_M**3


def test_votes_and_lights_move_with_the_map(shove):
    grid = lamp_under_a_ceiling()
    (before,) = lights_of(grid)
    grid.follow(shove.correction)
    for light in (*lights_of(grid), before.moved(shove.correction)):
        expected = transform_points(shove.matrix, before.position)
        np.testing.assert_allclose(light.position, expected, atol=0.05)
        np.testing.assert_allclose(
            light.direction, shove.matrix[:3, :3] @ before.direction, atol=0.05
        )
        assert (light.bounds[0] < expected).all() and (expected < light.bounds[1]).all()
    assert len(lights_of(grid)) == 1
