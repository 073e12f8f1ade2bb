import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.exports.picture import behind, look_at, render

SIZE = (80, 60)
ALONG_X = look_at([0, 0, 0], [1, 0, 0])
RED, GREEN, BLUE, WHITE = [255, 0, 0], [0, 255, 0], [0, 0, 255], [255, 255, 255]


def discs(*rows):
    """Each row is a position, the x of its normal, and a colour."""
    positions = np.array([row[0] for row in rows], np.float32).reshape(-1, 3)
    normals = np.array([[row[1], 0, 0] for row in rows], np.float32).reshape(-1, 3)
    colours = np.array([row[2] for row in rows], np.uint8).reshape(-1, 3)
    ones = np.ones(len(rows), np.float32)
    return Cloud(positions, normals, colours, ones / 10, ones)


def test_the_nearest_surfel_that_faces_the_viewer_shows():
    cloud = discs(
        ([3, 0, 0], -1, BLUE), ([2, 0, 0], -1, RED), ([1, 0, 0], 1, GREEN), ([-1, 0, 0], 1, GREEN)
    )
    image = render(cloud, map_from_view=ALONG_X, size=SIZE)
    assert (image.shape, image[30, 40].tolist(), image[0, 0].tolist()) == ((60, 80, 3), RED, WHITE)


def test_the_view_from_behind_a_camera_with_a_negative_fy_is_upright():
    camera = Camera(width=80, height=60, fx=50, fy=-50, cx=40, cy=30)
    y_up = ALONG_X @ np.diag([-1, -1, 1, 1])
    np.testing.assert_allclose(behind(y_up, camera), behind(ALONG_X, None))


def test_z_is_up_and_y_is_left():
    image = render(discs(([2, 0.5, 0.3], -1, RED)), map_from_view=ALONG_X, size=SIZE)
    rows, columns = np.nonzero(image[..., 1] == 0)
    np.testing.assert_allclose([columns.mean(), rows.mean()], [15.4, 15], atol=0.5)


def test_the_automatic_view_holds_map_and_path():
    cloud = discs(([50, 0, 0], 1, RED), ([50, 4, 0], 1, GREEN), ([50, 2, 3], 1, BLUE))
    poses = np.array([look_at([53, y, 1], [0, 0, 0]) for y in (0, 4)])
    image = render(cloud, Trajectory(np.arange(2.0), poses), size=(160, 120))
    lit_channels = {tuple(pixel) for pixel in (image > 0).reshape(-1, 3).tolist()}
    assert {(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0)} <= lit_channels


def test_an_empty_map_is_a_blank_picture():
    assert np.all(render(discs(), size=SIZE) == 255)
