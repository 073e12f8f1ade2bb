"""The occupancy grid against scenes of a few boxes."""

import cv2
import numpy as np
import pytest
import yaml

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.layout import Layout
from elasticfusion_ros.io.saved_maps import SavedMap, read_map, write_map
from elasticfusion_ros.layers.grid.occupancy import Occupancy
from elasticfusion_ros.layers.grid.scans import Scans
from elasticfusion_ros.simulation import Scene, Simulation, box, camera_pose
from elasticfusion_ros.simulation.paints import BARE
from elasticfusion_ros.tracking.preparation import prepare

ROOM = [box((-9, 9), (-3, 3), (-1, 0), BARE), box((3, 4), (-3, 3), (0, 2.5), BARE)]
TABLE_TOP = box((1.5, 2.1), (-0.4, 0.4), (0.7, 0.74), BARE)
CRATE = box((1.8, 2.2), (-0.3, 0.3), (0, 0.55), BARE)
HIGH, LOW = camera_pose(0, 0, 1.3, 0, -25), camera_pose(0, 0, 0.35, 0, -15)


def one_map():
    return Layout(Atlas(Mode.MAPPING, pause_s=1)).part(0)


def view(shapes, pose):
    frame = Simulation(Scene(ROOM + shapes), pose[None], width=320).frame(0)
    return prepare(frame, Config().input)


def drawn(*sights, **settings):
    """From pairs of shapes and a pose, or triples with the pose that is believed."""
    scans = Scans()
    occupancy = Occupancy(scans, Config(grid=settings).grid, one_map)
    for second, (shapes, pose, *believed) in enumerate(sights):
        scans.offer(view(shapes, pose), believed[0] if believed else pose, second)
        occupancy.update()
    return occupancy.grid()


def patch(grid, x, y):
    """The values that occur in a rectangle."""
    positions = np.dstack(np.meshgrid(np.arange(*x, 0.02), np.arange(*y, 0.02))).reshape(-1, 2)
    return set(grid.values_at(positions).tolist())


def test_free_is_what_was_seen():
    grid = drawn(([CRATE], HIGH))
    assert patch(grid, (1.2, 1.7), (-0.4, 0.4)) == patch(grid, (2, 2.8), (0.7, 1)) == {FREE}
    assert patch(grid, (1.81, 2.09), (-0.2, 0.2)) == {OCCUPIED}
    assert patch(grid, (2.35, 2.85), (-0.2, 0.2)) == {UNKNOWN}  # behind the crate
    assert patch(grid, (-1, 0.9), (-1, 1)) == patch(grid, (3.15, 4), (-1, 1)) == {UNKNOWN}
    assert OCCUPIED in patch(grid, (2.93, 3.05), (0.9, 0.95))


def test_a_table_top_blocks_even_after_a_look_beneath_it():
    under = (1.56, 1.99), (-0.3, 0.3)
    assert patch(drawn(([TABLE_TOP], LOW)), *under) == {FREE}  # it is above this camera's view
    assert patch(drawn(([TABLE_TOP], HIGH), ([TABLE_TOP], LOW)), *under) == {OCCUPIED}


def test_the_band_of_heights_is_a_setting():
    sights = ([TABLE_TOP], HIGH), ([TABLE_TOP], LOW)
    assert patch(drawn(*sights, max_height_m=0.6), (1.5, 2.1), (-0.4, 0.4)) == {FREE}
    step = [box((1.5, 2), (-0.3, 0.3), (0, 0.14), BARE)]
    assert patch(drawn((step, HIGH)), (1.56, 1.94), (-0.2, 0.2)) == {OCCUPIED}
    assert patch(drawn((step, HIGH), min_height_m=0.25), (1.4, 2.1), (-0.2, 0.2)) == {FREE}
    with pytest.raises(ConfigError, match="min_height_m must be less"):
        Config(grid={"min_height_m": 2})


def test_what_has_moved_away_clears():
    grid = drawn(([CRATE], HIGH), ([], camera_pose(0.1, 0.2, 1.3, -5, -25)))
    assert patch(grid, (1.6, 2.8), (-0.4, 0.4)) == {FREE}


def test_a_floor_that_drifts_upwards_stays_floor():
    poses = [camera_pose(-7 + 0.25 * step, 0, 1.3, 0, -25) for step in range(18)]
    lifted = [from_twist(np.array([0, 0, 0.015 * n, 0, 0, 0])) @ p for n, p in enumerate(poses)]
    grid = drawn(*(([], pose, wrong) for pose, wrong in zip(poses, lifted, strict=True)))
    assert patch(grid, (-5.5, -0.5), (-0.4, 0.4)) == {FREE}


def test_each_part_follows_a_correction_by_its_time(moves):
    scans, poses = Scans(), [HIGH, camera_pose(0, 0, 1.3, 180, -25)]
    occupancy = Occupancy(scans, Config().grid, one_map)
    behind = box((-2.2, -1.8), (-0.3, 0.3), (0, 0.55), BARE)
    for time_s, pose in zip((0, 100), poses, strict=True):
        scans.offer(view([CRATE, behind], pose), pose, time_s)
    assert patch(occupancy.grid(), (-2.09, -1.85), (-0.2, 0.2)) == {OCCUPIED}

    move = from_twist(np.array([0, 1.5, 0, 0, 0, 0.1]))
    scans.follow(moves(np.eye(4), move, starts_s=(0, 100)))
    assert not occupancy.update(max_scans=1)
    grid = occupancy.grid()
    assert patch(grid, (1.85, 2.1), (-0.2, 0.2)) == {OCCUPIED}
    assert OCCUPIED not in patch(grid, (-2.3, -1.7), (-0.4, 0.4))
    assert grid.values_at(transform_points(move, np.array([[-2.0, 0, 0]]))[:, :2]) == OCCUPIED


@pytest.mark.parametrize(("shift_m", "goes_on"), [(0.15, True), (1.0, False)])
def test_a_large_grid_shows_new_scans_while_it_follows_a_small_correction(moves, shift_m, goes_on):
    scans, empty = Scans(), view([], HIGH)
    occupancy = Occupancy(scans, Config().grid, one_map)
    scans.offer(view([CRATE], HIGH), HIGH, 0)
    for step in range(1, 12):
        scans.offer(empty, camera_pose(0, 6 + step, 1.3, 0, -25), step)
    before = occupancy.grid()
    scans.follow(moves(from_twist(np.array([shift_m, 0, 0, 0, 0, 0])), starts_s=(0,)))
    scans.offer(empty, camera_pose(0, -10, 1.3, 0, -25), 12)
    assert occupancy.update(max_scans=2) == goes_on
    assert (occupancy.grid(update=False).origin_m[1] < before.origin_m[1] - 5) == goes_on
    for _ in range(7):
        occupancy.update(max_scans=2)
    ours, fresh = occupancy.grid(update=False), Occupancy(scans, Config().grid, one_map).grid()
    assert ours.origin_m == fresh.origin_m and np.array_equal(ours.cells, fresh.cells)


def test_a_grid_with_no_floor_at_zero_comes_with_a_warning(caplog):
    drawn(([], HIGH))
    assert not caplog.text
    drawn(([], HIGH, camera_pose(0, 0, 0, 0, -25)))
    assert "no floor at z = 0" in caplog.text


def test_a_grid_too_large_for_memory_is_cut_short(caplog):
    grid = drawn(([], HIGH), ([], HIGH, camera_pose(900, 900, 1.3, 0, -25)))
    assert max(grid.cells.shape) < 100
    assert "raise grid.resolution_m" in caplog.text


def test_waiting_costs_no_memory():
    scans, still = Scans(), view([], HIGH)
    for second in range(50):
        scans.offer(still, HIGH, second)
    assert [scan.number for scan in scans.kept] == [49]


def test_a_slow_camera_leaves_scans_all_along_its_way():
    scans, seen = Scans(), view([], HIGH)
    for step in range(60):
        scans.offer(seen, camera_pose(0.03 * step, 0, 1.3, 0, -25), step / 2)
    xs_m = [0, *(scan.map_from_camera[0, 3] for scan in scans.kept)]
    assert xs_m[-1] > 1.7 and np.diff(xs_m).max() < 0.2


@pytest.fixture
def slam(mapped):
    poses = np.array([camera_pose(0, 0, 1.3, yaw, -25) for yaw in range(0, 40, 4)])
    return mapped(Simulation(Scene([*ROOM, CRATE]), poses, width=160), poses)


def test_the_files_load_as_nav2_loads_them(slam, tmp_path):
    assert {"grid.yaml", "grid.pgm"} <= set(slam.export(tmp_path, grid=True))
    described, grid = yaml.safe_load((tmp_path / "grid.yaml").read_text()), slam.grid()
    occupancy = 1 - cv2.imread(str(tmp_path / described["image"]), cv2.IMREAD_UNCHANGED) / 255
    kinds = [occupancy > described["occupied_thresh"], occupancy < described["free_thresh"]]
    assert np.array_equal(np.select(kinds, [OCCUPIED, FREE], UNKNOWN)[::-1], grid.cells)
    assert set(np.unique(grid.cells)) == {UNKNOWN, FREE, OCCUPIED}
    assert described["origin"] == pytest.approx([*grid.origin_m, 0])
    assert (described["resolution"], described["negate"]) == (0.05, 0)


@pytest.mark.parametrize("lowered_m", [0, 1.3])
def test_the_page_tells_of_a_grid_with_no_floor(mapped, tmp_path, lowered_m):
    poses = np.array([camera_pose(0, 0, 1.3, yaw, -25) for yaw in range(0, 40, 4)])
    given = poses.copy()
    given[:, 2, 3] -= lowered_m
    mapped(Simulation(Scene([*ROOM, CRATE]), poses, width=160), given).export(tmp_path, grid=True)
    assert ("shows no floor" in (tmp_path / "report.html").read_text()) == bool(lowered_m)


def test_the_saved_map_keeps_the_grid(slam, tmp_path):
    slam.save(file := tmp_path / "map.efmap")
    loaded = Slam(load=file).grid()
    assert np.array_equal(loaded.cells, slam.grid().cells)
    assert loaded.origin_m == slam.grid().origin_m

    saved = read_map(file)
    older = {name: array for name, array in saved.arrays.items() if "scans" not in name}
    write_map(file, SavedMap(saved.description, older))
    assert OCCUPIED in patch(Slam(load=file).grid(), (1.81, 2.09), (-0.2, 0.2))  # by keyframes
    cut = {"scans/pages": saved.arrays["scans/pages"][1:]}
    write_map(file, SavedMap(saved.description, saved.arrays | cut))
    with pytest.raises(InputError, match="pages"):
        Slam(load=file)
