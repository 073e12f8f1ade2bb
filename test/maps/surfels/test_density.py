"""Plain surfaces get fewer surfels; edges and patterns keep theirs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from elasticfusion_ros.core.geometry.projection import DepthNoise
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.geometry.view import View

TIMES_S = np.arange(24) / 16


def half_patterned(bench):
    rgb = np.full((*bench.shape, 3), 120)
    rgb[:, 40:] = np.random.default_rng(0).integers(256, size=(60, 40, 3))
    return rgb


def test_a_pattern_keeps_every_pixel_and_a_plain_wall_a_quarter_with_no_gap(bench):
    rgb = half_patterned(bench)
    bench.watch(TIMES_S, 2.0, rgb)
    cloud = bench.cloud()
    u = bench.pixels(cloud.positions)[0].round()
    assert np.count_nonzero(u >= 41) == 38 * 58
    assert np.count_nonzero(u < 39) == 19 * 29
    true = bench.view().vertices[:, 1:-1, 1:-1].reshape(3, -1).T
    gaps_m, nearest = KDTree(cloud.positions).query(true)
    assert (gaps_m < cloud.radii[nearest]).all()
    assert_allclose(bench.predicted().view.colour[2:-2, 2:-2], rgb[2:-2, 2:-2], atol=1)


def test_a_step_in_depth_keeps_its_pixels_in_the_dark(bench):
    depth_m = np.full(bench.shape, 2.0)
    depth_m[:, 40:] = 1.5
    bench.watch(TIMES_S, depth_m, None)
    u = bench.pixels(bench.cloud().positions)[0].round()
    assert np.count_nonzero(u == u[u < 40].max()) == np.count_nonzero(u == u[u >= 40].min()) == 58
    assert len(u) < 0.3 * 78 * 58


def test_a_pattern_that_shows_only_from_near_by_gets_its_surfels_then(bench):
    bench.watch(TIMES_S, 2.0)
    rgb = half_patterned(bench)
    bench.watch(2 + TIMES_S, 1.0, rgb, pose=from_twist(np.array([0, 0, 1.0, 0, 0, 0])))
    surfels = bench.surfels()
    x, y, _ = surfels["position"].T
    plain, patterned = ((abs(x - middle) < 0.2) & (abs(y) < 0.3) for middle in (-0.25, 0.25))
    assert (surfels["spacing"][plain] == 2).all() and (surfels["spacing"][patterned] == 1).all()
    assert patterned.sum() > 3 * plain.sum()


@pytest.mark.parametrize("noise_m", [0.005, 0.1])
def test_noise_neither_fills_a_plain_wall_nor_stacks_it(new_bench, noise_m):
    """The larger noise is six pixels deep, so that normals point anywhere."""
    bench, random = new_bench((120, 90)), np.random.default_rng(0)
    for time_s in np.arange(60) / 16:
        depth_m = random.normal(2, noise_m / 2, bench.shape).astype(np.float32)
        rgb = random.normal(120, 2, (*bench.shape, 3)).astype(np.uint8)
        view = View.from_depth(bench.camera, depth_m, rgb, DepthNoise(noise_m, 0))
        bench.fuse(view, np.eye(4), time_s)
    assert len(bench) < 0.35 * 120 * 90
    assert abs(bench.cloud().positions[:, 2] - 2).mean() < noise_m / 5
