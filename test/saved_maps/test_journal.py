"""What a session leaves when it is not closed, and what comes back from it."""

import errno
import json
import os
import shutil
from dataclasses import replace

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.state import page_array
from elasticfusion_ros.io.saved_maps import Journal, increments, read_map, set_aside
from elasticfusion_ros.io.saved_maps.container import pack
from elasticfusion_ros.maps.registry import MODELS
from elasticfusion_ros.simulation import simulate

EVERY = 3


@pytest.fixture(scope="module")
def walk():
    """Ten seconds, with true poses."""
    room = simulate("room", width=128)
    return [(room.frame(i), room.ground_truth.poses[i]) for i in range(0, 300, EVERY)]


def session(folder, walk, model="surfels"):
    slam = Slam(Config(mapping={"model": model}, volume={"voxel_m": 0.04}))
    return slam, go_on(slam, Journal(folder, slam.backend), walk)


def go_on(slam, journal, walk):
    for frame, pose in walk:
        slam.process(frame, pose)
        slam.pipeline.at_rest()
        journal.keep()
        journal.wait()
    return journal


@pytest.fixture(scope="module")
def crashed(walk, tmp_path_factory):
    folder = tmp_path_factory.mktemp("crashed")
    return folder, session(folder, walk)[0]


@pytest.fixture
def left(crashed, tmp_path):
    return shutil.copytree(crashed[0], tmp_path / "out")


def keyframes(slam):
    return slam.backend.atlas.keyframes


def assert_holds_all_but_the_last_seconds(found, live):
    old = [k for k in keyframes(live) if k.clock_s < live.backend.atlas.clock_s - 2.5]
    assert len(keyframes(found)) >= len(old) > 5
    for saved, made in zip(keyframes(found), old, strict=False):
        assert_array_equal(saved.depth_m, made.depth_m)


@pytest.mark.parametrize("model", MODELS)
def test_keyframes_poses_surface_and_grid_come_back(tmp_path, walk, model):
    live, journal = session(tmp_path, walk[:75], model)
    was = live.cloud()
    go_on(live, journal, walk[75:])
    found, autosaved = Slam(load=tmp_path), read_map(tmp_path)
    assert autosaved.unfused > 3
    assert_holds_all_but_the_last_seconds(found, live)
    atlas = found.backend.atlas
    frames = atlas.path.placed(atlas.graph.poses, earlier_sessions=True)
    assert len(frames.poses) > 0.7 * len(walk)
    assert_allclose(frames.poses, [pose for _, pose in walk[: len(frames.poses)]], atol=1e-6)

    reach_m = 0.3 if model == "directional" else 0.06  # its surfels are sparse
    covered = KDTree(found.cloud().positions).query(was.positions)[0] < reach_m
    assert covered.mean() > 0.95
    assert (found.grid().cells >= 0).sum() > 0.7 * (live.grid().cells >= 0).sum()


def test_a_camera_localises_in_what_only_the_journal_held(left, walk):
    slam = Slam(load=left, localize=True)
    last = [slam.process(frame) for frame, _ in walk[50:57]][-1]
    assert_allclose(last.pose, walk[56][1], atol=0.03)


@pytest.mark.parametrize("which", [0, -1])
def test_a_torn_piece_costs_only_the_images_in_it(left, crashed, caplog, which):
    pieces = sorted(left.glob("journal/*_0*"))
    assert len(pieces) > 2
    piece = pieces[which]
    os.truncate(piece, piece.stat().st_size // 2)
    found, whole = Slam(load=left), Slam(load=crashed[0])
    assert "keyframes saw is lost" in caplog.text
    assert_array_equal(found.backend.atlas.graph.poses, whole.backend.atlas.graph.poses)
    assert 0.5 * whole.surfel_count < found.surfel_count < whole.surfel_count


def test_a_torn_graph_leaves_the_autosave(left, caplog):
    (graph,) = left.glob("journal/*graph*")
    os.truncate(graph, 1000)
    assert read_map(left).unfused == 0 and Slam(load=left).surfel_count > 0
    assert "that of the last autosave" in caplog.text


def test_the_journal_of_an_earlier_autosave_is_not_applied(left, crashed, walk):
    session(left, walk[:24])
    own = len(keyframes(Slam(load=left)))
    shutil.copytree(crashed[0] / "journal", left / "journal", dirs_exist_ok=True)
    assert len(keyframes(Slam(load=left))) == own < len(keyframes(Slam(load=crashed[0])))


@pytest.mark.parametrize("spare", [0, 25])
def test_a_full_disk_is_reported_once_and_made_up_for(tmp_path, walk, monkeypatch, caplog, spare):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    slam, journal = session(tmp_path, walk[:spare])
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        go_on(slam, journal, walk[spare:-1])
    assert caplog.text.count("No space left") == 1 and not list(tmp_path.rglob("*.part"))
    monkeypatch.setattr("elasticfusion_ros.io.saved_maps.journal.time.monotonic", lambda: 1e12)
    go_on(slam, journal, walk[-1:])
    monkeypatch.undo()
    assert_holds_all_but_the_last_seconds(Slam(load=tmp_path), slam)


def test_a_camera_at_rest_adds_nothing(tmp_path, walk):
    def rest(start_s):
        frame, pose = walk[29]
        return [(replace(frame, stamp=start_s + step / 10), pose) for step in range(50)]

    slam, journal = session(tmp_path, walk[:30] + rest(3))
    before = {file: file.stat().st_size for file in tmp_path.rglob("*")}
    go_on(slam, journal, rest(8))
    assert before and before == {file: file.stat().st_size for file in tmp_path.rglob("*")}


def save_all(journal):
    assert journal.keep(whole=True)
    journal.wait()


def assert_same_state(found, live):
    assert not found.unfused and found.description == json.loads(json.dumps(live.description))
    assert found.arrays.keys() == live.arrays.keys()
    for name, array in live.arrays.items():
        assert pack({name: found.arrays[name]}) == pack({name: array}), name


def test_a_large_map_is_saved_as_changes(tmp_path, walk, monkeypatch, caplog):
    monkeypatch.setattr(increments, "_SMALL_BYTES", 0)
    slam, journal = session(tmp_path, walk[:25])
    autosave = (tmp_path / "autosave.efmap").read_bytes()
    first = read_map(shutil.copy(tmp_path / "autosave.efmap", tmp_path / "alone.efmap"))
    for start in (25, 40):
        save_all(go_on(slam, journal, walk[start : start + 15]))
        assert_same_state(read_map(tmp_path), slam.backend.capture())
    save_all(journal)
    sizes = [file.stat().st_size for file in sorted(tmp_path.glob("journal/*pages*"))]
    assert min(sizes[:2]) > 20_000 and sizes[2] < 1000  # nothing was new for the last
    assert len(list(tmp_path.glob("journal/*"))) == 4
    assert (tmp_path / "autosave.efmap").read_bytes() == autosave

    go_on(slam, journal, walk[55:])
    assert read_map(tmp_path).unfused > 0
    assert_holds_all_but_the_last_seconds(Slam(load=tmp_path), slam)

    torn = min(tmp_path.glob("journal/*pages*"))
    os.truncate(torn, 1000)
    assert_same_state(read_map(tmp_path), first)
    assert "that of the last autosave" in caplog.text
    torn.unlink()
    save_all(journal)
    assert not (tmp_path / "journal").exists()
    assert_same_state(read_map(tmp_path), slam.backend.capture())


def test_a_whole_save_clears_away_pages_once_most_are_dead(monkeypatch):
    monkeypatch.setattr(increments, "_SMALL_BYTES", 0)
    pages = page_array(Page(bytes(100)) for _ in range(5))
    ledger = increments.Ledger.of_whole("mark", {"pages": pages})
    assert ledger.is_worth_adding_to({"pages": pages[2:]})
    assert not ledger.is_worth_adding_to({"pages": pages[3:]})


def test_a_map_that_was_written_later_is_preferred(left, walk):
    slam = Slam()
    slam.process(*walk[0])
    slam.save(left)
    assert len(keyframes(Slam(load=left))) == 1
    assert len(keyframes(Slam(load=left / "autosave.efmap"))) > 5


def test_each_crash_is_set_aside_and_a_clean_end_leaves_only_the_users_files(left, crashed, walk):
    (left / "journal" / "notes.txt").touch()
    for _ in range(2):
        set_aside(left)
        journal = session(left, walk[:50])[1]
    journal.close(discard=True)
    assert sorted(file.name for file in left.iterdir()) == ["crashed_1", "crashed_2", "journal"]
    assert [file.name for file in left.glob("journal/*")] == ["notes.txt"]
    assert_holds_all_but_the_last_seconds(Slam(load=left / "crashed_1"), crashed[1])
    assert read_map(left / "crashed_2").unfused > 0
