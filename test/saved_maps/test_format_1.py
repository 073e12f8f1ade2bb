"""Maps of format 1 open whole, go on and localise."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros import Slam
from elasticfusion_ros.core.state import part
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.nearness import NEAR_M
from elasticfusion_ros.io.saved_maps import SavedMap, read_map, write_map
from elasticfusion_ros.results import Results
from elasticfusion_ros.simulation import simulate

VERSION_1 = Path(__file__).with_name("version_1.efmap")
EXPECTED = json.loads(VERSION_1.with_suffix(".json").read_text())
SECOND_RUN_S = 0.9


def arrays_of(file):
    with np.load(file) as archive:
        return dict(archive)


def changed(folder, change, file=VERSION_1):
    """A file of format 1 with some of its arrays changed."""
    arrays = arrays_of(file)
    description = json.loads(arrays.pop("description").tobytes())
    change(arrays)
    write_map(folder, SavedMap(description, arrays))
    return folder


def all_frames(slam):
    atlas = slam.backend.atlas
    return atlas.path.placed(atlas.graph.poses, earlier_sessions=True)


def without_keyframes(arrays):
    """As a map that was made with given poses."""
    arrays |= {name: arrays[name][:0] for name in arrays if name.startswith("loops/")}


def last_pose(slam):
    room = simulate("room", width=EXPECTED["width"])
    return [slam.process(room.frame(index)) for index in range(8)][-1].pose


@pytest.mark.parametrize("ending", ["", "_tsdf", "_submaps", "_directional"])
def test_each_model_is_saved_again_whole(tmp_path, ending, unpaged, is_kept):
    file = VERSION_1.with_stem(f"version_1{ending}")
    Slam(load=file).save(tmp_path)
    old, new = arrays_of(file), arrays_of(tmp_path / "map.efmap") | unpaged(tmp_path)
    assert json.loads(new["description"].tobytes())["version"] == 2
    for was, now in (("model", "model"), ("lights", "lights"), ("glimpses", "scans")):
        for name, array in part(old, f"mapper/{was}").items():
            assert name == "anchors" or is_kept(array, new[f"{now}/{name}"]), name

    slam = Slam(load=tmp_path)
    frames = all_frames(slam)
    assert_array_equal(frames.stamps, old["mapper/path/stamps"])
    assert_allclose(frames.poses, old["mapper/path/poses"], atol=1e-9)
    assert (frames.keyframes >= 0).all() and slam.report()["maps"] == 1
    assert slam.surfel_count == len(slam.backend.model) > 0
    assert all(keyframe.depth_m.any() for keyframe in slam.backend.atlas.keyframes)


def test_the_old_keyframes_are_kept_and_lie_near_in_the_graph():
    old, slam = arrays_of(VERSION_1), Slam(load=VERSION_1)
    new = read_map(VERSION_1).arrays
    features = sum(len(each.features.descriptors) for each in slam.backend.atlas.keyframes)
    assert features == EXPECTED["lengths"]["loops/places/descriptors"]
    assert_array_equal(new["graph/poses"], old["loops/places/poses"])
    assert slam.backend.atlas.graph.slack_m(0).max() < NEAR_M
    assert slam.surfel_count == EXPECTED["surfels"]


@pytest.mark.parametrize("localize", [True, False])
@pytest.mark.parametrize("change", [len, without_keyframes], ids=["tracked", "given poses"])
def test_a_camera_finds_its_place(tmp_path, change, localize):
    slam = Slam(load=changed(tmp_path, change), localize=localize)
    assert_allclose(last_pose(slam), EXPECTED["pose_7"], atol=0.03)
    assert slam.report()["joined"] is True and slam.report()["maps"] == 1


@pytest.mark.parametrize("islands", [[0, 0], [0, 1]])
def test_each_island_becomes_a_map_in_its_own_frame(tmp_path, islands):
    def split(arrays):
        arrays["mapper/run_starts_s"] = np.array([0, SECOND_RUN_S])
        arrays["mapper/run_islands"] = np.array(islands)

    slam, whole = Slam(load=changed(tmp_path, split)), Slam(load=VERSION_1).cloud()
    maps = np.unique(slam.backend.atlas.graph.maps)
    assert len(maps) == len(set(islands))
    island_of_point = np.take(islands, whole.born_s >= np.float32(SECOND_RUN_S))
    for island, each in enumerate(maps):
        positions = Results(slam.backend, each).cloud().positions
        assert len(positions) > 100
        assert_allclose(positions, whole.positions[island_of_point == island], atol=1e-4)
    assert_allclose(all_frames(slam).poses, arrays_of(VERSION_1)["mapper/path/poses"], atol=1e-9)


def test_a_tie_becomes_an_edge_that_moves_nothing(tmp_path):
    def tie(arrays):
        arrays["loops/ties"][:, :, 3] = 1.01, 0.01

    new = read_map(changed(tmp_path, tie)).arrays
    (edge,) = new["graph/edges"][new["graph/edges"]["kind"] == EdgeKind.TRACKING]
    assert (edge["first"], edge["second"]) == (0, 3)
    poses = new["graph/poses"]
    assert_allclose(poses[0] @ edge["first_from_second"], poses[3], atol=1e-6)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda arrays: arrays.pop("loops/ties"),
        lambda arrays: arrays.pop("mapper/glimpses/cameras"),
        lambda arrays: arrays.pop("mapper/model/voxel_m"),
        lambda arrays: arrays["mapper/path/stretches"].fill(10**6),
        lambda arrays: arrays["mapper/path/poses"].fill(0),
        lambda arrays: arrays["mapper/path/clocks_s"].fill(np.nan),
        lambda arrays: arrays["mapper/glimpses/poses"].fill(1e300),
        lambda arrays: arrays["mapper/run_islands"].fill(7),
        lambda arrays: arrays["mapper/clock_s"].fill(-1),
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(tmp_path, spoil):
    with pytest.raises(InputError, match=r"Cannot open .* the array"):
        Slam(load=changed(tmp_path, spoil, VERSION_1.with_stem("version_1_tsdf")))
