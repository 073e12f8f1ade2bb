import numpy as np
import pytest

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView

MAP_FROM_CAMERA = from_twist(np.array([1, 2, 3, 0.3, -0.2, 0.5]))


def wall(width=160):
    """Each column is born at the time of its own x."""
    height = width * 3 // 4
    camera = Camera(width=width, height=height, fx=width, fy=width, cx=width / 2, cy=height / 2)
    view = View.from_depth(camera, np.full((height, width), 2, np.float32), None)
    return TimedView(view, view.vertices[0])


def test_grid_points_lie_on_the_surface_with_their_own_birth_times():
    grid = wall().grid(MAP_FROM_CAMERA)
    x, _, z = transform_points(inverse(MAP_FROM_CAMERA), grid.positions).T
    assert np.ptp(x) > 1.8
    np.testing.assert_allclose(z, 2)
    np.testing.assert_allclose(grid.times_s, x, atol=1e-6)


def test_a_mask_that_falls_between_the_grids_pixels_is_still_found():
    among = np.zeros((120, 160), bool)
    among[60, 80] = True
    np.testing.assert_allclose(wall().grid(np.eye(4), among).positions, [[0, 0, 2]])


@pytest.mark.parametrize("width", [40, 160, 212, 320])
def test_anchors_span_the_view_in_both_directions(width):
    anchors = wall(width).anchors(np.eye(4)).positions
    assert np.linalg.eigvalsh(np.cov(anchors.T))[1] > 0.15**2
