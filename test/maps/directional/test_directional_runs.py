"""The model `directional` through `Slam`."""

import errno
import json
import os
from dataclasses import replace
from itertools import islice

import numpy as np
import psutil
import pytest

from benchmarks.segments import judge_segments, roughness_mm, without_sampling
from elasticfusion_ros import Config, Slam, open_recording
from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.state import page_array
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.io.exports.ply import read_ply
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.saved_maps.container import pack
from elasticfusion_ros.maps.directional import inference
from elasticfusion_ros.maps.directional.store import NONE, SURFEL, Store
from elasticfusion_ros.simulation import Scene, Simulation, camera_pose, simulate, sphere
from elasticfusion_ros.simulation.interiors import bare_wall
from elasticfusion_ros.simulation.paints import BARE
from elasticfusion_ros.viewer.images import images_of


def run(frames=(), *, load=None, localize=False, threads=1, **settings):
    mapping = {"model": "directional", "active_window_s": 5}
    config = Config(mapping=mapping, directional=settings, compute={"threads": threads})
    slam = Slam(config, load=load, localize=localize)
    slam.trackings = [slam.process(frame) for frame in frames]
    return slam


def surfels_of(state):
    return np.concatenate([page.read() for page in state["pages"]]).view(SURFEL)


@pytest.fixture(scope="module")
def attic():
    return simulate("attic", width=320)


@pytest.fixture(scope="module")
def turn(attic):
    return [attic.frame(index) for index in range(0, len(attic), 2)]


@pytest.fixture(scope="module")
def mapped(turn):
    return run(turn)


def test_a_room_is_tracked_with_few_surfels_and_parted_by_direction(mapped, attic):
    report, found = mapped.report(), judge_segments(mapped, attic)
    assert report["tracked"] == report["frames"]
    assert evaluate(mapped.trajectory(), attic.ground_truth).ate_rmse_m < 0.02
    assert report["directional"]["median_tracked_surfels"] <= 1000
    assert found.worst_deg < 1 and found.rightly_labelled > 0.9 and found.planar > 0.8
    assert 6 <= report["directional"]["directions"] <= 20


def test_the_graph_and_the_clusters_are_kept_up_as_surfels_come_and_go(mapped):
    model = mapped.backend.model
    surfels = surfels_of(model.state())
    assert (np.bincount(surfels["label"], minlength=64) == model.clusters.counts).all()
    linked = surfels["neighbours"] != NONE
    assert linked.mean() > 0.9
    offsets = surfels["first_position"][surfels["neighbours"]] - surfels["first_position"][:, None]
    assert np.linalg.norm(offsets[linked], axis=1).max() < 0.22  # a closure has bent the map


def test_the_files_agree_on_segments_and_give_each_surfel_a_sigma(mapped, tmp_path):
    assert "directions.json" in mapped.export(tmp_path)
    cloud, listed = read_ply(tmp_path / "map.ply"), (tmp_path / "directions.json").read_text()
    directions = json.loads(listed)
    sizes = [each["surfels"] for each in directions]
    assert sizes == sorted(sizes, reverse=True) == np.bincount(cloud.segments).tolist()
    assert np.median(cloud.normals[cloud.segments == 0] @ directions[0]["direction"]) > 0.99
    assert directions[0]["concentration"] > 100
    assert cloud.sigmas.min() > 0 and np.median(cloud.sigmas) < 0.01


def test_the_viewer_draws_the_tracked_surfels_as_dots(mapped, turn):
    images = images_of(turn[-1], mapped.backend.last_prediction, 6.0)
    assert 0.05 < images[:120, 160:].any(axis=2).mean() < 0.9


def test_a_seed_repeats_at_any_thread_count(turn):
    clouds = [run(turn[:12], **given).cloud() for given in ({}, {"threads": 3}, {"seed": 1})]
    assert np.array_equal(clouds[0].positions, clouds[1].positions)
    assert np.array_equal(clouds[0].segments, clouds[1].segments)
    assert not np.array_equal(clouds[0].positions, clouds[2].positions)


def test_the_budget_is_kept_and_favours_new_surfels():
    store = Store()
    everyone = store.extend(5000)
    store.surfels["draws"][:4900] = inference.SETTLED_DRAWS
    chosen = inference.schedule(store, everyone[2000:], 400, np.random.default_rng(0))
    assert len(chosen) == 400 and set(everyone[4900:]) <= set(chosen)
    assert 0 < np.count_nonzero(chosen < 2000) < 40


def test_a_tighter_entropy_bound_takes_more_surfels(turn):
    loose, tight = (
        run(turn[:10], max_entropy_nats=bound).report()["directional"]["median_tracked_surfels"]
        for bound in (-20, -60)
    )
    assert (loose, tight) == (300, 1000)


def test_a_saved_map_comes_back_whole_and_localises(mapped, turn, tmp_path):
    mapped.save(tmp_path)
    slam = run(turn[60:80], load=tmp_path, localize=True)
    assert slam.directions() == mapped.directions()
    assert np.array_equal(slam.cloud().sigmas, mapped.cloud().sigmas)
    distance_m, angle_deg = separation(slam.trackings[-1].pose, mapped.trajectory().poses[79])
    assert distance_m < 0.03 and angle_deg < 1
    assert run(turn[60:80], load=tmp_path).report()["joined"]


@pytest.mark.parametrize(
    ("field", "value"), [("neighbours", 10**8), ("label", 64), ("position", np.nan)]
)
def test_a_state_that_kernels_could_not_read_safely_is_refused(mapped, field, value):
    state = mapped.backend.model.state()
    surfels = surfels_of(state)
    surfels[field][7] = value
    state["pages"] = page_array([Page(surfels)])
    with pytest.raises(InputError, match="surfels"):
        run().backend.model.restore(state, 0.0)


def test_a_large_map_keeps_to_its_budget_and_a_full_disk_costs_only_memory(
    mapped, turn, monkeypatch, caplog, tmp_path
):
    state = mapped.backend.model.state()
    room = surfels_of(state)
    rooms = [room.copy() for _ in range(20)]
    for index, each in enumerate(rooms):
        each["neighbours"][room["neighbours"] != NONE] += index * len(room)
        each["position"] += 50 * index
        for name in ("drawn_position", "observed", "first_position"):
            each[name] += 50 * index
    state["pages"] = page_array(map(Page, rooms))

    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    results = []
    for memory_mb, is_full in ((1e6, False), (4, False), (4, True)):
        mapping = {"model": "directional", "memory_mb": memory_mb}
        slam = Slam(Config(mapping=mapping, volume={"swap_folder": str(tmp_path)}))
        (model := slam.backend.model).restore(state, 0.0)
        if is_full:
            monkeypatch.setattr(os, "posix_fallocate", no_room)
        for frame in turn[:12]:
            slam.process(frame)
        slam.trajectory()
        if memory_mb == 4 and not is_full:
            files = [each for each in psutil.Process().memory_maps() if str(tmp_path) in each.path]
            assert 0 < sum(each.rss for each in files) < 4e6 < model.saved_bytes() / 5
        results.append(pack(model.state()))
    assert results[0] == results[1] == results[2]
    assert caplog.text.count("takes no more") == 1


def test_a_lost_camera_is_found_again(turn):
    slam = run(turn[:70] + [replace(frame, stamp=frame.stamp + 100) for frame in turn[2:14]])
    assert slam.report()["relocalisations"] == 1
    assert separation(slam.trackings[-1].pose, slam.trajectory().poses[13])[0] < 0.02


def test_a_noisy_wall_is_one_direction_and_flatter_than_its_averages():
    poses = np.array([camera_pose(-1.5, 0.005 * index, 1.4) for index in range(60)])
    ours, plain = run(), without_sampling(run())
    for frame, pose in zip(Simulation(bare_wall(), poses, width=320), poses, strict=True):
        ours.process(frame, pose)
        plain.process(frame, pose)
    assert roughness_mm(ours) < 0.6 * roughness_mm(plain)
    assert ours.directions()[0].surfels > 0.98 * ours.surfel_count


def test_the_clusters_of_a_ball_level_off():
    turns = np.linspace(0, 6 * np.pi, 240)
    poses = [camera_pose(-1.4 * np.cos(a), -1.4 * np.sin(a), 0, np.degrees(a), 0) for a in turns]
    slam, counts = run(), []
    ball = Simulation(Scene([sphere(0, 0, 0, 0.6, BARE)]), np.array(poses), width=160)
    for frame, pose in zip(ball, poses, strict=True):
        slam.process(frame, pose)
        counts.append(np.count_nonzero(slam.backend.model.clusters.counts))
    assert max(counts) < 32 and counts[-1] <= counts[120] + 4
    assert np.linalg.norm(slam.cloud().positions, axis=1) == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("colour", [True, False])
def test_a_bare_wall_and_a_covered_lens_do_no_harm(colour):
    wall = simulate("wall", width=160)
    frames = [wall.frame(index) for index in range(20)]
    frames[10] = replace(frames[10], depth=0 * frames[10].depth)
    slam = run(frames if colour else [replace(frame, colour=None) for frame in frames])
    assert slam.report()["tracked"] == 19 and slam.report()["degenerate"] == 18
    assert np.isfinite(slam.cloud().positions).all()


def test_real_images_are_tracked_and_repeat_wherever_they_lie_in_memory(data_folder):
    recording = open_recording(data_folder / "rgbd_dataset_freiburg1_rpy")
    slam = run(recording, threads=2)
    assert slam.report()["tracked"] == len(recording)
    assert evaluate(slam.trajectory(), recording.ground_truth).ate_rmse_m < 0.03
    again = run(islice(recording, 100)).trackings
    assert np.array_equal(again[-1].pose, slam.trackings[99].pose)


def test_lights_are_refused():
    with pytest.raises(ConfigError, match="dense surfels"):
        Slam(Config(mapping={"model": "directional"}, lights={"enabled": True}))
