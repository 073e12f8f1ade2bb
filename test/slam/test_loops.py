"""Loop closure and relocalisation, through the whole system."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from elasticfusion_ros import TrackingState, open_recording
from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.transforms import from_twist, separation
from elasticfusion_ros.graph.closures import Closures
from elasticfusion_ros.graph.loop import RefusedError
from elasticfusion_ros.io.saved_maps import pack
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.tracking.tracker import Tracker


def recording_calls(monkeypatch, owner, name):
    results, original = [], getattr(owner, name)

    def recorded(*arguments):
        results.append(original(*arguments))
        return results[-1]

    monkeypatch.setattr(owner, name, recorded)
    return results


def test_the_corridor_closes(runs):
    corridor = runs.recorded("corridor", width=320)
    adrift = runs.mapped(corridor.frames, loops={"enabled": False})
    closed = runs.mapped(corridor.frames)

    assert not adrift.report()["closures"]
    assert runs.ate_m(closed, corridor.truth) < min(0.04, runs.ate_m(adrift, corridor.truth) / 3)
    assert runs.surface_errors_m(closed, corridor).mean() < 0.03
    assert closed.surfel_count < 0.9 * adrift.surfel_count  # nothing stands twice
    assert runs.closure_errors_m(closed, corridor.truth).max() < 0.06


def test_a_drift_too_large_for_a_local_loop_closes_globally_and_odom_does_not_jump(
    runs, monkeypatch
):
    corridor = runs.recorded("corridor", width=320, depth_bowl_per_m=0.04)
    tracked = recording_calls(monkeypatch, Tracker, "track")
    closed, local_loop = recording_calls(monkeypatch, Closures, "add"), LoopDetector._local_loop

    def out_of_reach(*arguments):
        """On some processors a local loop would just reach, and leave the global path untested."""
        if not any(closed):
            raise RefusedError("no_match")
        return local_loop(*arguments)

    monkeypatch.setattr(LoopDetector, "_local_loop", out_of_reach)
    slam = runs.mapped(corridor.frames, mapping={"level": False})  # or the walls hold the heading
    first = slam.report()["closures"][0]
    assert first["kind"] == "global" and first["correction_m"] > 0.4
    assert runs.closure_errors_m(slam, corridor.truth).max() < 0.06

    def longest_step_m(poses):
        return np.linalg.norm(np.diff(np.array(poses)[:, :3, 3], axis=0), axis=1).max()

    assert longest_step_m([tracking.pose for tracking in slam.trackings]) > 0.15
    assert longest_step_m([pose.odom_from_camera for pose, _ in tracked]) < 0.07
    assert longest_step_m(slam.trajectory().poses) < 0.08


def test_a_room_that_looks_alike_is_not_taken_for_its_twin(runs):
    twins = runs.recorded("twins")
    slam = runs.mapped(twins.frames)
    assert {"drift", "strain", "free_space"} & set(slam.report()["loops"]["global"]["refused"])
    assert (runs.closure_errors_m(slam, twins.truth) < 0.05).all()
    assert runs.ate_m(slam, twins.truth) < 0.05


def test_the_sides_of_a_real_cabinet_are_not_taken_for_one_another(runs, data_folder):
    recording = open_recording(data_folder / "rgbd_dataset_freiburg3_cabinet_keyframes")
    slam = runs.mapped(recording, mapping={"active_window_s": 1}, loops={"interval_s": 0})
    assert sum(count["attempts"] for count in slam.report()["loops"].values()) > 5
    assert (runs.closure_errors_m(slam, recording.ground_truth) < 0.15).all()


def covered(frames):
    return [replace(f, depth=0 * f.depth, colour=0 * f.colour) for f in frames]


def after(frames, earlier):
    shift = earlier[-1].stamp - frames[0].stamp + 1 / 30
    return [replace(f, stamp=f.stamp + shift, colour_stamp=None) for f in frames]


@pytest.mark.parametrize("source", ["simulated", "real"])
def test_a_covered_camera_is_found_again_elsewhere(runs, source, request):
    if source == "real":
        frames = list(request.getfixturevalue("rpy")(max_frames=360, every=2))[:180]
    else:
        frames = runs.recorded("room").frames[:120]
    seen, dark = frames[:-15], covered(frames[-15:])
    slam = runs.mapped([*seen, *dark, *after(seen[40:60], dark)], loops={"enabled": False})

    assert all(t.state is TrackingState.LOST for t in slam.trackings[len(seen) : len(frames)])
    again = zip(slam.trackings[-20:], slam.trackings[40:60], strict=True)
    errors_m = [separation(new.pose, old.pose)[0] for new, old in again if new.pose is not None]
    assert len(errors_m) >= 13 and max(errors_m) < 0.05
    assert slam.report()["relocalisations"] == 1


def test_in_an_unknown_place_a_second_map_grows_and_the_first_stays_as_it_is(runs):
    known, unknown = runs.recorded("room").frames[:60], runs.recorded("twins").frames[:40]
    slam = runs.mapped([*known, *after(unknown, known)])
    assert all(tracking.pose is None for tracking in slam.trackings[60:])
    assert_array_equal(slam.cloud().positions, runs.mapped(known).cloud().positions)
    report = slam.report()
    assert report["maps"] == 2 and report["tracked"] == 60
    assert report["loops"]["relocalisation"]["attempts"] + report["loops"]["join"]["attempts"] > 10


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_loop_that_is_unsound_or_said_twice_changes_nothing(runs, monkeypatch):
    slam, found = runs.mapped([]), recording_calls(monkeypatch, LoopDetector, "search")
    monkeypatch.setattr(Backend, "add", lambda *_, **__: None)
    for frame in runs.recorded("corridor").frames:
        slam.process(frame)
        if found and found[-1]:
            break
    monkeypatch.undo()
    backend, good = slam.backend, found[-1][0]

    def changes_nothing(loop):
        before = backend.capture().arrays
        prediction, now = backend.add([loop]), backend.capture().arrays
        return not prediction and pack(now) == pack(before)

    for wrong in (np.full((4, 4), np.nan), from_twist(np.array([5.0, 0, 0, 0, 2, 0]))):
        assert changes_nothing(replace(good, old=replace(good.old, keyframe_from_camera=wrong)))
    assert backend.add([good]) and changes_nothing(good)
    poses = backend.atlas.graph.poses
    assert separation(good.own.in_map(poses), good.old.in_map(poses))[0] < 0.01
