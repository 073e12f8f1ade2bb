"""People in view, and holes in depth."""

import numpy as np
from numpy.testing import assert_allclose

from elasticfusion_ros import Slam
from elasticfusion_ros.core.geometry.depth import fill_pinholes
from elasticfusion_ros.core.geometry.transforms import inverse, separation
from elasticfusion_ros.simulation import simulate


def test_someone_who_walks_ahead_does_not_hold_the_camera_still():
    office, slam = simulate("office", seed=1, width=320), Slam()
    for index in range(120):
        slam.process(office.frame(index))
    ours, truth = (
        inverse(p[0]) @ p[119] for p in (slam.trajectory().poses, office.ground_truth.poses)
    )
    assert np.linalg.norm(truth[:3, 3]) > 1.5
    assert separation(ours, truth)[0] < 0.1


def test_a_pinhole_in_a_plane_is_filled_exactly_and_an_edge_is_not_bridged():
    v, u = np.indices((20, 30))
    plane = (1 / (0.5 + 0.002 * u + 0.001 * v)).astype(np.float32)
    plane[:, 20:] += 1
    holed = plane.copy()
    holed[2:18:3, 2:18:3] = holed[:, 20] = 0
    filled = holed.copy()
    fill_pinholes(holed, filled)
    assert not filled[:, 20].any()
    assert_allclose(np.delete(filled, 20, axis=1), np.delete(plane, 20, axis=1), rtol=1e-5)
