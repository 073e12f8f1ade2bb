"""Each flaw of the sensor, switched on alone."""

import cv2
import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation import Scene, Sensor, Simulation, box, camera_pose
from elasticfusion_ros.simulation.paints import BARE, COLLAGE, Paint

WALL = box((-9, 9), (2, 3), (-9, 9), BARE)
BARE_WALL = Scene([WALL])
CARD = Scene([box((-0.2, 0.2), (1, 1.001), (-0.2, 0.2), Paint(colour=(250, 120, 40), mottling=0))])
MURAL = Scene([box((-3, 3), (2, 3), (-2, 2), BARE, front=COLLAGE)])
AHEAD = camera_pose(0, 0, 0, yaw_deg=90)
FOCAL_PX = 262.5


def view(scene, pose=AHEAD, time_s=0.0, twist_per_s=None, width=320, **flaws):
    simulation = Simulation(scene, [pose], width=width, sensor=Sensor.ideal(**flaws))
    return simulation.render(pose, time_s, twist_per_s)


@pytest.mark.parametrize("depth_m", [1, 3])
def test_depth_noise_grows_with_the_square_of_depth(depth_m):
    frame = view(BARE_WALL, camera_pose(0, 2 - depth_m, 0, 90), disparity_noise_px=0.1)
    assert frame.depth.mean() / 5000 == pytest.approx(depth_m, abs=1e-3)
    assert frame.depth.std() / 5000 == pytest.approx(0.1 * depth_m**2 / 43.5, rel=0.05)


def stereo_errors(depth_m, width=160, frames=60, seed=0):
    """(frames, rows, columns): the stereo sensor's errors on a wall, in mm per z²."""
    poses = [camera_pose(0, 2 - depth_m, 0, 90)] * frames
    simulation = Simulation(BARE_WALL, poses, seed=seed, width=width, sensor=Sensor.stereo())
    return np.array([frame.depth / 5000 - depth_m for frame in simulation]) * 1000 / depth_m**2


@pytest.mark.parametrize("depth_m", [1, 4, 8.5])
def test_stereo_noise_is_4_mm_times_the_square_of_depth(depth_m):
    assert stereo_errors(depth_m).std(axis=0).mean() == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize("width", [160, 320])
def test_stereo_ripples_span_the_same_angle_at_any_width_and_are_new_in_each_frame(width):
    errors = stereo_errors(2, width)
    noise = (errors - errors.mean(axis=0)) / errors.std(axis=0).mean()
    lag = 16 * width // 640
    assert np.mean(noise[..., 1:] * noise[..., :-1]) > 0.9
    assert np.mean(noise[..., lag:] * noise[..., :-lag]) == pytest.approx(1 / np.e, abs=0.05)
    assert np.mean(noise[:, lag:] * noise[:, :-lag]) == pytest.approx(1 / np.e, abs=0.05)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.05


def test_stereo_bias_is_fixed_to_the_camera_and_drawn_by_the_seed():
    near, far, other = (
        stereo_errors(depth_m, 80, 100, seed).mean(axis=0).ravel()
        for depth_m, seed in ((1.5, 0), (4, 0), (1.5, 1))
    )
    assert (near.std(), far.std()) == pytest.approx((1.5, 1.5), rel=0.1)
    assert np.corrcoef(near, far)[0, 1] > 0.9
    assert np.corrcoef(near, other)[0, 1] < 0.6


def test_the_stereo_sensor_sees_55_degrees_across_and_9_m_ahead():
    poses = [camera_pose(0, 2 - depth_m, 0, 90) for depth_m in (8.9, 9.1)]
    near, far = Simulation(BARE_WALL, poses, width=80, sensor=Sensor.stereo())
    assert near.depth.all()
    assert not far.depth.any()
    assert 2 * np.degrees(np.arctan(40 / near.camera.fx)) == pytest.approx(55, abs=0.2)


def test_disparity_comes_in_steps():
    frame = view(BARE_WALL, camera_pose(0, 0, 0, 70), disparity_step_px=0.125)
    disparities_px = 43.5 * 5000 / np.unique(frame.depth)
    np.testing.assert_allclose(np.diff(disparities_px), -0.125, atol=0.005)


def test_readings_stop_at_the_range_limits():
    depth_m = view(BARE_WALL, camera_pose(0, 0, 0, 60), min_range_m=2, max_range_m=3).depth / 5000
    assert (depth_m[depth_m > 0].min(), depth_m.max()) == pytest.approx((2, 3), abs=0.02)


def test_edges_drop_out():
    scene = Scene([WALL, *CARD.shapes])
    near = (view(scene).depth < 7500).astype(np.uint8)
    edge = cv2.morphologyEx(near, cv2.MORPH_GRADIENT, np.ones((3, 3))) > 0
    lost = view(scene, max_incidence_deg=80).depth == 0
    assert lost[edge].mean() > 0.9
    assert not lost[~edge].any()


@pytest.mark.parametrize(("incidence_deg", "seen"), [(65, 1), (87, 0)])
def test_grazing_surfaces_drop_out(incidence_deg, seen):
    frame = view(BARE_WALL, camera_pose(0, 1.8, 0, 90 - incidence_deg), max_incidence_deg=80)
    assert (frame.depth[100:140, 158:162] > 0).mean() == pytest.approx(seen, abs=0.02)


def test_miscalibration_follows_its_formula():
    frame = view(BARE_WALL, depth_scale_error=0.02, depth_bowl_per_m=0.03, depth_tilt_per_m=0.01)
    y, x = (np.indices((240, 320)) - np.array([119.5, 159.5])[:, None, None]) / FOCAL_PX
    expected_m = 2 * (1.02 + 2 * (0.03 * (x * x + y * y) + 0.01 * x))
    np.testing.assert_allclose(frame.depth / 5000, expected_m, atol=2e-4)


def test_colour_can_be_out_of_register():
    frame = view(CARD, colour_offset_m=(0.04, 0, 0), colour_focal_error=0.1)
    in_depth, in_colour = np.flatnonzero(frame.depth[120]), np.flatnonzero(frame.colour[120, :, 0])
    assert in_colour.mean() - in_depth.mean() == pytest.approx(-0.04 * 1.1 * FOCAL_PX, abs=0.6)
    assert len(in_colour) / len(in_depth) == pytest.approx(1.1, abs=0.02)


def test_paint_keeps_its_hue_in_rgb_order():
    colour = view(CARD).colour[120, 160].astype(float)
    np.testing.assert_allclose(colour / colour[0], [1, 120 / 250, 40 / 250], atol=0.01)


def test_motion_blurs_along_its_direction_without_shifting():
    panning = np.array([0, 0, 0, 0, 2.0, 0])
    sharp = view(CARD).colour[..., 0]
    blurred = view(CARD, twist_per_s=panning, shutter_s=0.02).colour[..., 0]
    assert np.count_nonzero(blurred[120]) >= np.count_nonzero(sharp[120]) + 8
    assert np.count_nonzero(blurred[:, 160]) == np.count_nonzero(sharp[:, 160])
    assert np.average(np.arange(320), weights=blurred[120]) == pytest.approx(159.5, abs=0.05)


def test_exposure_changes_over_time_and_lifts_dark_views():
    means = [view(BARE_WALL, time_s=t, auto_exposure=0.4).colour.mean() for t in (1.5, 3.3)]
    assert means[0] > 1.04 * means[1]
    assert view(CARD, auto_exposure=0.4).colour.mean() > 1.2 * view(CARD).colour.mean()


def test_colour_noise_has_its_deviation_and_is_new_in_each_frame():
    clean = view(BARE_WALL).colour.astype(float)
    first, second = (view(BARE_WALL, time_s=t, colour_noise=3).colour - clean for t in (0, 0.1))
    assert (first.mean(), first.std()) == pytest.approx((0, 3), abs=0.05)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.02


def test_a_covered_lens_sees_only_noise():
    covered, after = (view(MURAL, time_s=t, covered_s=((1, 2),), colour_noise=2) for t in (1, 2))
    assert not covered.depth.any()
    assert covered.colour.mean() < 10
    assert covered.colour.std() > 1
    assert after.depth.all()


def test_a_surface_looks_the_same_from_elsewhere():
    shifted = view(MURAL, camera_pose(40 * 2 / FOCAL_PX, 0, 0, 90)).colour.astype(float)
    assert np.abs(shifted[:, :-40] - view(MURAL).colour[:, 40:]).max() <= 2


def test_small_images_are_filtered_rather_than_sampled():
    small, large = view(MURAL, width=64).colour, view(MURAL, width=576).colour
    averaged = cv2.resize(large, (64, 48), interpolation=cv2.INTER_AREA).astype(float)
    assert np.abs(small - averaged).mean() < 0.7 * np.abs(large[4::9, 4::9] - averaged).mean()


def test_a_range_beyond_16_bits_is_refused():
    with pytest.raises(InputError, match="max_range_m"):
        Sensor(max_range_m=20)
