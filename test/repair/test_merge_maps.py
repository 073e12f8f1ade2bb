from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from elasticfusion_ros import ElasticFusionError, Slam, export_map, merge_maps, refine_map
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.saved_maps import read_map
from elasticfusion_ros.io.saved_maps.joining import joined
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.results import Results
from elasticfusion_ros.simulation import simulate

opened = partial(Slam, None, localize=True)


def path_of(place):
    return Results(opened(load=place).backend, earlier_sessions=True).trajectory()


def assert_true_to(room, folder, frames, limit_m=0.015):
    """The poses and the surface. The first pose gives the frame."""
    path = path_of(folder)
    assert len(path) == frames and evaluate(path, room.ground_truth).ate_rmse_m < limit_m
    world_from_map = room.ground_truth.poses[0] @ inverse(path.poses[0])
    points = transform_points(world_from_map, opened(load=folder).cloud().positions[::20])
    assert np.percentile(abs(room.scene.distance(points)), 90) < 3 * limit_m


def test_two_cameras_make_one_map_in_the_first_frame(whole, halves, room):
    folder, report = whole
    assert (report["maps"], report["frames"], report["verdict"]["grade"]) == (1, 100, "good")
    assert [each["is_joined"] for each in report["repair"]["inputs"]] == [True, True]
    assert len(np.loadtxt(folder / "trajectory.txt")) == 100
    assert_true_to(room, folder, 100)
    assert_allclose(path_of(folder).poses[0], path_of(halves[0]).poses[0], atol=1e-6)
    assert report["surfels"] == sum(opened(load=each).surfel_count for each in halves)


def test_the_result_serves_as_any_map(whole, filmed, room, tmp_path):
    folder, seen = whole[0], filmed(60, 210)[-8:]  # which only the second half saw
    map_from_world = path_of(folder).poses[0] @ inverse(room.ground_truth.poses[0])
    for localize in (True, False):
        slam = Slam(load=folder, localize=localize)
        *_, last = map(slam.process, seen)
        assert_allclose(last.pose, map_from_world @ room.ground_truth.poses[207], atol=0.04)
    assert export_map(folder, tmp_path / "cloud.pcd")[0].stat().st_size > 1e5
    assert refine_map(folder, tmp_path / "better")["maps"] == 1
    assert_true_to(room, tmp_path / "better", 100)


@pytest.mark.parametrize(
    "models", [("tsdf", "tsdf"), ("submaps", "submaps"), ("surfels", "directional")], ids="+".join
)
def test_the_first_model_takes_every_surface(saved, room, tmp_path, models):
    maps = saved(0, 90, models[0]), saved(90, 180, models[1])
    report = merge_maps(maps, tmp_path)
    assert (report["maps"], report["model"]) == (1, models[0])
    assert report["surfels"] > 1.3 * opened(load=maps[0]).surfel_count
    assert_true_to(room, tmp_path, 60, 0.025)


def test_other_places_stay_apart_and_say_so(saved, checkout, tmp_path):
    old = checkout / "test/saved_maps/version_1.efmap"
    maps = saved(0, 150), saved(0, 60, scene="corridor"), old
    report = merge_maps(maps, tmp_path)
    assert [each["is_joined"] for each in report["repair"]["inputs"]] == [True, False, True]
    assert f"{maps[0]} with {old}; {maps[1]}" in report["repair"]["message"]
    assert len(read_trajectory(tmp_path / "trajectory_2.txt")) == 20
    (finding,) = (each for each in report["verdict"]["findings"] if each["cause"] == "unmerged")
    assert "break in tracking" not in finding["message"]


def test_halves_join_where_they_were_cut_and_not_in_their_twin_rooms(saved, tmp_path):
    merge_maps([saved(0, 465, scene="twins"), saved(465, 930, scene="twins")], tmp_path)
    path, truth = read_trajectory(tmp_path / "trajectory.txt"), simulate("twins").ground_truth
    assert len(path) == 310 and evaluate(path, truth).ate_rmse_m < 0.1


def test_a_first_map_that_is_not_level_is_not_bent_by_the_second(saved, room, filmed, tmp_path):
    slam, tilt = Slam(), from_twist(np.array([0, 0, 0.4, 0.12, 0, 0]))
    for index, frame in enumerate(filmed(0, 150)):
        slam.process(frame, pose=tilt @ room.ground_truth.poses[3 * index])
    slam.save(tmp_path / "tilted.efmap")
    second = Slam(load=saved(60, 210, width=200))
    graph = second.backend.atlas.graph
    graph.priors = np.zeros(len(graph.poses), graph.priors.dtype)
    graph.priors["keyframe"], graph.priors["up"] = range(len(graph.poses)), graph.poses[:, 2, :3]
    graph.priors["up_weight"] = 40
    second.save(tmp_path / "level.efmap")
    merge_maps([tmp_path / "tilted.efmap", tmp_path / "level.efmap"], tmp_path / "out")
    assert_allclose(
        path_of(tmp_path / "out").poses[-1], tilt @ room.ground_truth.poses[207], atol=0.03
    )


def test_a_late_clock_leaves_each_surfel_with_its_keyframe(halves):
    def owners(saved):
        starts_s, keyframes = (saved.arrays["path/stretches"][n] for n in ("start_s", "keyframe"))
        born_s = saved.arrays["model/surfels"]["born_s"].ravel()
        return keyframes[np.searchsorted(np.float32(starts_s[1:]), born_s, side="right")]

    first, second = map(read_map, halves)
    first = replace(first, arrays={**first.arrays, "clock_s": np.array(30_000.0)})
    expected = np.append(owners(first), owners(second) + len(first.arrays["graph/poses"]))
    assert np.array_equal(owners(joined(first, second, 11.0)), expected)


def test_bad_requests_are_refused_before_any_work(halves, whole, tmp_path):
    for maps, output, words in (
        (halves[0], tmp_path, "two maps or more"),
        ([halves[0], halves[0]], tmp_path, "given twice"),
        ([halves[0], tmp_path / "none"], tmp_path / "out", "Cannot read the map"),
        ([halves[0], whole[0]], whole[0], "would replace"),
    ):
        with pytest.raises(ElasticFusionError, match=words):
            merge_maps(maps, output)
    assert not list(tmp_path.iterdir())
