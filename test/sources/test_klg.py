"""Logs are packed here from the format's description."""

import struct
import tracemalloc
import zlib

import cv2
import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording

RGB = (200, 100, 50)


def depth(index, size):
    columns = np.random.default_rng(0).integers(0, 500, size[0])
    return (1000 + index + np.tile(columns, (size[1], 1))).astype("<u2")


def log(frames=4, size=(64, 48), packed=True, colour="jpeg", count=None, first=10**9, step=33333):
    data = struct.pack("<i", frames if count is None else count)
    rgb = np.full((*size[::-1], 3), RGB, np.uint8)
    picture = {"raw": rgb, "jpeg": cv2.imencode(".jpg", rgb)[1], "none": rgb[:0]}[colour].tobytes()
    for index in range(frames):
        readings = depth(index, size).tobytes()
        readings = zlib.compress(readings) if packed else readings
        stamp = (first + index * step) % 86_400_000_000
        data += struct.pack("<qii", stamp, len(readings), len(picture)) + readings + picture
    return data


@pytest.fixture
def path(tmp_path):
    (tmp_path / "calibration.txt").write_text("60 60 32 24\n")
    return tmp_path / "Büro 1.KLG"


@pytest.mark.parametrize("colour", ["raw", "jpeg", "none"])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("size", [(64, 48), (85, 48), (61, 47)])
def test_every_frame_is_read(path, size, packed, colour, caplog):
    path.write_bytes(log(size=size, packed=packed, colour=colour))
    frames = list(open_recording(path, intrinsics=(60, 60, size[0] / 2 + 1, size[1] / 2 - 1)))
    assert [frame.stamp for frame in frames] == [1000, 1000.033333, 1000.066666, 1000.099999]
    assert (frames[3].depth == depth(3, size)).all()
    assert frames[3].metres_per_unit == 0.001
    if colour == "none":
        assert frames[3].colour is None
    else:
        np.testing.assert_allclose(frames[3].colour[5, 5], RGB, atol=2)
    assert not caplog.records


def test_the_default_calibration_is_for_vga_only(tmp_path):
    (tmp_path / "a.klg").write_bytes(log(1, (640, 480), colour="none"))
    recording = open_recording(tmp_path)
    assert (recording.camera.fx, recording.intrinsics_assumed) == (528, True)
    (tmp_path / "a.klg").write_bytes(log(1, (320, 240), colour="none"))
    with pytest.raises(InputError, match=r"320x240.*`calibration="):
        open_recording(tmp_path)


def test_a_skewed_principal_point_does_not_choose_a_wrong_width(path):
    path.write_bytes(log(colour="none"))
    assert open_recording(path, intrinsics=(60, 60, 27, 28)).camera.width == 64


def test_red_and_blue_can_be_swapped(path):
    path.write_bytes(log(colour="raw"))
    assert next(iter(open_recording(path, swap_red_blue=True))).colour[0, 0].tolist() == [
        50,
        100,
        200,
    ]


@pytest.mark.parametrize(
    ("data", "frames"),
    [
        (log(count=0), 4),
        (log(count=2**31 - 1), 4),
        (log(count=-1), 4),
        (log()[:-1], 3),
        (log() + b"\1\2\3", 4),
        (log(count=0) + bytes(5000), 4),
    ],
    ids=["zero", "too high", "negative", "short frame", "short header", "zeros after a power cut"],
)
def test_cut_off_logs(path, data, frames, caplog):
    path.write_bytes(data)
    assert len(list(open_recording(path))) == frames
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    "data",
    [b"", bytes(4), b"not a log at all, only some text", struct.pack("<iqii", 1, 0, 2**31 - 1, 0)],
)
def test_no_whole_frame_is_refused_without_allocating(path, data):
    path.write_bytes(data)
    tracemalloc.start()
    with pytest.raises(InputError, match="no whole frame"):
        open_recording(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_damaged_first_frame_is_skipped(path):
    path.write_bytes(log()[:40] + b"junk" + log()[44:])
    recording = open_recording(path)
    assert (len(list(recording)), recording.skipped) == (3, 1)


@pytest.mark.parametrize(
    ("first", "step", "step_s"),
    [(86_399_950_000, 40_000, 0.04), (0, 0, 1 / 30), (0, 1, 1 / 30), (5000, 40, 0.04)],
    ids=["midnight", "unstamped", "frame numbers", "milliseconds"],
)
def test_time_goes_on_evenly(path, first, step, step_s):
    path.write_bytes(log(first=first, step=step))
    np.testing.assert_allclose(np.diff([frame.time_s for frame in open_recording(path)]), step_s)


def test_pose_files(path):
    path.write_bytes(log())
    recording, file = open_recording(path), path.with_name("poses")
    file.write_text("1000000000,0,0,0,0,0,0,1\n1000033333,1,2,3,0,0,0.70710678,0.70710678")
    poses = recording.read_poses(file)
    np.testing.assert_allclose(poses.stamps, recording.stamps[:2], rtol=1e-12)
    # 1 m forward, 2 left and 3 up, then a quarter turn to the left, in optical axes.
    moved = np.linalg.inv(poses.poses[0]) @ poses.poses[1]
    np.testing.assert_allclose(moved[:3, 2:], [[-1, -2], [0, -3], [0, 1]], atol=1e-6)
    file.write_text("1000.0 0 0 0 0 0 0 1\n1000.033333 1 2 3 0 0 0 1")
    np.testing.assert_array_equal(recording.read_poses(file).poses[1, :3, :3], np.eye(3))
