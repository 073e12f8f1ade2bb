"""Whole runs in simulated showrooms."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.lights import Lights
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.saved_maps import read_map, write_map
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.tracker import Tracker


def run(config, frames, **options):
    slam = Slam(config, **options)
    for frame in frames:
        slam.process(frame)
    return slam


def test_each_lamp_is_found_once(slam, showroom, tmp_path):
    showroom.assert_lamps(slam.lights(), slam.trajectory().poses[0])
    assert "lights.json" in slam.export(tmp_path)
    written = json.loads((tmp_path / "lights.json").read_text())
    for entry, light in zip(written, slam.lights(), strict=True):
        assert list(entry) == ["position", "bounds", "direction", "spread", "votes"]
        np.testing.assert_allclose(entry["position"], light.position, atol=1e-4)
        assert entry["direction"][2] < 0  # the highlights are all below the lamps


def test_given_poses_serve_too(showroom, lit):
    slam = Slam(lit)
    for frame, pose in zip(showroom.frames, showroom.poses, strict=True):
        slam.process(frame, pose)
    showroom.assert_lamps(slam.lights(), showroom.poses[0])


def test_matte_surfaces_under_changing_exposure_give_no_light(lit, tmp_path):
    matte = simulate("matte", width=160, sensor=Sensor(auto_exposure=1))
    slam = run(lit, map(matte.frame, range(0, 150, 3)))
    slam.export(tmp_path)
    assert json.loads((tmp_path / "lights.json").read_text()) == []
    assert slam.report()["lights"]["rays"] < 20


def test_the_tracker_tells_the_exposure(showroom):
    odometry, frame = Tracker(Config(), Workers(1)), showroom.frames[0]
    odometry.track(frame)
    for index, gain in enumerate((0.8, 0.9, 1.2), start=1):
        colour = cv2.convertScaleAbs(frame.colour, alpha=gain)
        tracked = odometry.track(replace(frame, stamp=index / 10, colour=colour))[1]
        assert tracked.exposure == pytest.approx(gain, abs=0.02)


def test_frames_without_colour_give_no_rays(showroom, lit):
    frames = [replace(f, colour=None) if i % 4 else f for i, f in enumerate(showroom.frames[:9])]
    assert run(lit, frames).report()["lights"] == {"found": 0, "rays": 0}


def test_masking_keeps_the_camera_from_following_a_highlight():
    glare = simulate("glare", width=240)
    frames = list(map(glare.frame, range(0, 240, 3)))

    def error_m(**mask):
        slam = run(Config(lights={"enabled": True, **mask}, loops={"enabled": False}), frames)
        return evaluate(slam.trajectory(), glare.ground_truth).ate_rmse_m

    assert error_m() < min(0.6 * error_m(mask_angle_deg=0), 0.03)


def test_a_closure_moves_lights_and_votes_together(showroom, lit, shove, correct):
    slam = run(lit, showroom.frames[:60])
    count, stale = len(slam.lights()), Lights(slam.backend.revision, ())
    correct(slam, shove.matrix)
    slam.backend.add_lights(stale)
    assert len(slam.lights()) == count > 0
    for frame in showroom.frames[60:]:  # in which the lamps are out of view
        slam.process(frame)
    showroom.assert_lamps(slam.lights(), slam.trajectory().poses[0])


def test_lights_stay_in_a_saved_map_and_are_not_doubled(slam, showroom, lit, tmp_path):
    slam.save(tmp_path / "map.efmap")
    unlit = Slam(load=tmp_path)
    assert [x.as_json() for x in unlit.lights()] == [x.as_json() for x in slam.lights()]
    again = run(lit, showroom.frames[:45], load=tmp_path)
    assert again.backend.lighting.found
    showroom.assert_lamps(again.lights(), slam.trajectory().poses[0])


def test_a_map_from_before_lights_opens_and_a_damaged_one_does_not(slam, tmp_path):
    slam.save(tmp_path)
    saved = read_map(tmp_path)
    older = {name: array for name, array in saved.arrays.items() if not name.startswith("lights/")}
    write_map(tmp_path, replace(saved, arrays=older))
    assert Slam(load=tmp_path).lights() == []
    saved.arrays["lights/position"][0] = np.nan
    write_map(tmp_path, saved)
    with pytest.raises(InputError, match="position"):
        Slam(load=tmp_path)
