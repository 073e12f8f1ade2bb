"""Whatever ends a run, what it has mapped is saved; and no run spoils another's files."""

import fcntl
import itertools
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from elasticfusion_ros import ElasticFusionError, Slam, open_recording
from elasticfusion_ros.core import progress
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.layout import Layout
from elasticfusion_ros.io.exports import folder as folder_module
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.results import Results

USUAL = {"trajectory.txt", "map.ply", "map.efmap", "report.json", "report.html"}
FEW = "--max-frames", 6
MESH = "--mesh", "--set", "volume.voxel_m=0.1"


def names(folder):
    return set(os.listdir(folder))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def before_call(monkeypatch, owner, method, call, action):
    original, calls = getattr(owner, method), itertools.count(1)

    def patched(*arguments, **named):
        if next(calls) == call:
            action()
        return original(*arguments, **named)

    monkeypatch.setattr(owner, method, patched)


def raising(error):
    def action():
        raise error

    return action


def assert_saved(out, frames):
    report = json.loads((out / "report.json").read_text())
    assert (report["frames"], report["interrupted"]) == (frames, True)
    assert len(read_trajectory(out / "trajectory.txt")) == frames
    assert names(out) == USUAL and Slam(load=out).surfel_count > 1000


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextmanager
def held_by_another(folder):
    """The system's lock belongs to an open file, so a second one stands for another process."""
    folder.mkdir(exist_ok=True)
    fcntl.flock(descriptor := os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        yield
    finally:
        os.close(descriptor)


def command(*arguments, **streams):
    return subprocess.run(
        [sys.executable, "-m", "elasticfusion_ros", *map(str, arguments)], **streams
    )


def test_a_closed_pipe_and_a_full_log_cost_nothing(recording, out):
    reading, closed = os.pipe()
    os.close(reading)
    with open("/dev/full", "w") as full, open(closed, "w") as pipe:
        assert command("run", recording, "-o", out, *FEW, stdout=full, stderr=pipe).returncode == 0
    assert names(out) == USUAL and len(read_trajectory(out / "trajectory.txt")) == 6


def test_a_result_that_is_in_no_file_must_be_printed():
    with open("/dev/full", "w") as full:
        ran = command("--version", stdout=full, stderr=subprocess.PIPE, text=True)
    assert ran.returncode == 2 and "No space left" in ran.stderr


def test_nohup_is_respected(elasticfusion, recording, out, monkeypatch):
    before_call(monkeypatch, Slam, "process", 3, lambda: signal.raise_signal(signal.SIGHUP))
    handler = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert elasticfusion("run", recording, "-o", out, *FEW).status == 0
    finally:
        signal.signal(signal.SIGHUP, handler)


@pytest.mark.parametrize("error", [InputError("Frame 6 is bad: mend it."), MemoryError()])
def test_an_error_saves_the_frames_before_it(elasticfusion, recording, out, monkeypatch, error):
    before_call(monkeypatch, Slam, "process", 6, raising(error))
    ran = elasticfusion("run", recording, "-o", out, "--mesh")
    assert ran.status == 2 and ran.err.splitlines()[-1].startswith("Error: ")
    assert "Stopped after 5 frames" in ran.err
    assert_saved(out, 5)


def test_so_does_a_fault_of_the_program(elasticfusion, recording, out, monkeypatch):
    before_call(monkeypatch, Slam, "process", 6, raising(ZeroDivisionError()))
    with pytest.raises(ZeroDivisionError):
        elasticfusion("run", recording, "-o", out)
    assert_saved(out, 5)


def test_a_half_updated_map_does_not_replace_a_whole_one(
    elasticfusion, recording, out, monkeypatch
):
    elasticfusion("run", recording, "-o", out, *FEW)
    earlier = contents(out)
    before_call(monkeypatch, Layout, "add_keyframe", 1, raising(ZeroDivisionError()))
    with pytest.raises(ZeroDivisionError):
        elasticfusion("run", recording, "-o", out, "--load", out)
    assert contents(out) == earlier


def test_results_that_cannot_be_made_leave_the_whole_map(
    elasticfusion, recording, out, monkeypatch
):
    before_call(monkeypatch, folder_module, "page_writers", 1, raising(MemoryError()))
    ran = elasticfusion("run", recording, "-o", out, *FEW)
    assert ran.status == 2 and "elasticfusion recover" in ran.err
    assert elasticfusion("recover", out).status == 0
    assert len(read_trajectory(out / "trajectory.txt")) == 6


@pytest.mark.parametrize(("spoilt", "status"), [(slice(4, 5), 0), (slice(4, None), 2)])
def test_far_poses_are_named_by_line(elasticfusion, recording, out, spoilt, status):
    lines = [line.split() for line in (recording / "groundtruth.txt").read_text().splitlines()]
    for line in lines[spoilt]:
        line[2] = "-4.1e6"
    (poses := recording / "poses").write_text("\n".join(map(" ".join, lines)))
    ran = elasticfusion("run", recording, "-o", out, *FEW, "--poses", poses)
    assert ran.status == status and f"line 5 of {poses}" in ran.err
    if not status:
        findings = json.loads((out / "report.json").read_text())["verdict"]["findings"]
        assert [each["cause"] for each in findings if "line 5" in each["message"]] == ["poses"]
        found, truth = map(read_trajectory, (out / "trajectory.txt", recording / "groundtruth.txt"))
        np.testing.assert_allclose(found.poses, truth.poses[:6], atol=0.01)


def test_no_room_is_found_at_the_start(elasticfusion, recording, out):
    for arguments in (("run", recording), ("demo",), ("augment", recording)):
        with files_limited_to(100_000):
            ran = elasticfusion(*arguments, "-o", out)
        assert (ran.status, ran.err.count("\n"), out.exists()) == (2, 1, False)
        assert "File too large" in ran.err


def test_a_filling_disk_ends_the_run_while_its_results_fit(
    elasticfusion, recording, out, monkeypatch
):
    full = shutil.disk_usage(recording)._replace(free=0)
    fill = lambda: monkeypatch.setattr(shutil, "disk_usage", lambda _: full)  # noqa: E731
    before_call(monkeypatch, Slam, "process", 2, fill)
    before_call(monkeypatch, Slam, "export", 1, monkeypatch.undo)  # the room is given back
    ran = elasticfusion("run", recording, "-o", out)
    assert ran.status == 2 and "free some space" in ran.err
    assert_saved(out, frames := len(read_trajectory(out / "trajectory.txt")))
    assert frames < 36


@pytest.mark.parametrize("model", ["surfels", "tsdf", "submaps", "directional"])
def test_the_room_that_is_held_takes_the_results(elasticfusion, recording, out, monkeypatch, model):
    held, allocate = {}, os.posix_fallocate

    def noting(descriptor, start, size):
        held[os.fstat(descriptor).st_ino] = size
        allocate(descriptor, start, size)

    before_call(monkeypatch, Slam, "__init__", 1, held.clear)
    before_call(monkeypatch, Slam, "export", 1, monkeypatch.undo)
    monkeypatch.setattr(os, "posix_fallocate", noting)
    options = "--model", model, "--set", "volume.voxel_m=0.04", "--max-frames", 20
    assert elasticfusion("run", recording, "-o", out, *options).status == 0
    assert 1 < sum(held.values()) / sum(map(len, contents(out).values())) < 2.5


def test_the_mesh_comes_last_with_progress_and_can_be_given_up(
    elasticfusion, recording, out, monkeypatch
):
    monkeypatch.setattr(progress, "_FIRST_S", 0)
    assert "Meshing 0/" in elasticfusion("run", recording, "-o", out, *FEW, *MESH).err
    before_call(monkeypatch, Results, "mesh", 1, lambda: signal.raise_signal(signal.SIGINT))
    assert elasticfusion("run", recording, "-o", out, *FEW, *MESH).status == 130
    assert names(out) == USUAL


@pytest.fixture
def slam(recording):
    slam = Slam()
    for frame in open_recording(recording, max_frames=3):
        slam.process(frame)
    return slam


def test_export_writes_the_map_before_the_mesh(slam, out, monkeypatch):
    before_call(monkeypatch, Results, "mesh", 1, raising(MemoryError()))
    with pytest.raises(MemoryError):
        slam.export(out, mesh=True)
    assert names(out) == USUAL


def test_a_run_holds_its_folder_to_the_end(elasticfusion, recording, out, monkeypatch):
    def intrude():
        with pytest.raises(BlockingIOError), held_by_another(out):
            pass

    before_call(monkeypatch, Slam, "process", 1, intrude)
    before_call(monkeypatch, Results, "mesh", 1, intrude)
    assert elasticfusion("run", recording, "-o", out, *FEW, *MESH).status == 0
    with held_by_another(out):
        pass


def test_a_folder_in_use_is_refused(elasticfusion, recording, out, slam, tmp_path):
    (link := tmp_path / "link").symlink_to(out)
    with held_by_another(out), held_by_another(tmp_path / ".a.avi.lock"):
        (out / "autosave.efmap").touch()
        for arguments in [
            ("run", recording, "-o", link),
            ("demo", "-o", out),
            ("recover", out),
            ("simulate", "room", "-o", out),
            ("augment", recording, "-o", out),
            ("augment", recording, "-o", tmp_path / "a.avi"),
        ]:
            ran = elasticfusion(*arguments)
            assert ran.status == 2 and "Another run is writing" in ran.err
        for write in (slam.export, slam.save):
            with pytest.raises(ElasticFusionError, match="Another run is writing"):
                write(out)
        slam.save(out / "mine.efmap")
    assert names(out) == {"autosave.efmap", "mine.efmap"}


@pytest.mark.parametrize("option", ["--load", "--config", "--poses", "--calibration", "--output"])
def test_a_second_path_is_refused(elasticfusion, recording, out, option):
    ran = elasticfusion("run", recording, "-o", out, option, "a", f"{option}=b")
    assert ran.status == 2 and f"{option} is given" in ran.err


def test_so_is_a_second_map_for_the_nodes(elasticfusion):
    ran = elasticfusion("launch", "localization", "map:=a", "map:=b")
    assert ran.status == 2 and "map:= is given twice" in ran.err


def test_a_second_value_is_named(elasticfusion):
    sets = "--set", "grid.range_m=2", "--set", "grid.range_m=3"
    ran = elasticfusion("config", "--preset", "default", "--preset", "fine", *sets)
    assert (ran.status, ran.err) == (
        0,
        "Warning: --preset is given 2 times: only the last is used.\n",
    )


def test_only_unchanged_files_of_an_earlier_run_are_deleted(elasticfusion, recording, out):
    elasticfusion("run", recording, "-o", out, "--model", "directional", "--max-frames", 20)
    assert names(out) == USUAL | {"directions.json"}
    elasticfusion("run", recording, "-o", out, *FEW, *MESH, "--grid", "--lights")
    assert names(out) == USUAL | {"grid.yaml", "grid.pgm", "mesh.ply", "lights.json"}
    (out / "grid.pgm").write_text("with a wall drawn in")
    shutil.copy(out / "map.ply", out / "map_2.ply")
    for _ in range(2):
        ran = elasticfusion("run", recording, "-o", out, *FEW)
        assert names(out) == USUAL | {"grid.yaml", "grid.pgm", "map_2.ply"}
        assert "also holds grid.pgm, grid.yaml, map_2.ply" in ran.err


def test_files_that_an_older_release_seems_to_have_written_are_moved(slam, out):
    slam.export(out, grid=True)
    report = json.loads((out / "report.json").read_text())
    del report["optional_files"]
    (out / "report.json").write_text(json.dumps(report))
    (out / "map_2024.ply").touch()
    slam.export(out)
    assert names(out) == USUAL | {"earlier_1", "map_2024.ply"}
    assert names(out / "earlier_1") == {"grid.yaml", "grid.pgm"}


def test_a_second_export_keeps_the_first_until_the_map_changes(slam, recording, out):
    slam.export(out, grid=True)
    slam.export(out)
    assert names(out) == USUAL | {"grid.yaml", "grid.pgm"}
    slam.process(next(iter(open_recording(recording, start=3))))
    slam.export(out)
    assert names(out) == USUAL
