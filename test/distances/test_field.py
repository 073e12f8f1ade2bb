"""The distance field against scenes of a few solids, and against SciPy."""

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from elasticfusion_ros import Config
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.correction import Correction, Ownership
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.layers.distances import voxels
from elasticfusion_ros.layers.distances.field import DistanceField
from elasticfusion_ros.layers.grid.scans import Scans
from elasticfusion_ros.simulation import Scene, Simulation, box, camera_pose, cylinder, sphere
from elasticfusion_ros.simulation.paints import BARE
from elasticfusion_ros.tracking.preparation import prepare

ROOM = [box((-9, 9), (-9, 9), (-1, 0), BARE), box((2.52, 2.6), (-3, 3), (0, 2.5), BARE)]
BALL = sphere(1.5, 0, 0.9, 0.25, BARE)
CRATE = box((1.51, 1.95), (-0.3, 0.3), (0, 1.2), BARE)
AHEAD, ASIDE = camera_pose(0, 0, 1.0, 0, -15), camera_pose(0, 0.5, 1.0, -15, -15)
EACH_SECOND = Ownership(np.arange(9, dtype=np.float32), np.arange(9, dtype=np.int32))


class World:
    """Scans a second apart, each owned by a keyframe of its own."""

    def __init__(self, **settings):
        self.scans, self.clock_s, self.config = Scans(), 0, Config(distances=settings)
        self.field = self.afresh()

    def afresh(self, keyframes=(True,) * 9, origin=(0, 0, 0)):
        part = MapPart(EACH_SECOND, np.array(keyframes), np.array(origin))
        return DistanceField(self.scans, self.config.distances, lambda: part)

    def see(self, shapes, pose, believed=None):
        frame = Simulation(Scene(ROOM + shapes), pose[None], width=320).frame(0)
        view = prepare(frame, self.config.input)
        self.scans.offer(view, pose if believed is None else believed, self.clock_s)
        self.clock_s += 1
        self.field.refresh()
        return self

    def correct(self, new_from_old, *seconds):
        moves = np.array([new_from_old if each in seconds else np.eye(4) for each in range(9)])
        self.scans.follow(Correction(EACH_SECOND, moves))

    def at(self, *points):
        return self.field.at(points).distances_m


def shift(x=0.0, y=0.0, z=0.0, yaw=0.0):
    return from_twist(np.array([x, y, z, 0, 0, yaw]))


def known(grid):
    """The centres of the known voxels, and their distances."""
    indices = np.argwhere(np.isfinite(grid.distances_m))
    return (indices + 0.5) * grid.voxel_m + grid.origin_m, grid.distances_m[tuple(indices.T)]


@pytest.fixture(scope="module")
def ball():
    return World().see([BALL], AHEAD).see([BALL], ASIDE)


def test_distances_and_gradients_are_the_scene_s(ball):
    points = np.random.default_rng(0).uniform((0.9, -0.1, 0.7), (1.15, 0.2, 1.05), (500, 3))
    away = points - BALL.world_from_shape[:3, 3]
    lengths_m = np.linalg.norm(away, axis=1, keepdims=True)
    found = ball.field.at(points)
    assert np.abs(found.distances_m - lengths_m[:, 0] + 0.25).max() < 0.02
    assert np.linalg.norm(found.gradients - away / lengths_m, axis=1).mean() < 0.1


def test_the_gradient_is_that_of_the_distances(ball):
    centres, _ = known(ball.field.grid())
    points = centres[::97] + np.array([0.011, -0.013, 0.017])
    found = ball.field.at(points)
    rises = [ball.field.at(points + 0.002 * axis).distances_m for axis in np.eye(3)]
    slopes = (np.transpose(rises) - found.distances_m[:, None]) / 0.002
    np.testing.assert_allclose(slopes, found.gradients, atol=0.01, equal_nan=False)


def test_free_occupied_and_unknown_are_apart(ball):
    centres, distances_m = known(ball.field.grid())
    true_m = Scene([*ROOM, BALL]).signed_distance(centres)
    assert (true_m[distances_m > 0] < 0).mean() < 0.001
    assert np.abs(true_m[distances_m < 0]).max() < 0.1
    inside, hidden, beyond, behind, far = (
        (1.5, 0, 0.9),
        (1.9, 0, 0.9),
        (2.8, 1, 1),
        (-1, 0, 1),
        1e300,
    )
    found = ball.field.at([inside, hidden, beyond, behind, (far, -far, 0)])
    assert np.isnan(found.distances_m).all() and np.isnan(found.gradients).all()


def test_at_a_surface_the_gradient_points_out(ball):
    centres, distances_m = known(ball.field.grid(Box.between([2.4, 0.7, 0.5, 3, 1.1, 1.2])))
    found = ball.field.at(centres[distances_m < 0] + (0.01, 0.001, 0.001))
    assert found.distances_m.max() < 0.001 and found.gradients[:, 0].max() < -0.3


@pytest.mark.parametrize("settings", [{}, {"voxel_m": 0.03, "max_m": 0.5}, {"voxel_m": 0.2}])
def test_after_changes_it_agrees_with_scipy(settings):
    world = World(**settings).see([CRATE], AHEAD).see([BALL], ASIDE).see([], AHEAD)
    grid, max_m = world.field.grid(), world.config.distances.max_m
    is_free = grid.distances_m > 0
    coarse_m = distance_transform_edt(~(grid.distances_m < 0), grid.voxel_m).clip(max=max_m)
    assert np.abs(grid.distances_m - coarse_m)[is_free].max() < 0.87 * grid.voxel_m

    store = world.field._voxels
    rows, indices = np.nonzero(store.blocks.states >= voxels.OCCUPIED)
    places = (store.blocks.marks[rows, indices, :3] + 0.5) / voxels.STEPS
    points = (places + voxels.SIDE * (store.blocks.cells[rows] + store.corner)) * grid.voxel_m
    centres, distances_m = (each[::7] for each in known(grid))
    exact_m = KDTree(points).query(centres[distances_m > 0])[0].clip(max=max_m)
    np.testing.assert_allclose(distances_m[distances_m > 0], exact_m, atol=2e-4)


def test_the_newest_sight_wins():
    before, within = (1.3, 0, 0.9), (1.8, 0, 0.9)
    world = World().see([], AHEAD)
    empty_m = world.at(before, within)
    assert empty_m[1] == pytest.approx(0.72, abs=0.03)
    near_m, inside_m = world.see([CRATE], AHEAD).at(before, within)
    assert near_m == pytest.approx(0.21, abs=0.02) and np.isnan(inside_m)
    np.testing.assert_allclose(world.see([], AHEAD).at(before, within), empty_m, atol=0.05)


def test_a_thin_pole_stays_when_a_far_view_misses_it():
    world = World().see([cylinder(1.2, 0, (0, 2), 0.012, BARE)], AHEAD)
    world.see([], camera_pose(-2, 0, 1.0, 0, -5))
    assert world.at((1.0, 0, 0.9)) == pytest.approx(0.19, abs=0.02)


def test_a_closure_leaves_what_a_new_field_would_hold_and_spares_the_rest():
    drift = shift(-0.3, 0.1, yaw=0.1)
    world = World().see([], camera_pose(-7, 0, 1.0, 180, -30)).see([BALL], AHEAD)
    world.see([BALL], ASIDE, drift @ ASIDE)
    assert world.at((0.85, 0.2, 0.9)) < 0.15  # the ball's ghost
    world.correct(np.linalg.inv(drift), 2)
    assert not world.field.update(1) and world.field.update(1)  # two of the three scans
    assert world.at((1.0, 0, 0.9)) == pytest.approx(0.25, abs=0.02)
    mended, new = world.field.grid(), world.afresh().grid()
    np.testing.assert_allclose(mended.distances_m, new.distances_m, atol=0.005)


def test_a_replaced_scan_leaves_no_ghost_after_a_closure():
    world = World()
    for step in range(4):
        world.see([], camera_pose(0, 0.09 * step, 1.0, 0, -15))
    del world.scans.kept[:-1]
    world.correct(shift(y=20), *range(4))
    assert known(world.field.grid())[0][:, 1].min() > 15


def test_nothing_is_done_twice(ball):
    revision = ball.field.revision
    ball.correct(shift(0.001), 0)
    ball.field.refresh()
    assert ball.field.revision == revision


def test_each_map_has_its_own_field_in_its_own_frame():
    away = shift(512)
    world = World().see([CRATE], AHEAD)
    world.scans.offer(
        prepare(Simulation(Scene([*ROOM, BALL]), AHEAD[None], width=320).frame(0), Config().input),
        away @ AHEAD,
        1,
    )
    second = world.afresh([False] + [True] * 8, away[:3, 3])
    point = np.array([[1.0, 0, 0.9]])
    assert second.at(point).distances_m == pytest.approx(0.25, abs=0.02)
    assert np.isnan(second.at(transform_points(np.linalg.inv(away), point)).distances_m).all()


def test_beyond_its_memory_it_says_so_and_stays_unknown(monkeypatch, caplog):
    world = World().see([BALL], AHEAD)
    monkeypatch.setattr(voxels, "process_bytes", lambda: 1e8)
    far = shift(3000, 3000)
    world.see([BALL], AHEAD, far @ AHEAD)
    near_m, far_m = world.at((1, 0, 0.9), (3001, 3000, 0.9))
    assert near_m > 0 and np.isnan(far_m) and "raise distances.voxel_m" in caplog.text


def test_an_empty_map_and_no_points(ball):
    assert np.isnan(World().at((0, 0, 0))).all() and not World().field.grid().distances_m.size
    assert ball.field.at([]).gradients.shape == (0, 3)
    assert ball.field.at([1, 0, 1]).distances_m.shape == (1,)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[1, 2], [3, 4]], r"shape \(2, 2\)"),
        (np.zeros((2, 2, 3)), r"shape \(2, 2, 3\)"),
        ([[1, 2, 3], [4]], "no table of numbers"),
        ([["1", "2", "3"]], "no table of numbers"),
        (None, "no table of numbers"),
        ([[0, 0, 0], [0, np.nan, 0]], "Point 1 is"),
    ],
)
def test_bad_points_are_refused(ball, points, cause):
    with pytest.raises(InputError, match=cause):
        ball.field.at(points)
