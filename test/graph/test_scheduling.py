"""How the work that a keyframe brings is shared among frames."""

from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros import Config
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.loops.scheduler import Scheduler


def searches(ring, period_s, frames=60, sparing=False):
    """For each frame of a walk: the keyframe made, that looked up, and whether it seeks locally."""
    atlas, rows, searched_s = ring.atlas, [], -np.inf
    scheduler = Scheduler(Config().loops, atlas)
    for index in range(frames):
        before, now_s = len(atlas.keyframes), index * period_s
        pose = replace(ring.go(index, index + 1).pose, clock_s=now_s)
        made = atlas.keyframes[-1] if len(atlas.keyframes) > before else None
        scheduler.offer(
            TrackedFrame(pose, ring.view), bool(made), True, sparing and not made and index % 2
        )
        is_local = scheduler.is_local_due(now_s - searched_s)
        searched_s = now_s if is_local else searched_s
        seen = scheduler.snapshot(None, ring.closures.doubted())
        rows.append((made, seen and seen.probe.keyframe, is_local))
    return zip(*rows[1:], strict=True)


def test_at_ten_frames_a_second_each_has_one_job_and_none_is_left_out(walk):
    made, looked_up, local = searches(walk(), 0.1)
    assert sum(map(bool, made)) > 8 and looked_up[1:] == made[:-1]
    assert all(sum(map(bool, jobs)) <= 1 for jobs in zip(made, looked_up, local, strict=True))
    assert 0.1 * np.diff(np.flatnonzero(local)).max() < 0.65 and sum(local) > 8


def test_local_loops_are_sought_in_frames_that_are_spared_fusion(walk):
    made, _, local = searches(walk(), 0.1, sparing=True)
    assert sum(local) > 10
    assert all(row % 2 == 0 and not made[row] for row in np.flatnonzero(local))


@pytest.mark.parametrize("period_s", [0.2, 0.6])
def test_a_slow_camera_has_each_keyframe_looked_up_at_once(walk, period_s):
    made, looked_up, local = searches(walk(), period_s)
    assert any(made) and looked_up == made
    assert period_s * np.diff(np.flatnonzero(local)).max() < 0.3 + period_s
