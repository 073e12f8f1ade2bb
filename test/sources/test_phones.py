"""Scans as Stray Scanner and Record3D save them."""

import json
import shutil
import struct

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.formats import read_ground_truth

COUNT, RATE_RAD_S = 6, 0.3
TIMES_S = 8000 + np.array([0, 1, 2, 4, 5, 6]) / 60
SMALL = (200, 200, 127.5, 95.5)


def optical_pose(time_s):
    """Held upright, so that the image's right is down; it turns about the vertical."""
    pose = np.eye(4)
    turn = Rotation.from_rotvec([0, RATE_RAD_S * (time_s - 8000), 0]).as_matrix()
    pose[:3, :3], pose[0, 3] = turn @ [[0, -1, 0], [-1, 0, 0], [0, 0, -1]], time_s - 8000
    return pose


POSES = np.array([optical_pose(time_s) for time_s in TIMES_S])
QUATERNIONS = Rotation.from_matrix(POSES[:, :3, :3]).as_quat()
CONFIDENCE = np.repeat(np.uint8([0, 1, 2]), 64)[:, None].repeat(256, 1)


def write_csv(path, header, rows):
    path.write_text(header + "".join(", ".join(map(str, row)) + "\n" for row in rows))


@pytest.fixture
def stray(tmp_path):
    for name in ("depth", "confidence"):
        (tmp_path / name).mkdir()
    video = cv2.VideoWriter(
        str(tmp_path / "rgb.mp4"), cv2.VideoWriter.fourcc(*"mp4v"), 60, (320, 240)
    )
    for index in range(COUNT):
        depth = np.full((192, 256), 400 + index, np.uint16)
        cv2.imwrite(str(tmp_path / f"depth/{index:06d}.png"), depth)
        cv2.imwrite(str(tmp_path / f"confidence/{index:06d}.png"), CONFIDENCE)
        video.write(np.full((240, 320, 3), (0, 100, 40 * index), np.uint8))
    video.release()
    write_csv(tmp_path / "camera_matrix.csv", "", [(1500, 0, 959.5), (0, 1500, 719.5), (0, 0, 1)])
    rows = [(TIMES_S[n], f"{n:06d}", *POSES[n, :3, 3], *QUATERNIONS[n]) for n in range(COUNT)]
    write_csv(tmp_path / "odometry.csv", "timestamp, frame, x, y, z, qx, qy, qz, qw\n", rows)
    # The phone's own y is along its long side, which is upright.
    rows = [(t, 0, -1, 0, 0, RATE_RAD_S, 0) for t in 8000 + np.arange(-5, 20) / 100]
    write_csv(tmp_path / "imu.csv", "timestamp, a_x, a_y, a_z, alpha_x, alpha_y, alpha_z\n", rows)
    return tmp_path


def assert_scan(recording):
    frames, camera = list(recording), recording.camera
    assert (camera.fx, camera.fy, camera.cx, camera.cy) == pytest.approx(SMALL)
    assert (recording.findings, recording.depth_scale_assumed) == ([], False)
    np.testing.assert_allclose(recording.stamps, TIMES_S, rtol=0, atol=1e-9)
    depths_m = [frame.depth[100, 0] * frame.metres_per_unit for frame in frames]
    np.testing.assert_allclose(depths_m, 0.4 + np.arange(COUNT) / 1000, atol=1e-6)
    for frame in frames:
        np.testing.assert_allclose(
            frame.robot.up / np.linalg.norm(frame.robot.up), [-1, 0, 0], atol=1e-9
        )
    return frames


def colour_numbers(frames):
    return [round(frame.colour[50, 50, 0] / 40) for frame in frames]


def test_stray_scanner(stray, caplog):
    recording = open_recording(stray, odometry=stray / "odometry.csv")
    frames = assert_scan(recording)
    assert colour_numbers(frames) == colour_numbers(recording) == list(range(COUNT))
    assert colour_numbers(open_recording(stray, start=1, every=2)) == [1, 3, 5]
    np.testing.assert_array_equal(frames[0].depth > 0, CONFIDENCE > 0)
    np.testing.assert_allclose(recording.ground_truth.poses, POSES, atol=1e-9)
    np.testing.assert_allclose([f.robot.outside_from_camera for f in frames], POSES, atol=1e-9)
    turned = frames[0].robot.gyro_from_camera.T @ frames[-1].robot.gyro_from_camera
    np.testing.assert_allclose(turned, POSES[0, :3, :3].T @ POSES[-1, :3, :3], atol=1e-9)
    assert not caplog.records


def test_the_frame_that_an_edit_list_hides_is_kept(stray):
    data = bytearray((stray / "rgb.mp4").read_bytes())
    (ticks_per_s,) = struct.unpack_from(">I", data, data.index(b"mdhd") + 16)
    struct.pack_into(">i", data, data.index(b"elst") + 16, ticks_per_s // 60)
    (stray / "rgb.mp4").write_bytes(data)
    assert cv2.VideoCapture(str(stray / "rgb.mp4")).read()[1][50, 50, 2] > 30
    assert colour_numbers(open_recording(stray)) == list(range(COUNT))


@pytest.mark.parametrize("is_cut", [False, True])
def test_stray_scanner_without_its_video(stray, is_cut, caplog):
    video = stray / "rgb.mp4"
    video.write_bytes(video.read_bytes()[:900]) if is_cut else video.unlink()
    assert all(frame.colour is None for frame in assert_scan(open_recording(stray)))
    assert ("depth alone" in caplog.text) == is_cut


@pytest.mark.parametrize("has_poses", [True, False])
def test_recent_scans_state_each_frame_s_intrinsics(stray, has_poses):
    (stray / "camera_matrix.csv").write_text("1540, 0, 959.5\n0, 1540, 719.5\n0, 0, 1")
    header = "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, fy, cx, cy, distortion_center_x, d_y\n"
    poses = np.hstack([POSES[:, :3, 3], QUATERNIONS]) * (1 if has_poses else np.nan)
    rows = [(TIMES_S[n], n, *poses[n], 1500, 1500, 959.5, 719.5, "", "") for n in range(COUNT)]
    write_csv(stray / "odometry.csv", header, rows)
    recording = open_recording(stray)
    assert_scan(recording)
    assert (recording.ground_truth is not None) == has_poses


def test_early_scans_have_poses_without_stamps(stray):
    write_csv(stray / "odometry.csv", "", np.hstack([POSES[:, :3, 3], QUATERNIONS]))
    (stray / "imu.csv").unlink()
    frames = open_recording(stray, odometry=stray / "odometry.csv", fps=60)
    assert frames.stamps[-1] == 5 / 60
    np.testing.assert_allclose([f.robot.outside_from_camera for f in frames], POSES, atol=1e-9)


def write_record3d(folder, name):
    opengl = POSES @ np.diag([1.0, -1, -1, 1])
    poses = np.hstack([Rotation.from_matrix(opengl[:, :3, :3]).as_quat(), opengl[:, :3, 3]])
    fields = {"w": 512, "h": 384, "fps": 60, "K": [400, 0, 0, 0, 400, 0, 255.5, 191.5, 1]}
    fields |= {"poses": poses.tolist(), "frameTimestamps": TIMES_S.tolist()}
    (folder / name).write_text(json.dumps(fields))
    for index in range(COUNT):
        bgr = np.full((384, 512, 3), (0, 100, 40 * index), np.uint8)
        yield index, np.full((192, 256), 0.4 + index / 1000, np.float32), bgr


def test_record3d(tmp_path, caplog):
    lzfse = pytest.importorskip("lzfse")
    (inner := tmp_path / "scan/rgbd").mkdir(parents=True)
    for index, depth, bgr in write_record3d(inner.parent, "metadata"):
        cv2.imwrite(str(inner / f"{index}.jpg"), bgr)
        (inner / f"{index}.depth").write_bytes(lzfse.compress(depth.tobytes()))
        (inner / f"{index}.conf").write_bytes(lzfse.compress(CONFIDENCE.tobytes()))
    archive = tmp_path / "scan.r3d"
    shutil.move(shutil.make_archive(tmp_path / "scan", "zip", inner.parent), archive)
    for path, poses in ((archive, archive), (inner.parent, inner.parent / "metadata")):
        frames = assert_scan(open_recording(path, odometry=poses))
        assert colour_numbers(frames) == list(range(COUNT))
        np.testing.assert_array_equal(frames[0].depth > 0, CONFIDENCE > 0)
        np.testing.assert_allclose([f.robot.outside_from_camera for f in frames], POSES, atol=1e-9)
    np.testing.assert_allclose(read_ground_truth(archive).poses, POSES, atol=1e-9)
    assert not caplog.records

    (inner / "2.depth").write_bytes((inner / "2.depth").read_bytes()[:-9])
    recording = open_recording(inner.parent)
    assert (colour_numbers(recording), recording.skipped) == ([0, 1, 3, 4, 5], 1)
    archive.write_bytes(archive.read_bytes()[:-50])
    (inner.parent / "metadata").write_text('{"w": 512}')
    for path in (archive, inner.parent):
        with pytest.raises(InputError, match=r"export .*again"):
            open_recording(path)


def test_record3d_s_export_of_exr_and_jpeg(tmp_path):
    exr = pytest.importorskip("OpenEXR")
    for name in ("depth", "rgb"):
        (tmp_path / name).mkdir()
    for index, depth, bgr in write_record3d(tmp_path, "metadata.json"):
        cv2.imwrite(str(tmp_path / f"rgb/{index}.jpg"), bgr)
        exr.File({}, {"R": depth}).write(str(tmp_path / f"depth/{index}.exr"))
    assert colour_numbers(assert_scan(open_recording(tmp_path))) == list(range(COUNT))
    (tmp_path / "depth/2.exr").write_bytes((tmp_path / "depth/2.exr").read_bytes()[:-40])
    assert colour_numbers(open_recording(tmp_path)) == [0, 1, 3, 4, 5]


def test_stray_scanner_s_columns_go_by_their_names(stray):
    lines = [line.split(", ") for line in (stray / "odometry.csv").read_text().splitlines()]
    write_csv(stray / "odometry.csv", "", [[*line[::-1], "remark"] for line in lines])
    assert_scan(open_recording(stray))
    write_csv(stray / "odometry.csv", "", lines[:1])
    recording = open_recording(stray)
    assert (len(list(recording)), recording.ground_truth) == (COUNT, None)
