"""What blocks the robot in one frame, and drops and moved furniture in the grid."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.obstacles import Costmap, Watcher
from elasticfusion_ros import Config, RobotReadings, Slam, open_recording
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.core.grid import FREE, OCCUPIED
from elasticfusion_ros.core.tracking import TrackingState
from elasticfusion_ros.simulation import Scene, Sensor, Simulation, box, camera_pose, cylinder
from elasticfusion_ros.simulation.levels import EDGE_M, ramp, stairs_down
from elasticfusion_ros.simulation.paints import BARE, COLLAGE
from elasticfusion_ros.simulation.shapes import placement

MOUNT = camera_pose(0, 0, 0.6, pitch_deg=-15)
HAND = camera_pose(0, 0, 1.3, pitch_deg=-30)
FLOOR = box((-3, 9), (-6, 6), (-1, 0), BARE)
CRATE = box((1.5, 1.9), (-0.2, 0.2), (0, 0.5), COLLAGE)
WARDROBE = box((2.6, 3.0), (-0.4, 0.4), (0, 2), COLLAGE)


def frame_of(scene, pose, mount=None, sensor=None, stamp=0.0):
    scene = Scene(scene) if isinstance(scene, list) else scene
    frame = Simulation(scene, pose[None], width=160, sensor=sensor).render(pose, stamp)
    return frame if mount is None else replace(frame, robot=RobotReadings(base_from_camera=mount))


def found(scene, pose=MOUNT, mount=MOUNT, sensor=None, **settings):
    """In the world's frame."""
    frame = frame_of(scene, pose, mount, sensor)
    return transform_points(pose, Watcher(Config(**settings)).see(frame).points)


def ahead(points):
    """Less the walls of a passage."""
    return points[(np.abs(points[:, 1]) < 1.2) & (points[:, 0] < 5.2)]


def moved(pose, x):
    return placement(x) @ pose


def along(grid, x):
    """The values that occur on a stretch of the x axis."""
    return set(grid.values_at(np.outer(np.arange(*x, 0.02), (1, 0))).tolist())


@pytest.mark.parametrize("sensor", [Sensor(), Sensor.stereo()])
@pytest.mark.parametrize(("pose", "mount"), [(MOUNT, MOUNT), (HAND, None)])
def test_low_and_thin_things_block_and_the_floor_does_not(pose, mount, sensor):
    things = [
        box((1.8, 2.1), (0.3, 0.6), (0, 0.12), BARE),
        cylinder(1.6, -0.4, (0, 1), 0.02, BARE),
    ]
    points = found([FLOOR, *things], pose, mount, sensor)
    assert Scene(things).distance(points).max() < 0.1
    assert all((Scene([each]).distance(points) < 0.05).sum() >= 5 for each in things)


def test_the_robot_passes_under_what_is_higher_than_the_setting():
    scene = [FLOOR, box((2.5, 3), (-0.5, 0.5), (0.7, 0.8), BARE)]
    assert len(found(scene)) > 10 and not len(found(scene, grid={"max_height_m": 0.6}))


@pytest.mark.parametrize(
    "error", [(0, 0, 0.1, 0, 0, 0), (0, 0, -0.1, 0, 0, 0), (0, 0, 0, 0, 0.07, 0)]
)
def test_the_floor_corrects_a_mount_that_is_a_little_off(error):
    points = found([FLOOR, CRATE], mount=from_twist(np.array(error)) @ MOUNT)
    assert Scene([CRATE]).distance(points).max() < 0.05


@pytest.mark.parametrize("roll_deg", [0, 90, 180])
@pytest.mark.parametrize("steps", [1, 10])
def test_stairs_down_block_from_their_edge_on_and_above_the_floor(steps, roll_deg):
    mount = MOUNT @ from_twist(np.array([0, 0, 0, 0, 0, np.radians(roll_deg)]))
    points = ahead(found(stairs_down(steps), moved(mount, 0.6), mount))
    assert points[:, 0].min() == pytest.approx(EDGE_M + 0.03, abs=0.06)
    assert points[:, 2] == pytest.approx(0.18, abs=0.04)
    assert np.histogram(points[points[:, 0] < EDGE_M + 0.15, 1], 8, (-0.4, 0.4))[0].all()


def test_a_robot_that_sees_only_the_foot_of_a_step_does_not_take_that_for_its_floor():
    points = ahead(found(stairs_down(1), moved(MOUNT, EDGE_M - 0.3)))
    assert len(points) > 100 and points[:, 0].min() < EDGE_M + 0.6


@pytest.mark.parametrize("slope", [-1 / 12, 1 / 12])
def test_a_ramp_blocks_nothing(slope):
    scene = ramp(slope)
    for x in (-0.5, 0.8, 1.6):
        assert not len(ahead(found(scene, moved(MOUNT, x))))


def test_holes_in_the_floors_depth_are_no_drops():
    assert not len(found([FLOOR], sensor=Sensor.stereo(hole_share=0.4)))


@pytest.mark.parametrize("behind", [[FLOOR], [box((-1, 1.3), (-2, 2), (-1, 0), BARE)]])
def test_a_costmap_forgets_who_has_left_with_only_floor_or_nothing_behind(behind):
    watcher, costmap = Watcher(Config()), Costmap()
    costmap.update(watcher.see(frame_of([*behind, CRATE], MOUNT, MOUNT)), MOUNT)
    assert Scene([CRATE]).distance(costmap.marked()).max() < 0.06

    empty = frame_of(behind, MOUNT, MOUNT, stamp=0.1)
    costmap.update(watcher.see(replace(empty, depth=0 * empty.depth)), MOUNT)
    assert len(costmap.marked()) >= 8, "a covered lens clears nothing"
    costmap.update(watcher.see(replace(empty, stamp=0.2)), MOUNT)
    assert not len(costmap.marked())


def test_a_lost_frame_has_obstacles_and_the_masked_body_is_none(tmp_path):
    deck = box((0.45, 0.7), (-0.2, 0.2), (0.1, 0.4), BARE)
    mask = np.zeros((120, 160), np.uint8)
    mask[56:] = 255
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    assert Scene([deck]).distance(found([FLOOR, CRATE, deck])).min() < 0.02

    slam = Slam(Config(input={"mask": str(tmp_path / "mask.png")}))
    assert slam.obstacles().shape == (0, 3)
    slam.process(frame_of([box((0.9, 1), (-1, 1), (0, 1), COLLAGE)], MOUNT, MOUNT))
    tracking = slam.process(frame_of([FLOOR, CRATE, deck], MOUNT, MOUNT, stamp=0.03))
    assert tracking.state is TrackingState.LOST
    assert Scene([CRATE]).distance(transform_points(MOUNT, slam.obstacles())).max() < 0.05


def test_a_real_bare_floor_is_neither_an_obstacle_nor_a_drop(data_folder):
    recording = open_recording(data_folder / "rgbd_dataset_freiburg3_cabinet_keyframes", every=6)
    for frame in recording:
        truth = recording.ground_truth
        pose = truth.poses[np.abs(truth.stamps - frame.stamp).argmin()]
        points = Watcher(Config()).see(frame).points
        pixels = np.rint(points @ frame.camera.matrix[1::-1].T / points[:, 2:]).astype(int)
        read_m = frame.depth[tuple(pixels.T)] * frame.metres_per_unit
        assert np.abs(read_m - points[:, 2])[read_m > 0].max() < 0.3, "a drop floats in the air"
        assert len(points) > 100 and transform_points(pose, points)[:, 2].min() > 0.04


@pytest.fixture
def grid_of(mapped):
    """From pairs of a scene and a pose."""

    def run(*sights, load=None):
        frames = [
            frame_of(scene, pose, stamp=second) for second, (scene, pose) in enumerate(sights)
        ]
        return mapped(frames, [pose for _, pose in sights], load)

    return run


@pytest.mark.parametrize("pose", [MOUNT, HAND])
def test_the_grid_blocks_stairs_down_but_no_ramp(grid_of, pose):
    def approach(scene):
        return grid_of(*((scene, moved(pose, x)) for x in (-1, -0.4, 0.2, 0.8))).grid()

    for steps in (1, 10):
        grid = approach(stairs_down(steps))
        assert along(grid, (0.5, EDGE_M - 0.05)) == {FREE}
        assert along(grid, (EDGE_M + 0.06, EDGE_M + 0.4)) == {OCCUPIED}
    for slope in (-1 / 12, 1 / 12):
        assert OCCUPIED not in along(approach(ramp(slope)), (0.5, 4))


def test_a_hatch_that_was_shut_leaves_the_grid(grid_of):
    near = moved(MOUNT, 0.6)
    grid = grid_of((stairs_down(), near), (ramp(0), moved(near, 0.25))).grid()
    assert along(grid, (1.8, 3)) == {FREE}


def test_a_wardrobe_leaves_a_saved_grid_though_its_top_is_never_seen_again(grid_of, tmp_path):
    poses = [moved(MOUNT, x) for x in (-0.6, -0.3, 0, 0.3)]
    grid_of(*(([FLOOR, WARDROBE], pose) for pose in poses)).save(tmp_path / "map.efmap")
    assert OCCUPIED in along(grid_of(load=tmp_path / "map.efmap").grid(), (2.5, 2.7))
    slam = grid_of(([FLOOR], moved(MOUNT, 1.2)), load=tmp_path / "map.efmap")
    assert OCCUPIED not in slam.grid().cells
