"""Which frames are fused in full, and what the others still do for the map."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.maps.pace import Pace
from elasticfusion_ros.maps.surfels.surfel_map import SurfelMap
from elasticfusion_ros.simulation import simulate


@pytest.mark.parametrize(
    ("m_per_s", "deg_per_s", "unmapped", "per_second"),
    [(0, 0, 1, 10 / 3), (0.2, 10, 0, 10 / 3), (0, 65, 0, 5), (0, 130, 0, 10), (1.3, 0, 0.2, 10)],
)
def test_the_rate_follows_the_motion_and_the_news(m_per_s, deg_per_s, unmapped, per_second):
    pace, taken = Pace(), []
    for time_s in np.arange(36) / 10:
        pose = from_twist(time_s * np.array([m_per_s, 0, 0, 0, np.radians(deg_per_s), 0]))
        now = OdometryPose(time_s, time_s, 0, TrackingState.TRACKING, pose, np.eye(6))
        taken.append(pace.takes(now, False, unmapped))
    assert all(taken[:5]) and sum(taken[6:]) / 3 == pytest.approx(per_second)


def test_sparing_frames_leaves_the_surface_as_complete(monkeypatch):
    room, maps = simulate("room", width=160), []
    frames = [room.frame(index) for index in range(0, 150, 3)]
    for spares in (True, False):
        monkeypatch.setattr(SurfelMap, "spares_views", spares)
        slam = Slam(Config(compute={"threads": 1}, mapping={"level": False}))
        for frame in frames:
            slam.process(frame)
        maps.append((slam.backend.model._fused, slam.cloud().positions))
    (few, ours), (every, whole) = maps
    assert few < 0.7 * every
    assert np.mean(KDTree(ours).query(whole)[0] < 0.03) > 0.97
