import cv2
import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording


def numbers(frames):
    return [int(frame.depth[0, 0]) - 5000 for frame in frames]


def test_choosing_frames(tum_folder):
    recording = open_recording(tum_folder, start=1, every=3, max_frames=2)
    assert len(recording) == 2
    assert numbers(recording) == numbers(recording) == [1, 4]
    assert numbers(open_recording(tum_folder).sample(4)) == [0, 3, 6, 9]


def test_options_override_even_a_broken_calibration(tum_folder):
    (tum_folder / "calibration.txt").write_text("ask the lab")
    frame = next(iter(open_recording(tum_folder, intrinsics=(40, -41, 16, 12), depth_scale=250)))
    assert (frame.camera.fx, frame.camera.fy, frame.depth_scale) == (40, -41, 250)


def test_unreadable_frames_are_skipped_and_counted(tum_folder, write_pair, capfd):
    (tum_folder / "depth/0.png").write_bytes(b"")
    (tum_folder / "depth/2.png").write_bytes((tum_folder / "depth/2.png").read_bytes()[:-30])
    (tum_folder / "rgb/4.png").unlink()
    write_pair(tum_folder / "depth/6.png", tum_folder / "rgb/6.png", 5006, size=(16, 12))
    noise = np.random.default_rng(0).integers(0, 255, (24, 32, 3), np.uint8)
    (tum_folder / "rgb/8.png").write_bytes(cv2.imencode(".jpg", noise)[1].tobytes()[:-200])
    recording = open_recording(tum_folder)
    for _ in range(2):
        assert numbers(recording) == [1, 3, 5, 7, 9]
        assert recording.skipped == 5
    assert "libpng" not in capfd.readouterr().err


def test_decoding_stays_a_few_frames_ahead(tum_folder):
    frames = iter(open_recording(tum_folder))
    next(frames)
    (tum_folder / "depth/9.png").unlink()
    assert numbers(frames) == list(range(1, 9))


def test_colour_is_brought_to_the_form_of_the_depth_image(tum_folder):
    cv2.imwrite(str(tum_folder / "rgb/0.png"), np.full((48, 64), 77, np.uint8))
    frame = next(iter(open_recording(tum_folder)))
    assert np.array_equal(frame.colour, np.full((24, 32, 3), 77))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 10}, "`start` 10 leaves none of the 10"),
        ({"start": -1}, "`start`"),
        ({"every": 0}, "`every`"),
        ({"max_frames": 0}, "`max_frames`"),
        ({"fps": 0}, "`fps`"),
        ({"fps": float("nan")}, "`fps`"),
        ({"depth_scale": 0}, "`depth_scale`"),
        ({"depth_scale": float("nan")}, "`depth_scale`"),
        ({"intrinsics": (30, 30, 16)}, "four intrinsics"),
        ({"intrinsics": (0, 30, 16, 12)}, "fx above zero"),
        ({"intrinsics": (525, 525, 319.5, 239.5)}, "do not suit images of 32x24"),
    ],
)
def test_bad_options(tum_folder, options, message):
    with pytest.raises(InputError, match=message):
        open_recording(tum_folder, **options)


def test_a_rate_does_not_replace_stamps(tum_folder, caplog):
    assert open_recording(tum_folder, fps=5).stamps[1] == 100.04
    assert "`fps` is ignored" in caplog.text


def test_odometry_goes_with_the_frames_that_it_covers(tum_folder):
    path = tum_folder / "wheels.txt"
    path.write_text("100020 0 0 0 0 0 0 1\n100140 3 0 0 0 0 0 1")  # in milliseconds
    robots = [frame.robot for frame in open_recording(tum_folder, odometry=path)]
    xs = [robot and robot.outside_from_camera[0, 3] for robot in robots]
    assert xs == pytest.approx([None, 0.5, 1.5, 2.5, *[None] * 6])
    path.write_text("7.5 0 0 0 0 0 0 1")
    with pytest.raises(InputError, match=r"cover no frame.*`odometry`"):
        open_recording(tum_folder, odometry=path)
