"""The kernels from raw depth to a pyramid of views, against NumPy and against exact surfaces."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.core.geometry import depth as kernels
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.colour import shrink_colour
from elasticfusion_ros.core.geometry.projection import as_pinhole, surface_thickness_m
from elasticfusion_ros.core.geometry.view import View

sides, seeds = st.integers(1, 21), st.integers(0, 99)
INNER = np.s_[1:-1, 1:-1]


def camera_of(height, width, fy=130.0):
    return Camera(width=width, height=height, fx=140, fy=fy, cx=0.45 * width, cy=0.55 * height)


PINHOLE = as_pinhole(camera_of(1, 1))


def rays(camera):
    v, u = np.indices((camera.height, camera.width))
    return np.stack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(u.shape)])


def plane_depth(camera, normal):
    """Of the plane that crosses the optical axis at 2 m."""
    return (2 * normal[2] / np.tensordot(normal, rays(camera), 1)).astype(np.float32)


def ragged_depth(height, width, seed):
    """A noisy wall with holes, and with specks far behind it."""
    random = np.random.default_rng(seed)
    layers = random.choice([0, 2, 3], (height, width), p=[0.15, 0.8, 0.05])
    return (layers * random.normal(1, 0.005, layers.shape)).astype(np.float32)


def blocks(image, factor):
    """(..., height, width) as (..., height / factor, width / factor, factor squared)."""
    height, width = image.shape[-2] // factor, image.shape[-1] // factor
    starts = np.ndindex(factor, factor)
    return np.stack([image[..., v::factor, u::factor][..., :height, :width] for v, u in starts], -1)


def degrees_from(normals, truth):
    return np.degrees(np.arccos(np.clip((normals * truth).sum(axis=0), -1, 1)))


def fenced(shape):
    """An output array, and the memory before and after it, all NaN."""
    memory = np.full(np.prod(shape) + 128, np.nan, np.float32)
    return memory[64:-64].reshape(shape), (memory[:64], memory[-64:])


def test_a_pinhole_takes_its_planes_depth_and_a_wide_hole_or_an_edge_does_not():
    plane = np.tile(1 / (0.5 + 0.004 * np.arange(20, dtype=np.float32)), (12, 1))
    depth = plane.copy()
    depth[:, 15:] = 4
    depth[3, 3] = depth[6:9, 6:9] = depth[:, 14] = 0
    kernels.fill_pinholes(out := depth.copy())
    depth[3, 3] = plane[3, 3]
    depth[[6, 6, 8, 8], [6, 8, 6, 8]] = plane[[6, 6, 8, 8], [6, 8, 6, 8]]  # corners, across
    assert_allclose(out, depth, rtol=1e-5)


@given(sides, sides, st.integers(1, 5), seeds)
def test_shrinking_takes_the_mean_of_blocks_that_hold_one_surface(height, width, factor, seed):
    raw = (1000 * ragged_depth(height * factor + seed % factor, width * factor + 1, seed)).round()
    raw = raw.astype(np.uint16)
    raw.flat[::11], raw.flat[::13], raw.flat[::17] = 65535, 150, 7000
    out, fences = fenced((height, width))
    kernels.shrink_depth(raw, 0.001, 0.2, 6.0, factor, out)

    readings = np.ma.masked_outside(blocks(raw, factor)[:height, :width] / 1000, 0.2, 6.0)
    whole = (readings.count(-1) >= factor**2 / 2) & (np.ma.ptp(readings, -1) < 0.5).filled(False)
    assert_allclose(out, np.where(whole, readings.mean(-1).filled(0), 0), rtol=1e-5)
    assert np.isnan(fences).all()


def test_the_largest_count_is_no_reading_even_within_range():
    out = np.empty((1, 3), np.float32)
    kernels.shrink_depth(np.array([[0, 65534, 65535]], np.uint16), 1e-4, 1e-9, 100.0, 1, out)
    assert_allclose(out, [[0, 6.5534, 0]], rtol=1e-6)


@given(sides, sides, st.booleans(), seeds)
def test_the_filter_is_bilateral_over_opposite_pairs(height, width, downwards, seed):
    depth, stride = ragged_depth(height, width, seed).ravel(), width if downwards else 1
    out, fences = fenced(depth.shape)
    kernels.smooth_along(depth, PINHOLE, stride, out)

    expected, reach = depth.astype(float), kernels.FILTER_REACH
    inner = np.arange(reach * stride, len(depth) - reach * stride)
    z, steps = depth[inner], np.arange(-reach, reach + 1)[:, None]
    gaps = np.abs(depth[inner + steps * stride] - z)
    gaps = np.maximum(gaps, gaps[::-1]) / (2 * surface_thickness_m(PINHOLE, z))
    weights = np.exp(-(steps**2) / 8) * np.maximum(1 - gaps**2, 0) ** 2
    expected[inner] = (weights * depth[inner + steps * stride]).sum(0) / weights.sum(0)
    assert_allclose(out, expected, atol=2e-4)
    assert np.isnan(fences).all()


@pytest.mark.parametrize("fy", [130, -130])
@pytest.mark.parametrize("slope", [(0, 0), (0.03, 0), (-0.02, 0.3), (0.7, -0.5)])
def test_a_plane_has_its_own_normal_right_up_to_the_border(slope, fy):
    camera, normal = camera_of(61, 83, fy), np.array([*slope, -1]) / np.hypot(1, np.hypot(*slope))
    depth = plane_depth(camera, normal)
    view = View.from_depth(camera, depth, None)
    assert_allclose(view.vertices[:, 1:-1, 1:-1], (rays(camera) * depth)[:, 1:-1, 1:-1], atol=1e-6)
    assert degrees_from(view.normals, normal[:, None, None])[INNER].max() < 1
    assert view.coverage == 59 * 81 / (61 * 83)


def test_a_sphere_has_radial_normals():
    camera, centre = camera_of(60, 80), np.array([0.05, 0, 1.5])[:, None, None]
    square, along = (rays(camera) ** 2).sum(0), (rays(camera) * centre).sum(0)
    depth = (along - np.sqrt(along**2 - square * ((centre**2).sum() - 0.8**2))) / square
    view = View.from_depth(camera, depth.astype(np.float32), None)
    errors = degrees_from(view.normals, (view.vertices - centre) / 0.8)
    assert errors[5:-5, 5:-5].max() < 0.5


def test_edges_and_holes_lose_their_rims_and_tilt_nothing():
    depth = np.full((40, 60), 2, np.float32)
    depth[:, 30:], depth[10, 10] = 1.5, 0
    view = View.from_depth(camera_of(40, 60), depth, None)
    expected = np.pad(np.ones((38, 58), bool), 1)
    expected[:, 29:31] = expected[9:12, 10] = expected[10, 9:12] = False
    assert_array_equal(view.depth > 0, expected)
    assert_allclose(view.normals, expected * np.array([0, 0, -1])[:, None, None], atol=1e-4)


def test_noise_is_filtered_out_of_normals_but_vertices_stay_as_measured():
    depth = np.random.default_rng(0).normal(2, 0.006, (60, 80)).astype(np.float32)
    view = View.from_depth(camera_of(60, 80), depth, None)
    unfiltered_deg = np.degrees(np.arctan(0.006 * 140 / 2))
    assert np.degrees(np.arccos(-view.normals[2][INNER])).mean() < unfiltered_deg / 3
    assert_array_equal(view.depth[INNER], depth[INNER])


@given(st.integers(2, 21), st.integers(2, 21), seeds)
def test_halving_takes_the_mean_of_two_or_more_pixels_on_one_surface(height, width, seed):
    camera, depth = camera_of(height, width), ragged_depth(height, width, seed)
    random = np.random.default_rng(seed)
    normals = (random.normal(size=(3, height, width)) * (depth > 0)).astype(np.float32)
    view = View(camera, (rays(camera) * depth).astype(np.float32), normals, None)

    readings = np.ma.masked_equal(blocks(depth, 2), 0)
    whole = (readings.count(-1) >= 2) & (np.ma.ptp(readings, -1) < 0.5).filled(False)
    vertices = blocks(view.vertices, 2).sum(-1) / np.maximum(readings.count(-1), 1)
    facing = blocks(normals, 2).sum(-1)
    assert_allclose(view.halved.vertices, whole * vertices, atol=1e-6)
    facing /= np.linalg.norm(facing, axis=0) + 1e-20
    assert_allclose(view.halved.normals, whole * facing, atol=1e-5)
    assert view.halved.camera == camera.shrunk(2)


@given(sides, sides, st.integers(1, 5))
def test_colour_shrinks_to_the_means_of_whole_blocks(height, width, factor):
    shape = height * factor + factor - 1, width * factor + factor // 2, 3
    colour = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)[..., ::-1]
    small = shrink_colour(colour, factor)
    assert_allclose(
        small.transpose(2, 0, 1), blocks(colour.transpose(2, 0, 1), factor).mean(-1), atol=0.51
    )
    assert small.flags.c_contiguous and not np.shares_memory(small, colour)


@given(sides, sides, seeds)
def test_at_any_size_a_pixel_has_a_vertex_and_a_unit_normal_or_neither(height, width, seed):
    view = View.from_depth(camera_of(height, width), ragged_depth(height, width, seed), None)
    for level in (view, view.at_most(60), view.at_most(1)):
        assert_allclose(np.linalg.norm(level.normals, axis=0), level.depth > 0, atol=1e-5)
        assert not level.vertices[:, level.depth == 0].any()
        assert ((level.normals * level.vertices).sum(axis=0) <= 0).all()
