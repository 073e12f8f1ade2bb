"""Both volumetric models through `Slam` and the command line."""

import errno
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros import open_recording
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.core.geometry.transforms import from_twist, separation, transform_points
from elasticfusion_ros.core.paging import PageFile
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.saved_maps import pack, read_map
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.preparation import prepare

MODELS = ["tsdf", "submaps"]


def ate_m(slam, room):
    return evaluate(slam.trajectory(), room.ground_truth).ate_rmse_m


def surface_error_m(slam, room, points):
    first = slam.trajectory()
    index = round(first.stamps[0] * 30)
    world_from_map = room.ground_truth.poses[index] @ np.linalg.inv(first.poses[0])
    return room.scene.distance(transform_points(world_from_map, points[::20].astype(float))).mean()


@pytest.fixture(scope="module")
def mapped(new_slam, turn, tmp_path_factory):
    slams = {model: new_slam(model, turn) for model in MODELS}
    for slam in slams.values():
        slam.file = tmp_path_factory.mktemp("map") / "map.efmap"
        slam.save(slam.file)
    return slams


@pytest.mark.parametrize("model", MODELS)
def test_a_turn_round_the_room_is_tracked_and_meshed(mapped, room, model):
    slam = mapped[model]
    report = slam.report()
    assert (report["model"], report["tracked"]) == (model, report["frames"])
    assert ate_m(slam, room) < 0.02
    assert surface_error_m(slam, room, slam.mesh().vertices) < 0.02
    assert surface_error_m(slam, room, slam.cloud().positions) < 0.02
    assert report["surfels"] == len(slam.cloud())
    loops, volume = report["local_loops"] + report["global_loops"], report["volume"]
    if model == "tsdf":
        assert (volume["volumes"], loops) == (1, 0)
    else:
        assert 4 <= volume["volumes"] <= volume["links"] <= 30
        assert loops >= 1


def test_a_new_submap_is_linked_only_by_stable_tracking(new_slam, turn, monkeypatch):
    assert new_slam("submaps", turn[:35]).report()["volume"]["links"] >= 1
    monkeypatch.setattr("elasticfusion_ros.maps.submaps.tracks.is_good", lambda _: False)
    volume = new_slam("submaps", turn[:35]).report()["volume"]
    assert (volume["volumes"], volume["links"]) == (2, 0)


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_map_localises_and_keeps_its_kind_and_voxels(mapped, new_slam, turn, model):
    first, frames = mapped[model], turn[50:70]
    slam = new_slam("surfels", frames, load=first.file, localize=True, volume={"voxel_m": 0.1})
    assert slam.report()["model"] == model
    assert np.array_equal(slam.cloud().positions, first.cloud().positions)
    distance_m, angle_deg = separation(slam.trackings[-1].pose, first.trajectory().poses[69])
    assert distance_m < 0.03 and angle_deg < 1


def test_a_second_lap_in_a_loaded_map_uses_its_submaps(mapped, new_slam, turn, room):
    slam = new_slam("submaps", turn[20:90], load=mapped["submaps"].file)
    report = slam.report()
    assert report["joined"] and ate_m(slam, room) < 0.02
    # The volume of the first frame, which came before the place was recognised, is gone again.
    assert len(slam.backend.model.volumes) == mapped["submaps"].report()["volume"]["volumes"]


@pytest.mark.parametrize("model", MODELS)
def test_a_run_that_starts_elsewhere_joins_a_loaded_map(new_slam, turn, room, tmp_path, model):
    first = new_slam(model, turn[45:65])
    first.save(tmp_path)
    slam = new_slam(model, turn[15:65], load=tmp_path)
    assert [each["kind"] for each in slam.report()["closures"]].count("join") == 1
    assert slam.report()["joined"]
    assert surface_error_m(first, room, slam.mesh().vertices) < 0.025


@pytest.mark.parametrize("model", MODELS)
def test_a_lost_camera_is_found_again(new_slam, turn, room, model):
    again = [replace(frame, stamp=frame.stamp + 100) for frame in turn[2:14]]
    slam = new_slam(model, turn[:45] + again)
    assert slam.report()["relocalisations"] == 1
    assert separation(slam.trackings[-1].pose, slam.trajectory().poses[13])[0] < 0.02


def test_ferns_close_a_loop_that_has_drifted_out_of_reach(new_slam, turn, room, correct):
    slam = new_slam("submaps", turn[:60])
    shift = from_twist(np.array([0.7, -0.6, 0, 0, 0, 0.1]))
    backend = slam.backend
    since = int(backend.atlas.path.ownership.at(backend.model.volumes[-2].born_s))
    correct(slam, shift, since=since)
    assert ate_m(slam, room) > 0.2
    onwards = [replace(f, stamp=f.stamp + 12.1, colour_stamp=None) for f in turn[:25]]
    for frame in turn[60:] + onwards:  # a large loop waits until views agree over some way
        slam.process(frame)
    large = [each for each in slam.report()["closures"] if each["correction_m"] > 0.3]
    assert [(each["kind"], each["retracted"]) for each in large] == [("global", False)]
    assert ate_m(slam, room) < 0.02


def test_swapping_changes_nothing_but_the_memory(mapped, new_slam, turn, tmp_path):
    # A budget that three submaps fit in: with less, they are made smaller.
    budget = {"memory_mb": 10, "swap_folder": str(tmp_path)}
    slam, unbounded = new_slam("submaps", volume=budget, threads=3), mapped["submaps"]
    for frame in turn:
        slam.process(frame)
        assert slam.backend.model.nbytes <= 10e6
    volume = slam.report()["volume"]
    assert volume["swapped_out"] > volume["swapped_in"] > 0 and volume["halt"] is None
    assert not list(tmp_path.iterdir())
    assert np.array_equal(slam.trajectory().poses, unbounded.trajectory().poses)
    assert np.array_equal(slam.mesh().vertices, unbounded.mesh().vertices)
    slam.save(tmp_path)
    loaded = new_slam("submaps", load=tmp_path, volume=budget)
    assert loaded.backend.model.nbytes <= 10e6
    assert np.array_equal(loaded.cloud().positions, unbounded.cloud().positions)


def test_a_tsdf_pages_what_is_out_of_view_and_goes_on_growing(mapped, new_slam, turn):
    slam, unpaged = new_slam("tsdf", turn, memory_mb=0.1), mapped["tsdf"]
    report, whole = slam.report(), unpaged.report()
    assert report["paging"]["read"] > 0 == whole["paging"]["written"]
    assert report["volume"]["halt"] is None
    assert np.array_equal(slam.trajectory().poses, unpaged.trajectory().poses)
    assert np.array_equal(slam.cloud().normals, unpaged.cloud().normals)
    assert pack(slam.backend.model.state()) == pack(unpaged.backend.model.state())


@pytest.mark.parametrize("how", ["foreseen", "while writing"])
def test_a_full_swap_disk_stops_growth_and_loses_nothing(
    new_slam, turn, tmp_path, monkeypatch, how
):
    slam = new_slam("submaps", volume={"memory_mb": 5, "swap_folder": str(tmp_path)})
    with monkeypatch.context() as patch:
        if how == "foreseen":
            usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
            patch.setattr(shutil, "disk_usage", lambda _: usage)
        else:

            def full(*_):
                raise OSError(errno.ENOSPC, "No space left on device")

            patch.setattr(PageFile, "write", full)
        for frame in turn[:55]:
            slam.process(frame)
    report = slam.report()
    assert str(tmp_path) in report["volume"]["halt"]
    assert report["volume"]["memory_mb"] <= 5 and report["tracked"] == 55
    slam.export(tmp_path)
    assert new_slam("submaps", load=tmp_path).surfel_count == report["surfels"] > 10_000


def test_given_poses_are_kept_and_revisits_add_no_submaps(new_slam, turn, room):
    slam, poses, counts = new_slam("submaps"), room.ground_truth.poses[::6], []
    for lap in range(2):
        for frame, pose in zip(turn[::2], poses, strict=True):
            found = slam.process(replace(frame, stamp=frame.stamp + 20 * lap), pose)
            assert found.pose == pytest.approx(pose, abs=1e-9)
        counts.append(slam.report()["volume"]["volumes"])
    assert counts[0] == counts[1] > 3
    assert room.scene.distance(slam.cloud().positions[::20].astype(float)).mean() < 0.01


@pytest.mark.parametrize("model", MODELS)
def test_it_works_in_the_dark(new_slam, turn, room, model):
    slam = new_slam(model, [replace(frame, colour=None) for frame in turn[:40]])
    assert slam.report()["tracked"] == 40 and ate_m(slam, room) < 0.02


def test_real_images_are_tracked_as_well_as_by_surfels(new_slam, data_folder):
    recording = open_recording(data_folder / "rgbd_dataset_freiburg1_rpy", max_frames=40, every=2)
    frames, small = (
        list(recording),
        {"volume": {"voxel_m": 0.02}, "input": {"working_width_px": 160}},
    )
    slam, surfels = (new_slam(model, frames, **small) for model in ("submaps", "surfels"))
    assert slam.report()["tracked"] == 40
    assert ate_m(slam, recording) < min(1.25 * ate_m(surfels, recording), 0.05)


@pytest.mark.parametrize("model", ["surfels", "tsdf"])
def test_the_mask_shows_a_passer_by_and_nothing_else(new_slam, model):
    visited = simulate("passer-by", width=320)
    slam = new_slam(model, input={"working_width_px": 160})
    assert slam.moving_mask() is None
    exact = [simulate(name, width=320, sensor=Sensor.ideal()) for name in ("passer-by", "room")]
    masked = found = measured = 0
    for index in range(20, 92, 2):
        slam.process(frame := visited.frame(index))
        if index == 40:
            assert not slam.moving_mask().any()
        if index >= 76:
            pose = visited.ground_truth.poses[index]
            full, empty = (each.render(pose, index / 30).depth for each in exact)
            mask, person = slam.moving_mask(), full < empty
            has_surface = prepare(frame, slam.config.input).depth.repeat(2, 0).repeat(2, 1) > 0
            masked, found = masked + mask.sum(), found + (mask & person).sum()
            measured += (person & has_surface).sum()
    assert found > 0.97 * masked
    assert found > 0.85 * measured


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"lights": {"enabled": True}}, "lights.enabled"),
        ({"volume": {"swap_folder": "/no/such/folder"}}, "volume.swap_folder"),
    ],
)
def test_what_a_model_cannot_serve_is_refused_before_the_run(new_slam, settings, named):
    with pytest.raises(ConfigError, match=named):
        new_slam("submaps", **settings)


def test_a_map_of_another_kind_than_was_asked_for_is_refused(mapped, new_slam):
    with pytest.raises(InputError, match="of the kind 'tsdf'"):
        new_slam("submaps", load=mapped["tsdf"].file)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.mark.parametrize("model", ["surfels", *MODELS])
def test_the_command_writes_a_mesh(tmp_path, model):
    small = "--set", "volume.voxel_m=0.04", "--set", "input.working_width_px=160"
    assert (
        command("demo", "-o", tmp_path, "--max-frames", 3, "--model", model, "--mesh", *small) == 0
    )
    assert json.loads((tmp_path / "report.json").read_text())["model"] == model
    assert read_map(tmp_path).description["model"] == model
    header, body = (tmp_path / "mesh.ply").read_bytes().split(b"end_header\n")
    vertices, faces = (int(line.split()[2]) for line in header.split(b"\n") if b"element" in line)
    table = np.frombuffer(body, "u1, 3<i4", offset=15 * vertices)
    assert len(table) == faces > vertices > 1000
    assert (table["f0"] == 3).all() and table["f1"].max() == vertices - 1


@pytest.mark.parametrize("options", [("tsdf", "--backend", "opengl"), ("voxels",)])
def test_the_command_refuses_with_one_message(tmp_path, capsys, options):
    assert command("demo", "-o", tmp_path / "out", "--model", *options) == 2
    assert "'surfels'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_surfels_import_nothing_of_the_volumes():
    code = "import sys, elasticfusion_ros.slam; print([*sys.modules])"
    imported = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "maps.registry" in imported
    assert not any(name in imported for name in ("maps.tsdf", "maps.submaps", "skimage"))
