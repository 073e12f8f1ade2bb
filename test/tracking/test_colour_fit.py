from dataclasses import replace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Config, Slam, open_recording
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.colour_fit import ColourFit
from elasticfusion_ros.tracking.preparation import prepare


def fitted_zoom(frames, truth):
    fit, settings = ColourFit(), Config().input
    for frame in frames:
        view = prepare(frame, settings, fit=fit)
        fit.observe(view, truth.poses[np.abs(truth.stamps - frame.stamp).argmin()])
    warp = fit.depth_from_colour(view.camera)
    return None if warp is None else 1 / warp[0, 0]


@pytest.mark.parametrize("error", [0, 0.03, -0.1])
def test_the_zoom_of_a_simulated_lens_is_found(error, caplog):
    sensor = Sensor(colour_offset_m=(0.025, 0, 0), colour_focal_error=error)
    room = simulate("room", width=320, sensor=sensor)
    zoom = fitted_zoom(map(room.frame, range(0, 300, 6)), room.ground_truth)
    assert zoom == (pytest.approx(1 + error, abs=0.012) if error else None)
    assert len(caplog.messages) == bool(error)


@pytest.mark.parametrize(
    ("name", "every", "zoom", "mended"),
    [
        ("1_rpy", 2, 1, None),
        ("1_rpy", 3, 0.9, None),  # too blurred
        ("3_cabinet_keyframes", 1, 1, None),
        ("3_cabinet_keyframes", 1, 0.9, pytest.approx(0.9, abs=0.02)),
    ],
)
def test_real_colour_is_left_alone_unless_it_is_zoomed(
    data_folder, caplog, name, every, zoom, mended
):
    recording = open_recording(data_folder / f"rgbd_dataset_freiburg{name}", every=every)
    warp = cv2.getRotationMatrix2D((319.5, 239.5), 0, zoom)
    frames = (
        replace(
            each,
            colour=cv2.warpAffine(each.colour, warp, (640, 480), None, 1, cv2.BORDER_REPLICATE),
        )
        for each in recording
    )
    assert fitted_zoom(frames, recording.ground_truth) == mended
    assert ("not registered" in caplog.text) == (zoom != 1)


def test_mended_colour_bends_the_path_less_than_half_as_much(monkeypatch):
    sensor = Sensor(colour_offset_m=(0.025, 0, 0), colour_focal_error=-0.1)
    room = simulate("room", width=320, sensor=sensor)
    frames, errors_m = list(map(room.frame, range(0, 300, 2))), []
    for _ in range(2):
        slam = Slam()
        for frame in frames:
            slam.process(frame)
        errors_m.append(evaluate(slam.trajectory(), room.ground_truth).ate_rmse_m)
        monkeypatch.setattr(ColourFit, "observe", lambda *_: None)
    assert errors_m[0] < 0.5 * errors_m[1]
