import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording


def test_frames_hold_raw_depth_and_rgb(tum_folder):
    recording = open_recording(tum_folder)
    frame = list(recording)[1]
    assert (frame.stamp, frame.colour_stamp, frame.stamp_unit_s) == (100.04, 100.045, 1)
    assert (frame.depth.dtype, frame.depth[0, 0], frame.depth_scale) == (np.uint16, 5001, 5000)
    assert frame.colour[0, 0].tolist() == [200, 100, 50]
    assert frame.camera.matrix.tolist() == [[30, 0, 15.5], [0, 31, 11.5], [0, 0, 1]]
    assert (recording.intrinsics_origin, recording.ground_truth) == ("calibration.txt", None)


def test_left_over_depth_shares_a_near_colour_image(tum_folder, caplog):
    (tum_folder / "rgb.txt").write_text("100.005 rgb/0.png\n100.085 rgb/2.png\n")
    frames = list(open_recording(tum_folder))
    assert [f.colour_stamp for f in frames] == [100.005] * 2 + [100.085] * 2 + [None] * 6
    assert frames[4].colour is None
    assert "6 of 10 depth images have no colour" in caplog.text


@pytest.mark.parametrize("order", [1, -1])
def test_associations_in_either_order_from_windows(tum_folder, order):
    (tum_folder / "depth.txt").unlink()
    (tum_folder / "depth").rename(tum_folder / "depth vidéo")
    lines = [",".join([f"{i},depth vidéo\\{i}.png", f"{i},rgb\\{i}.png"][::order]) for i in (3, 1)]
    (tum_folder / "associations.txt").write_text("\r\n".join(lines), encoding="utf-16")
    frames = list(open_recording(tum_folder))
    assert [(frame.stamp, frame.depth[0, 0]) for frame in frames] == [(1, 5001), (3, 5003)]
    assert frames[1].time_s == pytest.approx(0.1)


def test_a_renamed_sequence_is_known_by_its_header(tmp_path, write_pair):
    write_pair(tmp_path / "d.png", tmp_path / "c.png", 1, size=(640, 480))
    (tmp_path / "depth.txt").write_text("# file: 'rgbd_dataset_freiburg2_xyz.bag'\n1.5 d.png")
    assert open_recording(tmp_path).camera.fx == 520.9
    write_pair(tmp_path / "d.png", tmp_path / "c.png", 1, size=(512, 384))
    with pytest.raises(InputError, match=r"do not suit images of 512x384.*`intrinsics="):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("depth.txt", "# nothing", "lists no frames"),
        ("depth.txt", "100 depth/0.png\n100.04", "Line 2 .* an image's path"),
        ("depth.txt", "1.3E+09 depth/0.png\n1.3E+09 depth/1.png", "all its digits"),
        ("rgb.txt", "7.5 rgb/0.png", "one clock"),
    ],
)
def test_bad_lists(tum_folder, name, text, message):
    (tum_folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        open_recording(tum_folder)


@pytest.mark.parametrize(
    ("name", "count", "fy", "unit_s"),
    [
        ("rgbd_dataset_freiburg1_rpy", 722, 516.5, 1),
        ("living_room_traj2_frei_png", 440, -480, 1 / 30),
        ("rgbd_dataset_freiburg3_cabinet_keyframes", 58, 539.2, 1),
    ],
)
def test_public_recordings(data_folder, name, count, fy, unit_s):
    recording = open_recording(data_folder / name)
    frame = next(iter(recording))
    assert (len(recording), recording.camera.fy, frame.stamp_unit_s) == (count, fy, unit_s)
    assert frame.colour.shape == (480, 640, 3)
    assert 0.5 < np.median(frame.depth) * frame.metres_per_unit < 4
    assert recording.ground_truth.stamps[0] <= frame.stamp < recording.ground_truth.stamps[-1]
