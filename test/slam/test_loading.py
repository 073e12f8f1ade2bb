"""Going on from a saved map, and localising in one."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from elasticfusion_ros import ElasticFusionError, Slam
from elasticfusion_ros.core.geometry.transforms import (
    from_twist,
    inverse,
    separation,
    transform_points,
)
from elasticfusion_ros.io.exports.ply import read_ply
from elasticfusion_ros.io.saved_maps import pack, read_map


@pytest.fixture(scope="module")
def half(runs, tmp_path_factory):
    """A map of the first half of the room, and how it lies in the world."""
    room, folder = runs.recorded("room"), tmp_path_factory.mktemp("half")
    slam = runs.mapped(room.frames[:90])
    slam.export(folder)
    ours = slam.trajectory()
    world_from_map = runs.pose_at(room.truth, ours.stamps[45]) @ inverse(ours.poses[45])

    def errors_m(trajectory):
        truth = [runs.pose_at(room.truth, stamp) for stamp in trajectory.stamps]
        return np.linalg.norm((world_from_map @ trajectory.poses - truth)[:, :3, 3], axis=1)

    def surface_m(slam):
        points = transform_points(world_from_map, slam.cloud().positions[::10].astype(float))
        return room.scene.distance(points)

    return SimpleNamespace(folder=folder, slam=slam, errors_m=errors_m, surface_m=surface_m)


def test_an_empty_run_does_not_replace_earlier_results(tmp_path):
    (file := tmp_path / "map.efmap").write_text("earlier")
    slam = Slam()
    for write, path in ((slam.export, tmp_path), (slam.save, tmp_path), (slam.save, file)):
        with pytest.raises(ElasticFusionError, match="stays as it is"):
            write(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_a_path_in_the_place_of_an_object_is_refused(tmp_path):
    with pytest.raises(ElasticFusionError, match="`load`"):
        Slam("map.efmap")
    with pytest.raises(ElasticFusionError, match="no trajectory"):
        Slam().export(tmp_path, ground_truth="groundtruth.txt")


def test_a_loaded_map_is_whole(half, tmp_path):
    slam = Slam(load=half.folder)
    asleep = np.zeros(slam.surfel_count, bool)  # until the camera is found in it
    for name, values in (vars(half.slam.cloud()) | {"active": asleep}).items():
        assert_array_equal(getattr(slam.cloud(), name), values)
    slam.save(tmp_path / "again.efmap")
    first, second = read_map(half.folder), read_map(tmp_path / "again.efmap")
    assert first.description["camera"]["width"] == 160
    for name in first.arrays.keys() - {"clock_s"}:
        assert pack({name: first.arrays[name]}) == pack({name: second.arrays[name]}), name


def test_localising_on_real_frames_finds_their_poses_and_changes_nothing(runs, rpy, tmp_path):
    first = runs.mapped(rpy(max_frames=240))
    first.export(tmp_path)
    saved = (tmp_path / "map.efmap").read_bytes()
    slam = runs.mapped(rpy(start=100, max_frames=60), load=tmp_path, localize=True)
    pairs = zip(slam.trackings, first.trajectory().poses[100:], strict=False)
    assert (
        np.mean([t.pose is not None and separation(t.pose, p)[0] < 0.03 for t, p in pairs]) >= 0.95
    )
    assert_array_equal(slam.cloud().positions, first.cloud().positions)
    assert "map.efmap" not in slam.export(tmp_path)
    assert (tmp_path / "map.efmap").read_bytes() == saved


def test_another_camera_extends_the_map_and_closes_against_it(runs, half):
    slam = runs.mapped(runs.recorded("room", width=240).frames[50:], load=half.folder)
    report = slam.report()
    assert report["joined"] and report["relocalisations"] == 1 and report["local_loops"] > 0
    assert len(slam.trajectory()) == report["tracked"] > 125
    assert half.errors_m(slam.trajectory()).max() < 0.05
    assert slam.surfel_count > 1.5 * half.slam.surfel_count
    assert half.surface_m(slam).mean() < 0.03


def test_a_run_that_starts_elsewhere_is_joined_when_it_knows_the_place(runs, half):
    slam = runs.mapped(runs.recorded("room").frames[135:40:-1], load=half.folder)
    assert slam.report()["joined"] and slam.report()["loops"]["join"]["accepted"] == 1
    assert len(slam.trajectory()) > 85
    assert half.errors_m(slam.trajectory()).max() < 0.06
    assert half.surface_m(slam).max() < 0.3


def test_maps_are_saved_apart_and_joined_by_a_later_run(runs, half, tmp_path):
    frames, old = runs.recorded("room").frames, half.slam.cloud().positions
    apart = runs.mapped(frames[118:145], load=half.folder)
    assert apart.report()["joined"] is False and apart.report()["maps"] == 2
    assert all(tracking.pose is None for tracking in apart.trackings)
    apart.export(tmp_path)
    assert_array_equal(read_ply(tmp_path / "map_2.ply").positions, old)

    slam = runs.mapped(frames[140:60:-1], load=tmp_path)
    assert slam.report()["joined"] and slam.report()["maps"] == 1
    assert slam.report()["loops"]["join"]["accepted"] == 1
    assert half.surface_m(slam).max() < 0.3


def test_the_camera_is_tracked_against_a_loaded_map(runs, half):
    slam = runs.mapped(runs.recorded("room").frames[30:40], load=half.folder, localize=True)
    assert slam.pipeline.tracker._lead.tracker._prediction is not None


def test_a_loaded_map_that_is_seen_again_does_not_grow(runs, half):
    slam = runs.mapped(runs.recorded("room").frames[:90], load=half.folder)
    assert slam.report()["joined"] and len(slam.trajectory()) == 90
    assert slam.surfel_count < 1.05 * half.slam.surfel_count


@pytest.mark.parametrize("localize", [True, False])
def test_a_wrong_hint_does_not_discard_a_good_pose(runs, half, localize):
    frames, path = runs.recorded("room").frames, half.slam.trajectory().poses
    slam = runs.mapped(frames[30:40], load=half.folder, localize=localize)
    slam.backend.scheduler.hint(from_twist(np.array([8.0, 0, 0, 0, 0, 2])) @ path[40])
    for index in range(40, 55):
        assert separation(slam.process(frames[index]).pose, path[index])[0] < 0.03


def test_localising_in_the_wrong_map_gives_no_pose(runs, half):
    slam = runs.mapped(runs.recorded("twins").frames[:40], load=half.folder, localize=True)
    assert slam.report()["tracked"] == 0 and slam.report()["joined"] is False


def test_a_hint_limits_the_search_to_its_surroundings(runs, half):
    frames, there = runs.recorded("room").frames[30:40], half.slam.trajectory().poses[30]
    for offset_m, found in ((0.5, True), (8, False)):
        slam = Slam(load=half.folder, localize=True)
        slam.backend.scheduler.hint(from_twist(np.array([offset_m, 0, 0, 0, 0, 0.0])) @ there)
        assert ([slam.process(frame) for frame in frames][-1].pose is not None) == found


def test_a_map_is_localised_in_by_depth_alone(runs, tmp_path):
    frames = [replace(frame, colour=None) for frame in runs.recorded("room").frames[:60]]
    first = runs.mapped(frames)
    first.save(tmp_path)
    last = runs.mapped(frames[20:50], load=tmp_path, localize=True).trackings[-1]
    assert separation(last.pose, first.trajectory().poses[49])[0] < 0.03


def test_localising_needs_a_map():
    with pytest.raises(ElasticFusionError, match="load"):
        Slam(localize=True)
