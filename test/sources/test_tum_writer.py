import numpy as np
import pytest

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.tum_writer import write_tum

CAMERA = Camera(width=4, height=2, fx=3.25, fy=3.5, cx=1.5, cy=0.5)
TRUTH = Trajectory(np.array([0.5]), np.eye(4)[None])
COLOUR = np.arange(24, dtype=np.uint8).reshape(2, 4, 3)


def frames(count):
    depth = np.array([[1.5, np.nan, np.inf, 20], [0, -1, 0.0002, 13]], np.float32)
    for stamp in 0.5 + np.arange(count) / 8:
        yield Frame(stamp=stamp, camera=CAMERA, depth=depth, colour=COLOUR)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_written_recording_opens_with_no_options(tmp_path):
    write_tum(tmp_path, frames(2), TRUTH)
    recording = open_recording(tmp_path)
    frame = list(recording)[1]
    assert (frame.stamp, frame.camera, len(recording.ground_truth)) == (0.625, CAMERA, 1)
    assert frame.depth.tolist() == [[7500, 0, 0, 0], [0, 0, 1, 65000]]
    assert np.array_equal(frame.colour, COLOUR)


def test_only_its_own_earlier_recording_is_replaced(tmp_path):
    write_tum(tmp_path, frames(3), TRUTH)
    (tmp_path / "rgb/mine.png").write_text("mine")
    write_tum(tmp_path, frames(1), TRUTH)
    assert {path.name for path in tmp_path.glob("rgb/*")} == {"0.500000.png", "mine.png"}


def test_a_users_recording_is_left_alone(tum_folder):
    before = contents(tum_folder)
    with pytest.raises(OutputError, match="already holds rgb, depth"):
        write_tum(tum_folder, frames(1), TRUTH)
    assert contents(tum_folder) == before


def test_an_interruption_leaves_the_earlier_recording(tmp_path):
    def interrupted():
        yield from frames(1)
        raise KeyboardInterrupt

    write_tum(tmp_path, frames(3), TRUTH)
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_tum(tmp_path, interrupted(), TRUTH)
    assert contents(tmp_path) == before
