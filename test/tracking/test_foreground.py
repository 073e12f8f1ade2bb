"""What would pull the tracker aside: people in view, a slide along a wall, holes in depth."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from elasticfusion_ros import Slam
from elasticfusion_ros.core.geometry.depth import fill_pinholes
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.simulation import simulate
from elasticfusion_ros.tracking.alignment.aligner import Aligner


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


def test_an_alignment_that_slides_farther_than_wheels_can_slip_is_not_taken(monkeypatch):
    office, slam, align = simulate("office", width=160, odometry="wheels"), Slam(), Aligner.align

    def sliding(*arguments, **options):
        found = align(*arguments, **options)
        slide = from_twist(np.array([0.4, 0, 0, 0, 0, 0]))
        return replace(found, target_from_source=slide @ found.target_from_source)

    poses = [slam.process(office.frame(index)).pose for index in range(20)]
    monkeypatch.setattr(Aligner, "align", sliding)
    tracking = slam.process(office.frame(20))
    assert tracking.state.value == "degenerate" and separation(poses[-1], tracking.pose)[0] < 0.05
