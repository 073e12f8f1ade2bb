from dataclasses import replace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Config, Slam, open_recording
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.colour_fit import ColourFit
from elasticfusion_ros.tracking.preparation import prepare


def fitted_lens(frames, truth=None):
    fit = ColourFit()
    for index, frame in enumerate(frames):
        pose = from_twist(np.array([index, 0.0, 0, 0, 0, 0]))
        if truth:
            pose = truth.poses[np.abs(truth.stamps - frame.stamp).argmin()]
        if fit.wants(pose):
            list(fit.observe(prepare(frame, Config().input), pose))
    return fit.lens


@pytest.mark.parametrize(("error", "baseline_m"), [(0, 0), (0.05, 0.025), (-0.1, 0), (0.5, -0.05)])
def test_the_zoom_and_the_offset_of_a_simulated_lens_are_found(error, baseline_m):
    sensor = Sensor(colour_offset_m=(baseline_m, 0, 0), colour_focal_error=error)
    room = simulate("room", width=320, sensor=sensor)
    lens = fitted_lens(map(room.frame, range(0, 300, 6)), room.ground_truth)
    if not error:
        assert lens is None
        return
    assert lens.zoom == pytest.approx(1 + error, rel=0.012)
    shift = lens.right / lens.zoom - lens.x_m / 2  # of what is 2 m away
    assert (shift, lens.down) == pytest.approx((-baseline_m / 2, 0), abs=0.006)


@pytest.mark.parametrize(
    ("name", "every", "zoom"),
    [
        ("rgbd_dataset_freiburg1_rpy", 2, 1),
        ("rgbd_dataset_freiburg3_teddy_start", 2, 1),
        ("hololens_lounge", 1, 1),
        ("rgbd_dataset_freiburg3_cabinet_keyframes", 1, 1),
        ("rgbd_dataset_freiburg3_cabinet_keyframes", 1, 0.9),
        ("rgbd_dataset_freiburg3_teddy_start", 2, 1.12),
    ],
)
def test_real_colour_is_left_alone_unless_it_is_zoomed(data_folder, name, every, zoom):
    recording = open_recording(data_folder / name, every=every, max_frames=60)
    warp = cv2.getRotationMatrix2D((319.5, 239.5), 0, zoom)

    def zoomed(colour):
        return cv2.warpAffine(colour, warp, colour.shape[1::-1], None, 1, cv2.BORDER_REPLICATE)

    frames = (replace(f, colour=zoomed(f.colour)) for f in recording if f.colour is not None)
    lens = fitted_lens(frames, recording.ground_truth)
    assert lens is None if zoom == 1 else lens.zoom == pytest.approx(zoom, abs=0.025)


def test_a_realsense_that_was_not_registered_is_and_gets_a_finding(data_folder):
    """Its colour camera has a focal length of about 610 pixels, and its depth camera 384."""
    folder = data_folder / "realsense_unregistered"
    frames, slam = list(open_recording(folder, intrinsics=(384, 384, 321.7, 236.8))), Slam()
    assert fitted_lens(frames[1:]).zoom == pytest.approx(610 / 384, rel=0.03)
    for frame in frames:
        slam.process(frame)
    assert "colour_fit" in [each["cause"] for each in slam.report()["verdict"]["findings"]]


def test_mended_colour_bends_the_path_less_than_half_as_much(monkeypatch):
    sensor = Sensor(colour_offset_m=(0.025, 0, 0), colour_focal_error=-0.1)
    room = simulate("room", width=320, sensor=sensor)
    frames, errors_m = list(map(room.frame, range(0, 300, 2))), []
    for _ in range(2):
        slam = Slam()
        for frame in frames:
            slam.process(frame)
        errors_m.append(evaluate(slam.trajectory(), room.ground_truth).ate_rmse_m)
        monkeypatch.setattr(ColourFit, "observe", lambda *_: iter(()))
    assert errors_m[0] < 0.5 * errors_m[1]
