"""The office's routes, twins, people, lighting and odometry, against the true poses."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation import Scene, Sensor, camera_pose, simulate
from elasticfusion_ros.simulation.office import TWIN_OFFSET_M, TWINS
from elasticfusion_ros.simulation.paths import distances_along
from elasticfusion_ros.simulation.raycast import cast_rays


def positions(simulation):
    return simulation.ground_truth.poses[:, :3, 3]


def revisits(simulation):
    """For each second near a place of over 15 s before: the second, and the headings' cosine."""
    poses = simulation.ground_truth.poses[::30]
    earlier, later = KDTree(poses[:, :3, 3]).query_pairs(0.6, output_type="ndarray").T
    cosines = np.sum(poses[earlier, :3, 2] * poses[later, :3, 2], axis=1)
    return later[later - earlier > 15], cosines[later - earlier > 15]


def passes_both_twins_westwards(simulation):
    poses = simulation.ground_truth.poses
    westwards = KDTree(poses[poses[:, 0, 2] < -0.9, :2, 3])
    return westwards.query([(x, y) for (_, y), _ in TWINS for x in range(2, 11)])[0].max() < 0.3


@pytest.mark.parametrize(
    ("name", "least_m", "most_m"),
    [("office", 90, 112), ("office-long", 475, 525), ("office-twins", 38, 43)],
)
def test_routes_have_their_length_and_pass_both_twins(name, least_m, most_m):
    for seed in range(5):
        simulation = simulate(name, seed=seed)
        length_m = distances_along(positions(simulation))[-1]
        assert least_m < length_m < most_m
        assert 0.6 < length_m / simulation.ground_truth.stamps[-1] < 0.72
        assert passes_both_twins_westwards(simulation)


@pytest.mark.parametrize("seed", range(5))
def test_the_short_route_closes_two_loops_and_returns_both_ways(seed):
    simulation = simulate("office", seed=seed)
    plan = np.zeros((120, 180), np.uint8)
    cv2.polylines(plan, [np.int32(5 * positions(simulation)[:, :2] + 15)], False, 1, 6)
    enclosed = cv2.connectedComponents(1 - plan)[0] - 2
    assert enclosed >= 2
    seconds, cosines = revisits(simulation)
    assert len(set(seconds[cosines > 0.8])) >= 3
    assert len(set(seconds[cosines < -0.8])) >= 3


def test_seeds_give_different_routes():
    visits = {
        np.int32(positions(simulate("office", seed=s))[::600] / 3).tobytes() for s in range(5)
    }
    assert len(visits) == 5


@pytest.mark.parametrize("seed", [0, 1])
def test_the_twins_route_revisits_nothing(seed):
    simulation = simulate("office-twins", seed=seed)
    assert len(revisits(simulation)[0]) == 0
    assert simulation.in_new_ground.all()


@pytest.mark.parametrize("lighting", ["day", "evening"])
def test_the_twins_differ_only_where_they_part(lighting):
    simulation = simulate("office", width=160, sensor=Sensor.ideal(), lighting=lighting)

    def differing(x, yaw_deg):
        poses = (camera_pose(x, 4.5 + shift, 1, yaw_deg, -8) for shift in (0, TWIN_OFFSET_M))
        first, second = (simulation.render(pose, 0) for pose in poses)
        unlike = cv2.absdiff(first.colour, second.colour).max(axis=-1) > 6
        return np.mean(unlike | (cv2.absdiff(first.depth, second.depth) > 5))

    assert max(differing(x, 180) for x in (10.5, 8, 6, 4)) < 0.005
    assert max(differing(x, yaw) for x in (2.5, 6, 9.5) for yaw in (90, 270)) < 0.005
    assert differing(1, 120) > 0.02


def test_people_walk_clear_of_the_routes_and_of_the_furniture():
    simulation = simulate("office-long")
    scene = simulation.scene
    centres = np.array(
        [
            [
                (mover.world_from_body(time_s) @ part.world_from_shape)[:3, 3]
                for mover in scene.movers
                for part in mover.shapes
            ]
            for time_s in np.arange(0, 25, 0.2)
        ]
    )
    assert np.linalg.norm(centres - centres[0], axis=-1).max(axis=0).min() > 4
    assert np.linalg.norm(np.diff(centres, axis=0), axis=-1).max() / 0.2 < 3.5
    assert KDTree(positions(simulation)[:, :2]).query(centres[..., :2])[0].min() > 0.4
    assert scene.signed_distance(centres.reshape(-1, 3)).min() > 0.03


def test_culling_leaves_every_ray_on_its_first_surface():
    simulation = simulate("office", width=200, sensor=Sensor.ideal())
    camera, (v, u) = simulation.camera, np.indices((150, 200))
    rays = np.dstack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(u.shape)])
    for index in range(0, len(simulation), 600):
        world_from_camera, time_s = simulation.ground_truth.poses[index], index / 30
        people = [
            replace(part, world_from_shape=mover.world_from_body(time_s) @ part.world_from_shape)
            for mover in simulation.scene.movers
            for part in mover.shapes
        ]
        # Drawn in the opposite order, the building hides nothing until the end.
        backwards = Scene([*simulation.scene.shapes, *people][::-1])
        depth_m = simulation.frame(index).depth / 5000
        exact_m = cast_rays(backwards.solids(world_from_camera, 0), camera).depth_m
        np.testing.assert_allclose(depth_m[exact_m < 13], exact_m[exact_m < 13], atol=1e-3)
        points = (rays * depth_m[..., None])[depth_m > 0][::20]
        assert backwards.distance(transform_points(world_from_camera, points)).max() < 3e-4


def test_the_evening_changes_hue_and_shading_but_not_depth():
    day, evening = (
        simulate("office", width=160, lighting=name).frame(300) for name in ("day", "evening")
    )
    np.testing.assert_array_equal(day.depth, evening.depth)
    gains = (evening.colour + 1.0) / (day.colour + 1.0)
    assert gains[..., 0].mean() > 1.3 * gains[..., 2].mean()
    assert np.percentile(gains[..., 1], 90) > 1.2 * np.percentile(gains[..., 1], 10)


def test_blind_spells_fall_in_new_ground():
    simulation = simulate("office", width=32)
    seconds = revisits(simulation)[0]
    assert not simulation.in_new_ground[30 * seconds].any()
    spells = simulation.spells_in_new_ground(5)
    blind = simulate("office", width=32, sensor=Sensor.stereo(covered_s=spells))
    covered = np.array([blind.sensor.is_covered(stamp) for stamp in blind.ground_truth.stamps])
    assert covered.sum() == pytest.approx(5 * 90, abs=5)
    assert simulation.in_new_ground[covered].all()
    assert not blind.frame(covered.argmax()).depth.any()


def test_odometry_is_good_over_a_second_and_drifts_over_the_route():
    simulation = simulate("office", width=16, odometry="wheels+imu")
    truth = simulation.ground_truth.poses[::30]
    readings = [simulation.frame(index).robot for index in range(0, len(simulation), 30)]
    wheels = np.array([reading.wheels_from_camera for reading in readings])
    gyro = Rotation.from_matrix([reading.gyro_from_camera for reading in readings])
    true_steps, wheel_steps = (np.linalg.inv(poses[:-1]) @ poses[1:] for poses in (truth, wheels))
    errors_m = np.linalg.norm((wheel_steps - true_steps)[:, :3, 3], axis=1)
    assert 0.001 < np.median(errors_m) < 0.02
    end_m = (truth[0] @ np.linalg.inv(wheels[0]) @ wheels[-1] - truth[-1])[:3, 3]
    assert 0.3 < np.linalg.norm(end_m) < 30

    turn_errors = Rotation.from_matrix(true_steps[:, :3, :3]).inv() * gyro[:-1].inv() * gyro[1:]
    assert 0.001 < np.linalg.norm(turn_errors.as_rotvec().mean(axis=0)) < 0.012  # the bias
    assert turn_errors.as_rotvec().std(axis=0).max() < 0.001
    ups = [pose[:3, :3] @ reading.up for pose, reading in zip(truth, readings, strict=True)]
    np.testing.assert_allclose(np.mean(ups, axis=0), (0, 0, 9.81), atol=0.03)
    bases = truth @ np.linalg.inv(readings[0].base_from_camera)
    np.testing.assert_allclose(bases[:, 2, 3], 0, atol=1e-9)


def test_odometry_is_chosen_by_its_argument():
    none, wheels, both = (
        simulate("office-twins", width=16, odometry=name).frame(90).robot
        for name in (None, "wheels", "wheels+imu")
    )
    assert none is wheels.gyro_from_camera is wheels.up is None
    np.testing.assert_array_equal(wheels.wheels_from_camera, both.wheels_from_camera)


@pytest.mark.parametrize(
    ("attempt", "remedy"),
    [
        (lambda: simulate("office", lighting="noon"), "day or evening"),
        (lambda: simulate("office", odometry="gps"), "wheels or wheels"),
        (lambda: simulate("room", odometry="wheels"), "choose an office"),
        (lambda: simulate("office").spells_in_new_ground(50), "fewer"),
        (lambda: simulate("office").spells_in_new_ground(0), "above zero"),
        (lambda: Sensor.stereo(focal_px=0), "above zero"),
        (lambda: Sensor.stereo(ripple_px=0.1), "2 or more"),
    ],
)
def test_bad_requests_are_refused(attempt, remedy):
    with pytest.raises(InputError, match=remedy):
        attempt()
