import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView


def wall(width=160):
    """Each column is born at the time of its own x."""
    height = width * 3 // 4
    camera = Camera(width=width, height=height, fx=width, fy=width, cx=width / 2, cy=height / 2)
    view = View.from_depth(camera, np.full((height, width), 2, np.float32), None)
    return TimedView(view, view.vertices[0])


def test_grid_points_lie_on_the_surface_with_their_own_birth_times():
    grid = wall().grid()
    x, _, z = grid.positions.T
    assert np.ptp(x) > 1.8
    np.testing.assert_allclose(z, 2)
    np.testing.assert_allclose(grid.times_s, x, atol=1e-6)


def test_a_surface_that_falls_between_the_grids_pixels_is_still_found():
    speck = wall()
    speck.view.vertices[:, np.arange(120) != 60] = 0
    assert len(speck.grid()) > 100
    np.testing.assert_allclose(speck.grid().positions[:, 1:] - (0, 2), 0)
