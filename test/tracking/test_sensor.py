"""What the tracker learns about its camera, and mends."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Config, open_recording
from elasticfusion_ros.core.calibration import IDEAL, Calibration
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, to_twist
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.illumination import has_dots
from elasticfusion_ros.tracking.noise import NoiseEstimator
from elasticfusion_ros.tracking.preparation import Flaws, prepare
from elasticfusion_ros.tracking.shutter import Readout
from elasticfusion_ros.tracking.tracker import Tracker

INPUT = Config().input


def grey(colour, dots=0):
    image = 0.5 * cv2.cvtColor(colour, cv2.COLOR_RGB2GRAY)
    specks = np.random.default_rng(0).random(image.shape) < 0.02
    image += dots * cv2.GaussianBlur(specks * 6.0, (0, 0), 1)
    return np.dstack([image.clip(0, 255).astype(np.uint8)] * 3)


@pytest.mark.parametrize("noise_px", [0.1, 0.3])
def test_the_noise_follows_the_sensors(noise_px):
    """Disparity is 43.5 / z, and the estimate allows half as much again for repeated errors."""
    sensor = Sensor.stereo(disparity_noise_px=noise_px, disparity_bias_px=0, disparity_step_px=0)
    room, estimator = simulate("room", width=320, sensor=sensor), NoiseEstimator()
    for index in range(0, 300, 40):
        earlier, later = (prepare(room.frame(index + step), INPUT) for step in (0, 4))
        poses = room.ground_truth.poses
        estimator.observe(earlier, later, inverse(poses[index + 4]) @ poses[index])
    near_m, per_m = estimator.noise
    assert near_m + per_m * 2.5**2 == pytest.approx(1.5 * noise_px / 43.5 * 2.5**2, rel=0.25)


@pytest.mark.parametrize("readout_s", [0, 0.03, -0.02])
def test_a_rolling_shutter_is_measured(readout_s):
    whirl = simulate("whirl", width=320, sensor=Sensor(readout_s=readout_s))
    poses, readout = whirl.ground_truth.poses, Readout(Workers(1))

    def seen(index):
        velocity = 15 * to_twist(inverse(poses[index - 1]) @ poses[index + 1])
        flaws = Flaws(
            calibration=Calibration(IDEAL, IDEAL, *readout.times_s[:2]), velocity=velocity
        )
        return prepare(whirl.frame(index), INPUT, flaws=flaws), velocity

    for index in range(15, 340, 9):
        (earlier, before), (later, after) = seen(index), seen(index + 3)
        motion = inverse(poses[index + 3]) @ poses[index]
        readout.observe(earlier, later, motion, after - before, after - before)
    assert readout.times_s == pytest.approx([readout_s, readout_s, 0], rel=0.25)


def test_the_tracker_finds_a_real_readout_though_its_velocities_lag(data_folder):
    """Such a sensor takes nearly all of a frame's 33 ms to read its rows."""
    tracker = Tracker(Config(), Workers(1))
    for frame in open_recording(data_folder / "rgbd_dataset_freiburg3_teddy_start", max_frames=120):
        tracker.track(frame)
    known = tracker._intake.calibration(frame)
    assert (known.depth_readout_s, known.colour_readout_s) == pytest.approx((0.03, 0.03), rel=0.25)


def test_mended_rows_are_those_of_a_global_shutter():
    velocity = np.array([0, 0, 0, 0.5, 3, 1])
    rolling, still = (
        simulate("room", width=320, sensor=Sensor.ideal(readout_s=each)) for each in (0.03, 0)
    )
    pose = still.ground_truth.poses[0]
    frame, right = rolling.render(pose, 0, velocity), prepare(still.render(pose, 0), INPUT)
    errors = []
    known = Calibration(depth_readout_s=0.03, colour_readout_s=0.03)
    for flaws in (Flaws(calibration=known, velocity=velocity), Flaws()):
        view = prepare(frame, INPUT, flaws=flaws)
        gaps = np.abs(view.depth - right.depth), np.abs(view.grey - right.grey)
        errors.append([np.median(gaps[0]), gaps[1].mean()])
    assert (np.array(errors[0]) < 0.3 * np.array(errors[1])).all()


def test_a_projectors_dots_are_filtered_out_and_named(run):
    room = simulate("room", width=320)
    frames = list(map(room.frame, range(0, 60, 2)))
    assert not any(has_dots(grey(frame.colour)) for frame in frames)
    dotted = (replace(frame, colour=grey(frame.colour, 90)) for frame in frames)
    done = run(dotted, room.ground_truth.poses[:60:2])
    assert done.worst_m < 0.02 and done.causes == {"projector"}


def test_a_dark_spell_is_named_and_leaves_no_dark_or_grey_in_the_map(run):
    room, random = simulate("room", width=160), np.random.default_rng(0)
    frames = list(map(room.frame, range(50)))
    for index in range(20):
        noise = random.normal(6, 3, frames[index].colour.shape).clip(0).astype(np.uint8)
        frames[index] = replace(frames[index], colour=noise)
    done = run(frames, room.ground_truth.poses[:50])
    colours = done.slam.cloud().colours.astype(int)
    assert done.worst_m < 0.03 and done.causes == {"dark"}
    assert np.mean((colours == 160).all(axis=1)) < 0.2 and np.mean(colours.max(axis=1) < 15) < 0.01


def test_a_change_of_exposure_stays_out_of_the_map(run):
    room = simulate("passer-by", width=160, sensor=Sensor(auto_exposure=0))
    frames, truth = list(map(room.frame, range(24))), room.ground_truth.poses[:24]
    dimmed = [replace(f, colour=cv2.convertScaleAbs(f.colour, alpha=0.75)) for f in frames]
    steady, changed = (
        run(each, truth).slam.cloud().colours.mean() for each in (frames, frames[:4] + dimmed[4:])
    )
    assert changed == pytest.approx(steady, rel=0.07)  # and 20% darker, if it were fused as it is


def test_a_colour_stream_that_stalls_is_dropped_and_named(run):
    room = simulate("room", width=160)
    frames = list(map(room.frame, range(30, 90, 2)))
    stalled = [*frames[:5], *(replace(each, colour=frames[4].colour) for each in frames[5:])]
    done = run(stalled, room.ground_truth.poses[30:90:2])
    assert done.worst_m < 0.04 and done.causes == {"colour_fit"}


def test_colour_that_is_later_than_its_stamp_is_measured():
    whirl, readout = simulate("whirl", width=160, sensor=Sensor()), Readout(Workers(1))
    poses = whirl.ground_truth.poses

    def seen(index):
        step = to_twist(inverse(poses[index]) @ poses[index + 1])
        frame = replace(whirl.frame(index), colour=whirl.frame(index + 1).colour)
        return prepare(frame, INPUT, from_twist(30 * step * readout.times_s[2])), 30 * step

    for index in range(1, 350, 3):
        (earlier, before), (later, after) = seen(index), seen(index + 1)
        motion = inverse(poses[index + 1]) @ poses[index]
        readout.observe(earlier, later, motion, after - before, after - before)
    assert readout.times_s[2] == pytest.approx(1 / 30, rel=0.3)
