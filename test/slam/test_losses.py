"""Mapping goes on after a loss, and mends itself after a false loop."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.core.grid import FREE
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.loop import ClosureKind, Loop, RelativePose
from elasticfusion_ros.io.exports.ply import read_ply
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources.poses import format_trajectory
from elasticfusion_ros.results import Results

MODELS = ["surfels", "tsdf", "submaps", "directional"]


def dark(frames):
    return [replace(f, depth=0 * f.depth, colour=0 * f.colour) for f in frames]


@pytest.mark.parametrize("model", MODELS)
def test_after_a_blind_spell_a_second_map_grows_and_then_merges(runs, tmp_path, model):
    room = runs.recorded("room", width=320 if model == "directional" else 160)
    frames, settings = room.frames, {"mapping": {"model": model}, "volume": {"voxel_m": 0.03}}
    slam = runs.mapped([*frames[:40], *dark(frames[40:100]), *frames[100:130]], **settings)
    assert all(tracking.pose is None for tracking in slam.trackings[40:])
    assert (slam.report()["maps"], slam.report()["tracked"]) == (2, 40)

    assert {"trajectory_2.txt", "map_2.ply"} <= set(slam.export(tmp_path))
    assert (tmp_path / "trajectory.txt").read_text() == format_trajectory(slam.trajectory())
    second = np.loadtxt(tmp_path / "trajectory_2.txt")
    assert_allclose(second[:, 0], [frame.stamp for frame in frames[100:130]], atol=1e-5)
    for name in ("map.ply", "map_2.ply"):
        points = read_ply(tmp_path / name).positions
        assert len(points) > 500 and np.linalg.norm(points - second[0, 1:4], axis=1).max() < 7
    assert runs.surface_errors_m(slam, room).max() < 0.3

    home = slam.trajectory().poses[0]
    last = [slam.process(frame) for frame in frames[130:]][-1]
    report = slam.report()
    assert (report["maps"], report["tracked"]) == (1, len(frames) - 60)
    assert report["loops"]["join"]["accepted"] == 1 and last.pose is not None
    assert separation(slam.trajectory().poses[0], home)[0] < 0.03
    assert runs.ate_m(slam, room.truth) < 0.03
    assert runs.surface_errors_m(slam, room).mean() < 0.03


def test_a_search_between_maps_is_shared_among_frames_alike_at_any_thread_count(runs):
    frames = runs.recorded("room", width=160).frames
    frames, found = [*frames[25:40], *dark(frames[40:100:6]), *frames[100:135]], []
    for threads in (1, 2):
        slam, busy = Slam(Config(compute={"threads": threads})), []
        for frame in frames:
            slam.process(frame)
            slam.pipeline.at_rest()
            busy.append(slam.pipeline.detector.is_busy)
        found.append((busy, slam.report()["loops"], slam.backend.atlas.graph.poses.tolist()))
    assert found[0] == found[1]
    assert sum(busy) > 2 and not all(busy[busy.index(True) :])


def with_robot(room, runs, indices, readings):
    frames = [room.frames[index] for index in indices]
    return [replace(f, robot=readings(runs.pose_at(room.truth, f.stamp))) for f in frames]


def test_the_wheels_bridge_missing_frames_in_new_ground(runs):
    room, indices = runs.recorded("room"), [*range(30), *range(90, 120)]
    frames = with_robot(room, runs, indices, lambda pose: RobotReadings(wheels_from_camera=pose))
    slam = runs.mapped(frames)
    assert slam.report()["maps"] == 1 and all(t.pose is not None for t in slam.trackings)
    assert runs.ate_m(slam, room.truth) < 0.02


@pytest.mark.parametrize(("gap_s", "maps"), [(0.6, 1), (3, 2)])
def test_the_gyro_bridges_only_a_short_gap(runs, gap_s, maps):
    room, indices = runs.recorded("room"), [*range(30), *range(65, 85)]
    frames = with_robot(
        room, runs, indices, lambda pose: RobotReadings(gyro_from_camera=pose[:3, :3])
    )
    early_s = frames[30].stamp - frames[29].stamp - gap_s
    frames[30:] = [replace(f, stamp=f.stamp - early_s, colour_stamp=None) for f in frames[30:]]
    slam = runs.mapped(frames)
    assert slam.backend.atlas.path.stretches["segment"].max() == 1  # the camera did lose its way
    assert slam.report()["maps"] == maps
    if maps == 1:
        ours, truth = slam.trajectory().poses, room.truth.poses[::2][indices]
        gap = separation(inverse(ours[0]) @ ours[-1], inverse(truth[0]) @ truth[-1])
        assert len(ours) == 50 and gap[0] < 0.5 and gap[1] < 2


def test_a_false_loop_is_retracted_unaided_and_leaves_no_trace(runs):
    corridor = runs.recorded("corridor")
    clean, slam = runs.mapped(corridor.frames), runs.mapped(corridor.frames[:300])
    atlas, pose = slam.backend.atlas, slam.backend.last_prediction[0].pose
    own, poses = atlas.relative(pose), atlas.graph.poses
    wrong = own.in_map(poses) @ from_twist(np.array([0, 0, 0.7, 0, 0, 0]))
    wrong[2, 3] = own.in_map(poses)[2, 3]
    old, information = (
        RelativePose(0, inverse(poses[0]) @ wrong),
        information_of(spherical(0.01, 0.005)),
    )
    assert slam.backend.add([Loop(pose, old, own, information, ClosureKind.GLOBAL, support=3)])
    assert runs.ate_m(slam, corridor.truth) > 0.1
    for frame in corridor.frames[300:]:
        slam.process(frame)

    (false,) = (
        each
        for each in slam.report()["closures"]
        if each["retracted"] and each["correction_m"] > 0.3
    )
    assert false["stamp"] == pose.stamp
    assert evaluate(slam.trajectory(), clean.trajectory()).ate_rmse_m < 0.01
    errors_m = runs.surface_errors_m(slam, corridor)
    assert errors_m.mean() < runs.surface_errors_m(clean, corridor).mean() + 0.005
    assert errors_m.max() < 0.15 and slam.surfel_count < 1.1 * clean.surfel_count
    for first, second in permutations((clean.grid(), slam.grid())):
        assert (
            np.mean(second.values_at(first.centres_m(np.argwhere(first.cells == FREE))) == FREE)
            > 0.98
        )


def test_no_closure_on_real_frames_changes_the_motion_between_two_of_them(rpy, monkeypatch):
    slam, changes_m, add = Slam(Config(mapping={"active_window_s": 1})), [], Backend.add

    def steps():
        poses = slam.trajectory().poses
        return (np.linalg.inv(poses[:-1]) @ poses[1:])[:, :3, 3]

    def measured(backend, loops, **options):
        closures, before = len(backend.closures.lines), steps()
        prediction = add(backend, loops, **options)
        if len(backend.closures.lines) > closures:
            changes_m.append(np.linalg.norm(steps() - before, axis=1).max())
        return prediction

    monkeypatch.setattr(Backend, "add", measured)
    monkeypatch.setattr("elasticfusion_ros.backend.NEAR_M", 1.0)  # so that little wakes by itself
    for frame in rpy(max_frames=400):
        slam.process(frame)
    assert len(changes_m) >= 5 and max(changes_m) < 0.01


def test_the_map_with_most_frames_is_the_home_of_a_later_session(runs, tmp_path):
    frames = runs.recorded("room").frames
    slow = [replace(f, stamp=i / 15) for i, f in enumerate(frames[:6] * 10)]
    later = [*dark(frames[60:100]), *frames[100:135]]
    slam = runs.mapped([*slow, *later])
    assert np.bincount(slam.backend.atlas.graph.maps).argmax() != 0  # by keyframes
    slam.export(tmp_path)
    at_home = runs.mapped(frames[:6], load=tmp_path, localize=True)
    assert separation(at_home.trackings[-1].pose, slam.trajectory().poses[5])[0] < 0.02

    elsewhere = runs.mapped(frames[105:130], load=tmp_path, localize=True)
    assert all(tracking.pose is None for tracking in elsewhere.trackings)
    report = elsewhere.report()
    assert (report["joined"], report["tracked"], report["relocalisations"]) == (True, 25, 1)


@pytest.mark.parametrize("model", ["surfels", "tsdf", "submaps"])
def test_a_retracted_merge_takes_its_surface_out_of_the_old_map(runs, tmp_path, model):
    frames = runs.recorded("room").frames
    settings = {"mapping": {"model": model}, "volume": {"voxel_m": 0.03}}
    first = runs.mapped(frames[:30], **settings)
    first.save(tmp_path)
    slam = runs.mapped(frames[20:70], load=tmp_path, **settings)
    slam.backend.closures.retract(slam.report()["closures"][0]["id"])
    slam.process(frames[70])
    slam.process(frames[72])
    old, now = first.cloud().positions, Results(slam.backend, 0).cloud().positions
    assert slam.report()["maps"] == 2
    for these, those in permutations((old, now)):
        assert np.mean(KDTree(these).query(those[::10])[0] < 0.1) > 0.95
