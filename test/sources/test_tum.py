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
    assert (frame.colour.shape, recording.findings) == ((480, 640, 3), [])
    assert 0.5 < np.median(frame.depth) * frame.metres_per_unit < 4
    assert recording.ground_truth.stamps[0] <= frame.stamp < recording.ground_truth.stamps[-1]


TWELVE = range(12)


@pytest.mark.parametrize(
    ("line", "colour_line"),
    [
        (lambda n: f"1.3E+09 depths/{n}.png", None),
        (lambda n: f"{sorted(map(str, TWELVE)).index(str(n)) / 30} depths/{n}.png", None),
        (lambda n: f"{n * 7 % 12 / 30} depths/{n}.png", None),
        (lambda n: f"{12.5 - n} depths/{n}.png", None),
        (lambda n: f"{1.7e9 + n * 1e-5} depths/{n}.png", None),
        (lambda n: f"{n / 30} depths/{n}.png", lambda n: f"{500 + n / 30} rgb/{n}.png"),
        (lambda n: f"2024-05-03T10:00:{n:02d} depths/{n}.png", None),
        (lambda n: f"{n / 30} /home/me/depth/{n}.png", None),
    ],
)
def test_nonsense_in_lists_gives_way_to_the_names(tmp_path, write_pair, line, colour_line):
    for n in TWELVE:
        write_pair(tmp_path / f"depths/{n}.png", tmp_path / f"rgb/{n}.png", 5000 + n)
    colour_line = colour_line or (lambda n: line(n).replace("depths", "rgb"))
    for name, each in (("depth.txt", line), ("rgb.txt", colour_line)):
        (tmp_path / name).write_text("\n".join(map(each, TWELVE)))
    recording = open_recording(tmp_path, intrinsics=(30, 30, 16, 12), fps=10)
    found = [(f.depth[0, 0] - 5000, f.colour is None, f.time_s) for f in recording]
    assert found == [(n, False, n / 10) for n in TWELVE]
    (finding,) = recording.findings
    assert finding.cause == "clock" and "order of their names" in finding.message


@pytest.mark.parametrize(
    ("order", "step_s", "causes"),
    [(range(10), -0.1, ["clock"]), (range(9, -1, -1), 0, []), ([*range(5, 10), *range(5)], 0, [])],
)
def test_a_list_s_own_order_holds(tum_folder, order, step_s, causes):
    for kind in ("depth", "rgb"):
        lines = [f"{at / 25 + step_s * (at > 5)} {kind}/{n}.png\n" for at, n in enumerate(order)]
        (tum_folder / f"{kind}.txt").write_text("".join(lines))
    recording = open_recording(tum_folder)
    assert [frame.depth[0, 0] - 5000 for frame in recording] == list(order)
    np.testing.assert_allclose([frame.time_s for frame in recording], np.arange(10) / 25)
    assert [finding.cause for finding in recording.findings] == causes


@pytest.mark.parametrize(("first", "is_assumed"), [("0 0 -2.5", False), ("0.3 0 -1", True)])
def test_icl_nuim_is_known_by_its_content(tmp_path, write_pair, first, is_assumed):
    for n in (1, 2):
        write_pair(tmp_path / f"depth/{n}.png", tmp_path / f"rgb/{n}.png", 1, size=(640, 480))
    lines = (f"{n} depth/{n}.png {n} rgb/{n}.png\n" for n in (1, 2))
    (tmp_path / "associations.txt").write_text("".join(lines))
    (tmp_path / "groundtruth.txt").write_text(f"1 {first} 0 0 0 1\n2 0 0 -2.4 0 0 0 1\n")
    recording = open_recording(tmp_path, fps=5)
    assert (recording.camera.fy, recording.intrinsics_assumed) == (-480, is_assumed)
    assert recording.ground_truth.stamps.tolist() == recording.stamps == [1, 2]
    assert [frame.time_s for frame in recording] == [0.2, 0.4]
