"""The field of a `Slam`, of saved maps, and in files that other programs read."""

from pathlib import Path

import numpy as np
import pytest

from elasticfusion_ros import ElasticFusionError, Slam, export_map
from elasticfusion_ros.core.distances import DistanceGrid
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.io.exports.distance_files import write_bt
from elasticfusion_ros.simulation import SCENES

FIXTURES = [
    Path(__file__).parents[1] / "saved_maps" / f"version_{name}.efmap"
    for name in ("1", "1_tsdf", "2_submaps", "2_directional")
]


def mapped(clip):
    slam = Slam()
    for frame, pose in zip(clip.frames[::6], clip.poses[::6], strict=False):
        slam.process(frame, pose)
    return slam


def centres(file):
    """Of every voxel, in the order of `ravel`."""
    indices = np.indices(file["distances_m"].shape).reshape(3, -1).T
    return file["origin_m"] + (indices + 0.5) * file["voxel_m"]


@pytest.fixture(scope="module")
def saved(clip, tmp_path_factory):
    mapped(clip).save(file := tmp_path_factory.mktemp("distances") / "map.efmap")
    export_map(file, file.with_name("room.npz"))
    return file


def test_the_export_is_true_and_is_what_slam_gives(saved, clip):
    file = dict(np.load(saved.with_name("room.npz")))
    assert set(file) == {"distances_m", "voxel_m", "origin_m"} and file["voxel_m"] == 0.05
    points, distances_m = centres(file)[::11], file["distances_m"].ravel()[::11]
    errors_m = distances_m - SCENES["room"].scene().signed_distance(points)
    assert np.nanmedian(np.abs(errors_m)) < 0.02
    localising = Slam(load=saved, localize=True)
    localising.process(clip.frames[0])
    for slam in (mapped(clip), localising):
        np.testing.assert_allclose(slam.distances(points).distances_m, distances_m, atol=1e-4)


def test_it_waits_to_be_asked_and_then_follows_the_graph(clip, correct):
    slam = mapped(clip)
    assert slam.backend._field is None
    points = np.random.default_rng(0).uniform((-2, 0, 0), (2, 2, 2), (2000, 3))
    before_m = slam.distances(points).distances_m
    correct(slam, move := from_twist(np.array([0.5, -0.3, 0, 0, 0, 0.4])))
    changes_m = slam.distances(transform_points(move, points)).distances_m - before_m
    assert np.isfinite(changes_m).sum() > 0.9 * np.isfinite(before_m).sum() > 300
    assert np.nanmean(np.abs(changes_m)) < 0.01


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda each: each.stem)
def test_maps_of_earlier_releases_have_a_field(fixture):
    slam = Slam(load=fixture)
    cloud = slam.cloud()
    distances_m = slam.distances(cloud.positions + 0.1 * cloud.normals).distances_m
    assert np.isfinite(distances_m).mean() > 0.5
    assert np.nanmedian(distances_m) == pytest.approx(0.1, abs=0.03)


def test_crop_and_resolution(saved, tmp_path):
    export_map(saved, tmp_path / "part", "esdf", crop=[0, 0.5, 0.5, 1, 1.5, 1], resolution_m=0.1)
    file = np.load(tmp_path / "part")
    assert file["distances_m"].shape == (10, 10, 5)
    np.testing.assert_allclose(file["origin_m"], (0, 0.5, 0.5))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.bt", {"crop": [50, 50, 50, 60, 60, 60]}, "The field would be empty"),
        ("a.npz", {"resolution_m": 0.001}, "distances.voxel_m"),
        ("a.npz", {"format": "bt"}, "is named as esdf"),
    ],
)
def test_a_bad_export_writes_nothing(saved, tmp_path, name, options, cause):
    with pytest.raises(ElasticFusionError, match=cause):
        export_map(saved, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_octomap_reads_the_same_voxels_and_writes_the_same_tree(saved, tmp_path):
    octomap = pytest.importorskip("pyoctomap")
    (ours,) = export_map(saved, tmp_path / "room.bt")
    tree, file = octomap.OcTree(1.0), dict(np.load(saved.with_name("room.npz")))
    assert tree.readBinary(str(ours)) and tree.getResolution() == 0.05
    distances_m = file["distances_m"].ravel()[::13]
    expected = np.select([distances_m > 0, distances_m < 0], [0, 1], -1)
    np.testing.assert_array_equal(tree.getLabels(centres(file)[::13].copy()), expected)
    assert tree.writeBinary(str(theirs := tmp_path / "again.bt"))  # which prunes first
    assert ours.read_bytes().partition(b"\nid ")[2] == theirs.read_bytes().partition(b"\nid ")[2]


def test_an_octomap_has_an_edge(tmp_path):
    grid = DistanceGrid(np.ones((2, 2, 2), np.float32), 0.05, np.array([1638.35, 0, 0]))
    with (tmp_path / "a.bt").open("wb") as file, pytest.raises(ElasticFusionError, match="1638"):
        write_bt(file, grid)
