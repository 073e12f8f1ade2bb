import json

import cv2
import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording

K = [[30, 0, 15.5, 0], [0, 31, 11.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
INTRINSICS = (30, 31, 15.5, 11.5)


def write(folder, depth_names, colour_names, size=(32, 24), colour_size=None):
    """Depth is 1000 plus the image's place in its list, and red is that place; None is no file."""
    for names, image in (
        (depth_names, lambda place: np.full(size[::-1], 1000 + place, np.uint16)),
        (colour_names, lambda place: np.full((*(colour_size or size)[::-1], 3), (9, 9, place))),
    ):
        for place, name in enumerate(names):
            if name is not None:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                samples = image(place).astype(np.uint16 if names is depth_names else np.uint8)
                (folder / name).write_bytes(cv2.imencode(".png", samples)[1].tobytes())


def places(recording):
    return [
        (int(f.depth[0, 0]) - 1000, None if f.colour is None else int(f.colour[0, 0, 0]))
        for f in recording
    ]


def shifted(x):
    pose = np.eye(4)
    pose[0, 3] = x
    return pose


PAIRED = [(0, 0), (1, 1), (2, 2)]


def test_scannet(tmp_path):
    numbers = (0, 20, 100)
    names = [f"depth/{n}.png" for n in numbers], [f"color/{n}.jpg" for n in numbers]
    write(tmp_path, *names, colour_size=(324, 242))
    for name in ("pose", "intrinsic"):
        (tmp_path / name).mkdir()
    np.savetxt(tmp_path / "intrinsic/intrinsic_depth.txt", K)
    np.savetxt(tmp_path / "intrinsic/intrinsic_color.txt", 10 * np.array(K))
    for number in numbers:
        np.savetxt(tmp_path / f"pose/{number}.txt", shifted(-np.inf if number == 20 else number))
    recording = open_recording(tmp_path)
    assert (recording.layout, recording.camera.fy, places(recording)) == ("ScanNet", 31, PAIRED)
    assert recording.ground_truth.stamps.tolist() == [0, 2 / 30]
    assert recording.ground_truth.poses[:, 0, 3].tolist() == [0, 100]


@pytest.mark.parametrize("below", [".", "results"])
def test_replica(tmp_path, below):
    names = (f"results/{name}" for name in ("depth{:06d}.png", "frame{:06d}.jpg"))
    write(tmp_path / "room0", *([name.format(n) for n in range(3)] for name in names), (1200, 680))
    np.savetxt(tmp_path / "room0/traj.txt", [shifted(n).ravel() for n in range(3)])
    recording = open_recording(tmp_path / "room0" / below)
    assert (recording.camera.cx, recording.depth_scale) == (599.5, 6553.5)
    assert places(recording) == PAIRED
    assert recording.ground_truth.poses[:, 0, 3].tolist() == [0, 1, 2]


def test_open3d_and_the_realsense_recorder(tmp_path):
    write(tmp_path, [f"depth/{n:06d}.png" for n in range(3)], [f"image/{n}.jpg" for n in (1, 2, 3)])
    camera = {"width": 32, "height": 24, "intrinsic_matrix": [30, 0, 0, 0, 31, 0, 15.5, 11.5, 1]}
    (tmp_path / "camera_intrinsic.json").write_text(json.dumps(camera | {"depth_scale": 4000}))
    with (tmp_path / "trajectory.log").open("w") as log:
        for n in range(3):
            np.savetxt(log, shifted(n), header=f"{n} {n} {n + 1}", comments="")
    recording = open_recording(tmp_path)
    assert (recording.camera.cx, recording.depth_scale, places(recording)) == (15.5, 4000, PAIRED)
    assert not recording.depth_scale_assumed
    assert open_recording(tmp_path, intrinsics=INTRINSICS).depth_scale == 4000
    assert recording.ground_truth.poses[:, 0, 3].tolist() == [0, 1, 2]


def test_bundlefusion_and_7_scenes(tmp_path):
    names = [[f"frame-{n:06d}.{kind}" for n in range(3)] for kind in ("depth.png", "color.jpg")]
    write(tmp_path / "apt0", *names)
    matrix = " ".join(map(str, np.ravel(K)))
    (tmp_path / "apt0/info.txt").write_text(
        "m_versionNumber = 4\nm_sensorName = StructureSensor\nm_depthWidth = 32\n"
        f"m_depthHeight = 24\nm_depthShift = 2000\nm_calibrationDepthIntrinsic = {matrix} \n"
        "m_frames.size = 3\n"
    )
    recording = open_recording(tmp_path / "apt0")
    assert (recording.layout, recording.camera.fy, recording.depth_scale) == (
        "BundleFusion",
        31,
        2000,
    )
    write(tmp_path / "chess/seq-01", *names, (640, 480))
    assert open_recording(tmp_path / "chess").camera.fx == 585


def test_eth3d(tmp_path):
    write(tmp_path, *([f"{kind}/{n}.5.png" for n in range(3)] for kind in ("depth", "rgb")))
    lines = [f"{n}.5 rgb/{n}.5.png {n}.5 depth/{n}.5.png\n" for n in range(3)]
    (tmp_path / "associated.txt").write_text("".join(lines))
    (tmp_path / "calibration.txt").write_text("30 31 15.5 11.5")
    recording = open_recording(tmp_path)
    assert (recording.layout, recording.depth_scale, places(recording)) == ("ETH3D", 5000, PAIRED)


@pytest.mark.parametrize(
    ("depth", "colour", "numbers"),
    [
        ("depth/{}.png", "rgb/{}.png", (2, 10, 100)),
        ("Depth/{:04d}.PNG", "Color/{}.JPG", (2, 10, 100)),
        ("depth/cam2 é {}_16bit.png", "colour/cam2 é {}.png", (2, 10, 100)),
        ("depth_{}.png", "rgb_{}.png", (2, 10, 100)),
        ("depth/{}.png", "rgb/{}.png", ("2024_10_59", "2024_11_00", "2024_11_59")),
    ],
)
def test_untidy_names(tmp_path, depth, colour, numbers, caplog):
    folder = tmp_path / "mon salon é [1]"
    write(folder, *([name.format(n) for n in numbers] for name in (depth, colour)))
    for place in {folder, *(path.parent for path in folder.rglob("*.*"))}:
        for litter in ("Thumbs.db", "._2.png", ".DS_Store", "notes 1.txt", "preview.png"):
            (place / litter).write_text("litter")
    recording = open_recording(folder, intrinsics=INTRINSICS)
    assert (places(recording), recording.stamps) == (PAIRED, [0, 1 / 30, 2 / 30])
    assert not caplog.records


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_stamps_in_names_and_ground_truth_in_seconds(tmp_path, per_second):
    def name(stream, ms):
        return f"{stream}/{ms / 1000 if per_second == 1 else ms * per_second // 1000}.png"

    stamps_ms = [1_700_000_000_000 + 100 * n for n in range(4)]
    colours = [None if n == 1 else name("rgb", ms + 4) for n, ms in enumerate(stamps_ms)]
    write(tmp_path, [name("depth", ms) for ms in stamps_ms], colours)
    (tmp_path / "groundtruth.txt").write_text(
        "".join(f"{ms / 1e3} 0 0 0 0 0 0 1\n" for ms in stamps_ms)
    )
    recording = open_recording(tmp_path, intrinsics=INTRINSICS)
    assert places(recording) == [(0, 0), (1, None), (2, 2), (3, 3)]
    np.testing.assert_allclose(np.diff([frame.time_s for frame in recording]), 0.1, atol=1e-5)
    np.testing.assert_allclose(recording.ground_truth.stamps, recording.stamps, rtol=1e-15)


def test_missing_images_do_not_shift_the_pairs(tmp_path, caplog):
    depths = [None if n == 3 else f"depth/{n}.png" for n in range(6)]
    write(tmp_path, depths, [None if n == 1 else f"rgb/{n}.png" for n in range(6)])
    found = places(open_recording(tmp_path, intrinsics=INTRINSICS))
    assert found == [(0, 0), (1, None), (2, 2), (4, 4), (5, 5)]
    assert "1 of 5 depth images have no colour" in caplog.text


@pytest.mark.parametrize(
    ("depths", "colours", "cause"),
    [
        (["depth/1.png", "depth/2.png"], ["rgb/70.png"], "not numbered like"),
        (["depth/1.png", "depth/2.png", "depth/2 (1).png"], [], "remove one"),
        (["depth/1.png", "depth/01.png"], [], "remove one"),
    ],
)
def test_doubtful_numbering_is_refused(tmp_path, depths, colours, cause):
    write(tmp_path, depths, colours)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path, intrinsics=INTRINSICS)


@pytest.mark.parametrize("suffix", [".tiff", ".npy", ".pfm"])
@pytest.mark.parametrize("below", [".", "depth"])
def test_floating_point_depth_alone(tmp_path, suffix, below):
    (tmp_path / "depth").mkdir()
    (tmp_path / "calibration.txt").write_text("30 31 15.5 11.5")
    metres = np.linspace(1, 2, 24 * 32, dtype=np.float32).reshape(24, 32)
    (np.save if suffix == ".npy" else cv2.imwrite)(str(tmp_path / f"depth/1{suffix}"), metres)
    (frame,) = open_recording(tmp_path / below)
    assert frame.colour is None
    np.testing.assert_array_equal(frame.depth * frame.metres_per_unit, metres)


def test_intrinsics_of_the_larger_colour_image_are_scaled(tmp_path):
    write(tmp_path, ["depth/0.png"], ["rgb/0.png"], colour_size=(96, 72))
    camera = open_recording(tmp_path, intrinsics=(90, 93, 47.5, 35.5)).camera
    assert (camera.fx, camera.fy, camera.cx, camera.cy) == pytest.approx(INTRINSICS)
    assert open_recording(tmp_path, intrinsics=INTRINSICS).camera.fx == 30


def test_a_calibration_s_distortion_is_removed(tmp_path):
    write(tmp_path, ["depth/0.png"], [])
    (tmp_path / "lens.yml").write_text("K: [30, 0, 15.5, 0, 31, 11.5, 0, 0, 1]\nD: [0.5, 0, 0, 0]")
    (frame,) = open_recording(tmp_path, calibration=tmp_path / "lens.yml")
    assert (frame.depth[0, 0], frame.depth[12, 16]) == (0, 1000)  # the corners see past the image


def test_lists_find_files_in_other_capitals(tum_folder):
    (tum_folder / "depth/3.png").rename(tum_folder / "depth/3.PNG")
    (tum_folder / "rgb").rename(tum_folder / "RGB")
    (tum_folder / "depth.txt").rename(tum_folder / "Depth.TXT")
    assert len(list(open_recording(tum_folder))) == 10


def write_others(folder, pattern, sample=np.uint8, channels=()):
    for n in range(3):
        (folder / pattern.format(n)).parent.mkdir(exist_ok=True)
        cv2.imwrite(str(folder / pattern.format(n)), np.full((24, 32, *channels), 77, sample))


@pytest.mark.parametrize(
    ("depth", "colour", "others"),
    [
        ("{}_depth.png", "{}.jpg", ["{}_mask.jpg"]),
        ("{}_depth.png", "{}.png", ["{}_depth_vis.png", "{}_normal.png", "{}_other.png"]),
        ("{}.png", "{}.jpg", []),
        ("d{}.png", "c{}.png", []),
        ("{}-depth.png", "{}-color.png", ["{}-label.png", "{}-depth-colorized.png"]),
        ("depth_raw/{}.png", "rgb_left/{}.png", ["rgb_right/{}.png", "depth_colormap/{}.png"]),
        ("depths/{}.png", "JPEGImages/{}.jpg", ["image_masks/{}.png"]),
        ("depth/{}.png", "{}.jpg", ["depth/{}_vis.png"]),
        ("depth/{}.png", "images/{}.jpg", ["images/{}_mask.png", "depth_color/{}.png"]),
        ("depthcam_{}_depth.png", "depthcam_{}_rgb.png", []),
    ],
)
def test_depth_and_colour_among_other_images(tmp_path, depth, colour, others):
    write(tmp_path, *([name.format(n) for n in range(3)] for name in (depth, colour)))
    for pattern in others:
        write_others(tmp_path, pattern)
    recording = open_recording(tmp_path, intrinsics=INTRINSICS)
    assert places(recording) == PAIRED
    named = {"depth": depth.format("N"), "colour": colour.format("N")}
    assert recording.details == (named if others else {})


def test_several_recordings_are_not_taken_for_streams(tmp_path):
    for name in ("depth_run1", "depth_run2"):
        write(tmp_path / name, ["0.png"], [])
    with pytest.raises(InputError, match="several recordings"):
        open_recording(tmp_path)


@pytest.mark.parametrize("name", ["rgb/{}.png", "ir/{}.png", "{}_ir.tiff"])
def test_infrared_of_16_bits_serves_as_colour(tmp_path, name):
    write(tmp_path, [f"depth/{n}.png" for n in range(3)], [])
    write_others(tmp_path, name, np.uint16)
    (brightness,) = {f.colour[0, 0, 0] for f in open_recording(tmp_path, intrinsics=INTRINSICS)}
    assert 128 < brightness < 240


def test_decimated_depth_beside_a_calibration_of_the_full_size(tmp_path):
    (tmp_path / "depth").mkdir()
    padded = np.pad(np.full((160, 213), 1000, np.uint16), ((0, 0), (0, 3)))
    cv2.imwrite(str(tmp_path / "depth/0.png"), padded)
    (tmp_path / "d435.txt").write_text("[ 640x480  p[319.5 239.5]  f[600 600]  None [0 0 0 0 0] ]")
    (frame,) = open_recording(tmp_path)
    assert frame.depth.all() and (frame.camera.width, frame.camera.fy) == (213, 200)


@pytest.fixture
def numbered(tmp_path):
    """Frames 3, 4 and 6, with files that hold neither a camera nor its path."""
    write(tmp_path, *([f"{kind}/{n}.png" for n in (3, 4, 6)] for kind in ("depth", "images")))
    np.savetxt(tmp_path / "imu_to_camera.txt", shifted(0.1))
    np.savetxt(tmp_path / "sensors.csv", [(9.8, 9.7, 9.6, 9.9)] * 3, delimiter=",")
    (tmp_path / "notes.txt").write_text("Recorded on: 3 May\nk: 2 people")
    (tmp_path / "CameraTrajectory.txt").write_text(
        "".join(f"{n} 9 9 9 0 0 0 1\n" for n in range(7))
    )
    return tmp_path


@pytest.mark.parametrize("name", ["K.txt", "kinect", "calib/left.ini", "cam_K.npy"])
def test_a_calibration_is_found_by_its_content(numbered, name, caplog):
    with pytest.raises(InputError, match="does not state its intrinsics"):
        open_recording(numbered)
    (numbered / "calib").mkdir()
    (np.save if name.endswith("npy") else np.savetxt)(numbered / name, np.array(K)[:3, :3])
    recording = open_recording(numbered)
    assert (recording.camera.fy, recording.ground_truth, caplog.messages) == (31, None, [])


@pytest.mark.parametrize(("colour_size", "fx", "causes"), [(1, 30, ["intrinsics"]), (2, 20, [])])
def test_a_calibration_of_two_cameras(tmp_path, colour_size, fx, causes):
    write(
        tmp_path, ["depth/0.png"], ["rgb/0.png"], colour_size=(32 * colour_size, 24 * colour_size)
    )
    cameras = {"depth": [20, 20, 16, 12], "color": [n * colour_size for n in (30, 30, 16, 12)]}
    fields = {name: {"intrinsics": values} for name, values in cameras.items()}
    (tmp_path / "rig.json").write_text(json.dumps(fields | {"depth_scale": 0.00025}))
    recording = open_recording(tmp_path)
    assert (recording.camera.fx, recording.depth_scale) == (fx, 4000)
    assert [finding.cause for finding in recording.findings] == causes


PATH = np.array([shifted(x) for x in (30, 40, 60)])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("poses.txt", PATH.reshape(-1, 16)),
        ("a.txt", PATH[:, :3].reshape(-1, 12)),
        ("a.csv", PATH.reshape(-1, 4)),
        ("a.txt", PATH[:, :3].reshape(-1, 4)),
        ("a.txt", PATH.swapaxes(1, 2).reshape(-1, 16)),
        ("a.txt", np.c_[[3, 4, 6], PATH.reshape(-1, 16)]),
        ("a.txt", [shifted(10 * n).ravel() for n in range(8)]),
        ("a.tum", [(n, 10 * n, 0, 0, 0, 0, 0, 1) for n in range(1, 9)]),
        ("a.txt", [(x, 0, 0, 0, 0, 0, 1) for x in (30, 40, 60)]),
        ("camera_poses.npy", PATH),
        ("{}_pose.txt", PATH),
        ("extrinsics/{}.txt", PATH),
    ],
)
@pytest.mark.parametrize("fps", [None, 1, 12.5])
def test_poses_are_found_by_their_content(numbered, name, content, fps):
    (numbered / name).parent.mkdir(exist_ok=True)
    parts = zip((3, 4, 6), content, strict=True) if "{" in name else [(0, content)]
    for number, part in parts:
        (np.save if name.endswith("npy") else np.savetxt)(numbered / name.format(number), part)
    odometry = None if name.startswith("{") else numbered / name.partition("/")[0]
    recording = open_recording(numbered, intrinsics=INTRINSICS, fps=fps, odometry=odometry)
    assert recording.stamps == pytest.approx(np.arange(3) / (fps or 30))
    assert recording.ground_truth.stamps.tolist() == recording.stamps
    np.testing.assert_array_equal(recording.ground_truth.poses, PATH)
    if odometry:
        np.testing.assert_array_equal([f.robot.outside_from_camera for f in recording], PATH)


def test_a_matrix_that_is_no_pose_is_named(numbered):
    np.savetxt(numbered / "traj.txt", [shifted(0).ravel(), 2 * shifted(0).ravel()])
    with pytest.raises(InputError, match=r"Matrix 2 of .*traj\.txt is no pose"):
        _ = open_recording(numbered, intrinsics=INTRINSICS).ground_truth


def test_the_hololens_walk_opens_as_it_is(data_folder):
    recording = open_recording(data_folder / "hololens_lounge")
    assert (len(recording), round(recording.camera.fx), recording.findings) == (373, 496, [])
    assert next(iter(recording)).colour.shape == (360, 540, 3)
    assert recording.ground_truth.stamps.tolist() == recording.stamps
    assert recording.ground_truth.poses[0, 2, 3] == pytest.approx(4.68, abs=1e-3)


def test_a_damaged_file_with_a_telling_name_is_not_passed_over(numbered, caplog):
    (numbered / "poses.txt").write_text("1 2 3")
    assert open_recording(numbered, intrinsics=INTRINSICS).ground_truth is None
    assert "poses.txt is not taken" in caplog.text
    (numbered / "camera_matrix.csv").write_text("30, 0, 15.5\n0, n/a, 11.5\n0, 0, 1")
    with pytest.raises(InputError, match=r"Line 2 of .*camera_matrix\.csv"):
        open_recording(numbered)
