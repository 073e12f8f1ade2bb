"""Mapping runs beside the caller, who must not be able to tell but by the time."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam

THREADED = Config(compute={"threads": 2})


@pytest.fixture(scope="module")
def frames(runs):
    """At 30 Hz."""
    return runs.recorded("room", every=1).frames[:45]


def test_a_pose_does_not_wait_for_the_frame_to_be_fused(frames):
    slam, free = Slam(THREADED), threading.Event()
    for frame in frames[:20]:
        slam.process(frame)
    slam.pipeline.at_rest()
    slam.pipeline.after_frame = lambda: free.wait(60) or pytest.fail("the pose waited")
    trackings = [slam.process(frame) for frame in frames[20:22]]
    free.set()
    assert np.allclose([each.pose for each in trackings], slam.trajectory().poses[-2:], atol=2e-3)
    assert slam.report()["pose_ms"]["median"] > 0


def test_threads_looks_at_the_map_and_images_that_are_filled_anew_change_nothing(runs, frames):
    alone, slam = runs.mapped(frames), Slam(THREADED)
    depth, colour, poses = frames[0].depth.copy(), frames[0].colour.copy(), []
    for index, frame in enumerate(frames):
        depth[:], colour[:] = frame.depth, frame.colour
        poses.append(slam.process(replace(frame, depth=depth, colour=colour)).pose)
        depth[:], colour[:] = 0, 0
        assert index % 7 or slam.surfel_count
    assert np.array_equal(poses, [each.pose for each in alone.trackings])
    ours, theirs = (each.backend.capture().arrays for each in (slam, alone))
    assert all(np.array_equal(ours[name], theirs[name]) for name in ours if "photo" in name)
    assert np.array_equal(slam.cloud().positions, alone.cloud().positions)


def test_what_is_called_back_while_a_frame_is_mapped_may_look_at_the_map(frames):
    slam, lengths = Slam(THREADED), []
    slam.pipeline.after_frame = lambda: lengths.append(len(slam.trajectory()))
    for frame in frames[:5]:
        slam.process(frame)
    assert len(slam.trajectory()) == 5 and lengths == [1, 2, 3, 4, 5]


def test_an_error_beside_the_caller_is_raised_once_and_the_map_stays(frames):
    slam = Slam(THREADED)
    for frame in frames[:10]:
        slam.process(frame)
    slam.pipeline.at_rest()
    slam.pipeline.after_frame = lambda: 1 / 0
    slam.process(frames[10])
    with pytest.raises(ZeroDivisionError):
        slam.trajectory()
    assert len(slam.trajectory()) == 11
