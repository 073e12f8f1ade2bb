"""Rays and distances against geometry worked out by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation import (
    Scene,
    Sensor,
    Simulation,
    box,
    camera_pose,
    cylinder,
    place,
    simulate,
    sphere,
)
from elasticfusion_ros.simulation.paints import BARE

CUBE = box((-1, 1), (-1, 1), (-1, 1), BARE)
POST = cylinder(0, 0, (-1, 1), 0.5, BARE)
BALL = sphere(0, 0, 0, 0.5, BARE)


def rays(camera):
    v, u = np.indices((camera.height, camera.width))
    return np.dstack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(u.shape)])


@pytest.mark.parametrize(
    ("shape", "point", "signed_m"),
    [
        (CUBE, (3, 0, 0), 2),
        (CUBE, (4, 5, 0), 5),
        (CUBE, (2, -3, 3), 3),
        (CUBE, (0.2, 0.9, 0), -0.1),
        (place([CUBE], yaw_deg=45)[0], (2, 0, 0), 2 - 2**0.5),
        (POST, (3, 4, 0), 4.5),
        (POST, (3.5, 0, 5), 5),
        (POST, (0.1, 0, 0), -0.4),
        (place([POST], tilt_deg=90)[0], (0, 3, 0), 2),
        (BALL, (1, 2, 2), 2.5),
    ],
)
def test_distance_to_one_shape(shape, point, signed_m):
    scene, points = Scene([shape]), np.array([point], float)
    assert scene.signed_distance(points) == pytest.approx([signed_m], abs=1e-5)
    assert scene.distance(points) == pytest.approx([abs(signed_m)], abs=1e-5)


def test_distance_is_to_the_nearest_shape():
    points = np.random.default_rng(0).uniform(1, 4, (2500, 3))
    expected_m = np.minimum(*(np.linalg.norm(points - c, axis=1) - 0.5 for c in (0, 5)))
    scene = Scene([BALL, *place([BALL], 5, 5, 5)])
    np.testing.assert_allclose(scene.distance(points), expected_m, atol=1e-5)


def test_a_ball_has_the_depth_and_outline_of_a_ball():
    simulation = Simulation(
        Scene([BALL]), [camera_pose(-2, 0, 0)], width=200, sensor=Sensor.ideal()
    )
    squares = np.sum(rays(simulation.camera) ** 2, axis=-1)
    discriminant = 4 - squares * (4 - 0.25)
    expected_m = np.where(discriminant > 0, (2 - np.sqrt(np.abs(discriminant))) / squares, 0)
    np.testing.assert_allclose(simulation.frame(0).depth / 5000, expected_m, atol=2e-4)


def test_a_camera_sees_up_as_up_and_left_as_left():
    scene = Scene(place([BALL], 1, 4, 0.8))
    simulation = Simulation(scene, [camera_pose(2, 0, 0, yaw_deg=90)], sensor=Sensor.ideal())
    rows, columns = np.nonzero(simulation.frame(0).depth)
    assert rows.max() < simulation.camera.cy
    assert columns.max() < simulation.camera.cx


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-180, 180), st.floats(-90, 90), st.floats(-180, 180))
def test_every_ray_in_a_room_ends_on_the_first_surface(yaw_deg, pitch_deg, roll_deg):
    simulation = simulate("room", width=100, sensor=Sensor.ideal())
    world_from_camera = camera_pose(0.3, -0.2, 1.2, yaw_deg, pitch_deg, roll_deg)
    depth_m = simulation.render(world_from_camera, 0).depth / 5000
    points = (rays(simulation.camera) * depth_m[..., None]).reshape(-1, 3)
    assert simulation.scene.distance(transform_points(world_from_camera, points)).max() < 2e-4
    on_the_way = points * np.random.default_rng(0).uniform(0.5, 0.99, (len(points), 1))
    assert (
        simulation.scene.signed_distance(transform_points(world_from_camera, on_the_way)).min() > 0
    )


@pytest.mark.parametrize(
    ("attempt", "remedy"),
    [
        (lambda: Scene([]), "at least one"),
        (lambda: box((1, 0), (0, 1), (0, 1), BARE), "low, high"),
        (lambda: Scene([BALL]).distance(np.zeros(3)), "n, 3"),
        (lambda: Scene([BALL]).distance(np.full((1, 3), np.nan)), "finite"),
        (lambda: Simulation(Scene([BALL]), np.eye(4)), "4x4"),
    ],
)
def test_bad_geometry_is_refused(attempt, remedy):
    with pytest.raises(InputError, match=remedy):
        attempt()
