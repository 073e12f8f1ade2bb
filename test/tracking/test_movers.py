"""What moves: people, and the robot's own body."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Config, RobotReadings, Slam, open_recording
from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation import (
    Mover,
    Scene,
    Sensor,
    Simulation,
    box,
    camera_pose,
    simulate,
)
from elasticfusion_ros.simulation.interiors import living_room
from elasticfusion_ros.simulation.paints import BARE, COLLAGE
from elasticfusion_ros.simulation.shapes import placement

DRIVE = np.array([camera_pose(-1.5 + 0.02 * step, 0, 0.7, pitch_deg=-15) for step in range(50)])


def ghost_share(done, scene):
    points = transform_points(done.world_from_map, done.slam.cloud().positions.astype(float))
    return np.mean(scene.distance(points) > 0.1)


def with_deck():
    deck = box((0.45, 0.8), (-0.2, 0.2), (0.1, 0.42), COLLAGE)
    carried = Mover([deck], lambda time_s: placement(-1.5 + 0.6 * time_s, 0, 0))
    return Simulation(replace(living_room(), movers=[carried]), DRIVE, width=320)


def test_someone_who_walks_ahead_does_not_hold_the_camera_still(run):
    office = simulate("office", seed=1, width=320)
    truth = office.ground_truth.poses[:120]
    assert np.linalg.norm(truth[-1, :3, 3] - truth[0, :3, 3]) > 1.5
    assert run(map(office.frame, range(120)), truth).worst_m < 0.1


@pytest.mark.parametrize("source", ["wheels_from_camera", "outside_from_camera"])
def test_in_a_bare_corridor_odometry_outvotes_someone_who_walks_ahead(run, source):
    walls = [box((-9, 30), ys, (-1, 3), BARE) for ys in ((-2, -0.9), (0.9, 2))]
    figure = box((0, 0.25), (-0.25, 0.25), (0, 1.7), COLLAGE)
    ahead = Mover([figure], lambda time_s: placement(0.6 * time_s, 0, 0))
    scene = Scene([*walls, box((-9, 30), (-2, 2), (-1, 0), BARE)], movers=[ahead])
    readings = [RobotReadings(**{source: pose}) for pose in DRIVE]
    assert run(Simulation(scene, DRIVE, width=320, readings=readings), DRIVE).worst_m < 0.15


def test_a_crowd_neither_pulls_the_camera_nor_stays_in_the_map(run):
    crowd = simulate("crowd", width=320)
    done = run(map(crowd.frame, range(0, 240, 2)), crowd.ground_truth.poses[:240:2])
    assert done.worst_m < 0.02 and ghost_share(done, crowd.scene) < 0.005
    assert not done.causes


def test_a_fixed_camera_stays_put_before_someone_who_turns_round(run):
    twirl = simulate("twirl", width=320)
    done = run(map(twirl.frame, range(0, 180, 2)), twirl.ground_truth.poses[::2])
    assert done.worst_m < 0.02 and ghost_share(done, twirl.scene) < 0.02


def test_something_that_was_put_down_joins_the_map_after_a_while(run):
    crate = box((0, 0.4), (-0.2, 0.2), (0.6, 1.2), COLLAGE)
    put_down = Mover([crate], lambda time_s: placement(1, 0, -9 * (time_s < 0.5)))
    poses = np.array([camera_pose(-0.5, 0, 1.2)] * 150)
    scene = Simulation(replace(living_room(), movers=[put_down]), poses, width=160)
    soon, late = (run(map(scene.frame, range(0, n, 3)), poses[:n:3]) for n in (60, 150))
    assert ghost_share(soon, scene.scene) == 0 and ghost_share(late, scene.scene) > 0.03


@pytest.mark.parametrize("first", [18, 19, 20])
def test_the_mask_shows_an_intruder_in_its_first_frame(run, first):
    room = simulate("room", width=320)
    frames = list(map(room.frame, range(first + 1)))
    frames[-1].depth[60:120, 200:260] = 3000
    mask = run(frames, room.ground_truth.poses[: first + 1]).slam.moving_mask()
    assert mask[64:116, 204:256].all() and mask.sum() < 1.2 * 60 * 60


def test_a_real_object_that_the_camera_circles_is_not_taken_for_a_person(data_folder):
    slam, masked = Slam(), []
    for frame in open_recording(data_folder / "rgbd_dataset_freiburg3_teddy_start", start=90):
        slam.process(frame)
        masked += [] if (mask := slam.moving_mask()) is None else [mask.mean()]
    assert len(masked) > 100 and max(masked) < 0.02


def test_the_robots_own_deck_is_found_named_and_left_out(run):
    done = run(with_deck(), DRIVE)
    # Until the first check, the deck holds the camera back.
    assert max(done.errors_m[6:]) < 0.02 and ghost_share(done, living_room()) < 0.005
    assert done.causes == {"self_view"}
    assert done.slam.obstacles()[:, 2].min() > 1


def test_a_shiny_floor_that_shows_only_from_near_is_no_deck(run):
    drive, frames = Simulation(living_room(), DRIVE, width=320), []
    for frame, pose in zip(drive, DRIVE, strict=True):
        rows = (np.arange(240)[:, None] - frame.camera.cy) / frame.camera.fy
        z = frame.depth / 5000
        is_far_floor = (z > 1.6) & (pose[2, 3] + (pose[2, 1] * rows + pose[2, 2]) * z < 0.04)
        frames.append(replace(frame, depth=np.where(is_far_floor, 1.5 * z, z), depth_scale=1))
    done = run(frames, DRIVE)
    assert "self_view" not in done.causes and done.slam.moving_mask().mean() < 0.02


def test_a_mask_of_any_size_hides_the_deck_from_the_first_frame_on(run, tmp_path):
    drive = with_deck()
    exact = Simulation(drive.scene, DRIVE, sensor=Sensor.ideal()).frame(0).depth
    empty = Simulation(living_room(), DRIVE, sensor=Sensor.ideal()).frame(0).depth
    cv2.imwrite(str(tmp_path / "deck.png"), (exact != empty) * np.uint8(255))
    done = run(map(drive.frame, range(4)), DRIVE[:4], input={"mask": str(tmp_path / "deck.png")})
    assert ghost_share(done, living_room()) == 0


@pytest.mark.parametrize(
    ("image", "said"),
    [(None, "cannot be read"), (np.ones((3, 4)), "hides 100%"), (np.eye(50), "not the shape")],
)
def test_a_bad_mask_is_refused(tmp_path, image, said):
    if image is not None:
        cv2.imwrite(str(tmp_path / "mask.png"), (255 * image).astype(np.uint8))
    with pytest.raises(InputError, match=said):
        slam = Slam(Config(input={"mask": str(tmp_path / "mask.png")}))
        slam.process(simulate("room", width=64).frame(0))
