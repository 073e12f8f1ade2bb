import cv2
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid

sizes = st.tuples(st.integers(1, 90), st.integers(1, 70))


def speckled(wall, size):
    random = np.random.default_rng(0)
    view = wall.view(size=size, paint=lambda grey: random.uniform(0, 255, grey.shape))
    holes = random.random(view.depth.shape) < 0.4
    view.vertices[:, holes] = view.normals[:, holes] = 0
    return view


def sobel(grey):
    """Zero in the first and last column."""
    orders = ((1, 0), (0, 1))
    slopes = [cv2.Sobel(grey, -1, *order, borderType=cv2.BORDER_REPLICATE) / 8 for order in orders]
    return np.array(slopes) * (np.arange(grey.shape[1]) % max(grey.shape[1] - 1, 1) > 0)


@given(size=sizes)
@example(size=(1, 1))
def test_a_target_holds_the_view_and_its_slopes(wall, size):
    for level in target_pyramid(speckled(wall, size)):
        view = level.view
        expected = [view.depth, *view.normals, view.grey, *sobel(view.grey), view.depth > 0]
        assert_allclose(level.image, np.dstack(expected), atol=1e-4)


@given(size=sizes)
@example(size=(1, 1))
@example(size=(131, 97))
@example(size=(323, 242))
@example(size=(3000, 1))
def test_a_source_holds_the_steepest_pixel_amid_each_cell(wall, size):
    for level in source_pyramid(speckled(wall, size)):
        view, cell = level.view, round(level.pixels_per_point**0.5)
        score = np.where(view.depth > 0, (sobel(view.grey) ** 2).sum(axis=0), -1).ravel()
        v, u = np.indices(np.array(view.depth.shape) // cell).reshape(2, -1, 1) * cell
        right, down = np.indices((min(cell, 2),) * 2).reshape(2, -1) + max(cell // 2 - 1, 0)
        cells = (v + down) * view.camera.width + u + right
        best = cells[np.arange(len(cells)), score[cells].argmax(axis=1)]
        best = best[score[best] >= 0]

        found = np.array([level.blocks[name].ravel() for name in level.blocks.dtype.names])
        expected = np.array([*view.vertices, *view.normals, view.grey, 0 * view.grey])
        expected = expected.reshape(8, -1)[:, best]  # a pixel has no variance of its own
        assert_array_equal(found[:, : len(best)], expected)
        assert not found[:, len(best) :].any()


@pytest.mark.parametrize("size", [(320, 240), (212, 120), (161, 121)])
def test_every_level_sees_the_same_surface_through_its_own_camera(slope, size):
    levels = target_pyramid(slope.view(size=size))
    assert len(levels) >= 2
    for view in (level.view for level in levels):
        pixels = np.tensordot(view.camera.matrix, view.vertices / view.depth, 1)
        assert_allclose(pixels[1::-1], np.indices(view.depth.shape), atol=0.02)
        assert_allclose(np.tensordot(slope.planes[0], view.vertices, 1), 1, atol=1e-5)
