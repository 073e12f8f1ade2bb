"""Two robots, each with its own odometry and clock, on one back end."""

from dataclasses import replace
from itertools import zip_longest
from types import SimpleNamespace

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam, edit_map
from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.results import Results
from elasticfusion_ros.tracking.rig import Rig


def run_fleet(frames_by_robot):
    """A robot's loops arrive during the other's turn, as they may in the nodes."""
    config, workers = Config(), Workers(1)
    backend = Backend(config, workers, Devices(config, workers))
    trackers = {name: Rig(config, workers) for name in frames_by_robot}
    detectors = {name: LoopDetector(config, workers, backend.atlas.keyframes) for name in trackers}
    trackings, loops = {name: [] for name in trackers}, ()
    for frames in zip_longest(*frames_by_robot.values()):
        for name, frame in zip(trackers, frames, strict=True):
            if frame is None:
                continue
            pose, tracked = trackers[name].track(frame)
            pose = replace(pose, robot_name=name)
            if tracked:
                step = backend.step(replace(tracked, pose=pose))
                trackers[name].accept(step.prediction)
                trackers[name].accept(backend.add(loops))
                loops = detectors[name].search(step.snapshot) if step.snapshot else ()
            trackings[name].append(backend.locate(pose))
    return backend, trackings


@pytest.fixture(scope="module")
def fleet(runs):
    room = runs.recorded("room")
    frames = {"anna": room.frames[:110], "bert": room.frames[60:]}
    backend, trackings = run_fleet(frames)
    return SimpleNamespace(room=room, frames=frames, backend=backend, trackings=trackings)


def test_each_robot_has_a_pose_from_its_start_and_both_end_in_one_true_map(fleet):
    assert all(each.pose is not None for own in fleet.trackings.values() for each in own)
    results = Results(fleet.backend)
    report = results.report({})
    assert report["maps"] == 1 and report["verdict"]["grade"] == "good"
    assert report["robots"] == {
        name: {"frames": len(own), "tracked": len(own)} for name, own in fleet.frames.items()
    }
    world_from_map = evaluate(results.trajectory("anna"), fleet.room.truth).world_from_map
    for name, frames in fleet.frames.items():
        own = results.trajectory(name)
        assert own.stamps.tolist() == [frame.stamp for frame in frames]
        truth = fleet.room.truth.poses[np.searchsorted(fleet.room.truth.stamps, own.stamps)]
        assert np.linalg.norm((world_from_map @ own.poses - truth)[:, :3, 3], axis=1).max() < 0.04
    points = transform_points(world_from_map, results.cloud().positions[::20].astype(float))
    assert np.percentile(fleet.room.scene.distance(points), 99) < 0.04


def test_robots_that_never_meet_keep_a_map_each(runs):
    frames = {
        "anna": runs.recorded("room").frames[:20],
        "bert": runs.recorded("room").frames[80:95],
    }
    backend, trackings = run_fleet(frames)
    assert all(each.pose is not None for each in trackings["bert"])
    report = Results(backend).report({})
    assert report["maps"] == 2 and report["robots"]["bert"] == {"frames": 15, "tracked": 0}
    (finding,) = report["verdict"]["findings"]
    assert finding["cause"] == "unmerged" and "all of 'bert'" in finding["message"]
    assert "initialpose" in finding["message"] and "break" not in finding["message"]


def test_each_robot_is_saved_as_a_session_with_a_file_of_its_own(fleet, tmp_path):
    results = Results(fleet.backend)
    results.export(tmp_path, results.report({}), False, False, None)()
    loaded = Slam(load=tmp_path).backend
    assert [each.first for each in loaded.sessions] == [0, len(fleet.frames["anna"])]
    paths = [read_trajectory(tmp_path / f"robot_{name}.txt") for name in fleet.frames]
    both = Trajectory(
        *(np.concatenate([getattr(p, n) for p in paths]) for n in ("stamps", "poses"))
    )
    kept = Results(loaded, earlier_sessions=True).trajectory()
    assert np.allclose(kept.stamps, both.stamps) and np.allclose(kept.poses, both.poses, atol=1e-5)
    join = next(each.id for each in fleet.backend.closures.lines if each.kind != "local")
    report = edit_map(tmp_path, tmp_path / "apart", drop_loops=[join])
    assert report["maps"] == 2 and (tmp_path / "apart/robot_bert.txt").exists()
    for name, frames in fleet.frames.items():
        assert report["robots"][name]["tracked"] in (0, len(frames))


def test_a_robot_does_not_track_what_another_has_just_mapped_until_the_graph_ties_them(runs):
    backend, _ = run_fleet({"anna": runs.recorded("room").frames[:12]})
    model, frame, births = backend.model, backend.last_frame, backend.atlas.path.ownership.births
    at = frame.view, backend.layout.in_store(backend.atlas.relative(frame.pose)), frame.pose.clock_s
    everyone = np.ones(len(backend.atlas.keyframes), bool)
    for step, chosen, is_active in (
        (model.rest, ~everyone, True),
        (model.rest, everyone, False),
        (model.wake, everyone, True),
    ):
        step(*at, births(chosen))
        assert (model.predict_inactive(*at[:2]) is None) == is_active
