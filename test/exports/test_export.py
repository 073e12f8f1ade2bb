import errno
import json
import os
import tracemalloc

import numpy as np
import pytest

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.export import check_writable
from elasticfusion_ros.io.exports.folder import write_results
from elasticfusion_ros.io.exports.ply import write_ply
from elasticfusion_ros.io.sources import read_trajectory

TRAJECTORY = Trajectory(np.array([1.5]), np.eye(4)[None])


def random_cloud(count):
    random = np.random.default_rng(count)
    floats = random.random((count, 8), np.float32)
    colours = random.integers(0, 256, (count, 3), np.uint8)
    return Cloud(floats[:, :3], floats[:, 3:6], colours, floats[:, 6], floats[:, 7])


@pytest.mark.parametrize("count", [0, 70_000])
def test_the_files_hold_what_was_given(tmp_path, count):
    cloud, folder = random_cloud(count), tmp_path / "new" / "out"
    write_results(folder, TRAJECTORY, cloud, {"frames": 1})
    assert sorted(os.listdir(folder)) == ["map.ply", "report.json", "trajectory.txt"]
    assert json.loads((folder / "report.json").read_text()) == {"frames": 1, "optional_files": {}}
    assert read_trajectory(folder / "trajectory.txt").stamps.tolist() == [1.5]

    header, body = (folder / "map.ply").read_bytes().split(b"end_header\n", 1)
    lines = header.decode().splitlines()
    assert lines[:3] == ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
    types = {"float": "<f4", "uchar": "u1"}
    rows = np.frombuffer(body, [(name, types[kind]) for _, kind, name in map(str.split, lines[3:])])
    assert " ".join(rows.dtype.names) == "x y z nx ny nz red green blue radius confidence"
    given = [cloud.positions, cloud.normals, cloud.colours, cloud.radii, cloud.confidences]
    assert np.array_equal(np.transpose([rows[n] for n in rows.dtype.names]), np.column_stack(given))


def test_a_map_is_written_without_a_copy_of_it(tmp_path):
    cloud = random_cloud(1_000_000)
    with (tmp_path / "map.ply").open("wb") as file:
        tracemalloc.start()
        write_ply(file, cloud)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < file.tell() / 4


def test_a_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch):
    write_results(tmp_path, TRAJECTORY, random_cloud(5), {"run": 1})
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    synced = []

    def fill_up_at_the_last_file(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up_at_the_last_file)
    with pytest.raises(OutputError, match="No space left"):
        write_results(tmp_path, TRAJECTORY, random_cloud(9), {"run": 2})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_checking_creates_nothing(tmp_path):
    check_writable(tmp_path / "new" / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["file", "file/out", "taken", "dangling"])
def test_unwritable_folders(tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "map.ply").mkdir(parents=True)
    (tmp_path / "dangling").symlink_to("unmounted")
    with pytest.raises(OutputError, match=r"choose another folder\.$"):
        check_writable(tmp_path / name)
