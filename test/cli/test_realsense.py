"""`run realsense` on the SDK's software device and on its playback. No physical camera is used."""

import json
import re
import signal
import sys
from itertools import islice

import numpy as np
import pytest

from elasticfusion_ros import ElasticFusionError, Slam, open_recording
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, to_twist
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.io.sources.bags.timing import outline_fit
from elasticfusion_ros.simulation import simulate

rs = pytest.importorskip("pyrealsense2", reason="install the extra `realsense`")

from elasticfusion_ros.io.sources.realsense import capture, device  # noqa: E402

START_MS, STEP_MS, UNIT_M = 1.7e12 + 0.123, 1000 / 30, 0.0002
SIZE, LENS = (160, 120), (131.25, 131.25, 79.5, 59.5)  # the simulator's
WALL = np.full(SIZE[::-1], 10_000, np.uint16), np.full((*SIZE[::-1], 3), 90, np.uint8)
UP, STILL = np.array([0, -9.8, 0]), np.eye(4)


def filled(record, **fields):
    for name, value in fields.items():
        setattr(record, name, value)
    return record


class Camera:
    """One of the SDK's software devices, laid out as a D435i. `send` is its shutter."""

    def __init__(self, context, serial, *, usb="3.2", colour_from_depth=STILL, distortion=(0,) * 5):
        self.device, self.sent, self._streams = rs.software_device(), 0, 0
        for field, text in (("name", "D435I"), ("serial_number", serial)):
            self.device.register_info(getattr(rs.camera_info, field), text)
        self.device.register_info(rs.camera_info.usb_type_descriptor, usb)
        self.stereo, self.rgb, self.motion = map(self.device.add_sensor, ("Stereo", "RGB", "IMU"))
        self.stereo.add_read_only_option(rs.option.depth_units, UNIT_M)
        self.gyro, self.accel = map(self._inertial, (rs.stream.gyro, rs.stream.accel))
        for fps in (60, 15, 30):
            self.depth = self._video(self.stereo, rs.stream.depth, rs.format.z16, fps, (0,) * 5)
            self._video(self.rgb, rs.stream.color, rs.format.yuyv, fps, distortion)
            self.colour = self._video(self.rgb, rs.stream.color, rs.format.rgb8, fps, distortion)
            for profile, link in (
                (self.colour, colour_from_depth),
                (self.gyro, STILL),
                (self.accel, STILL),
            ):
                self._link(profile, link)
        self.device.add_to(context)

    def _stream(self, stream, **fields):
        self._streams += 1
        return filled(stream, uid=self._streams, **fields)

    def _video(self, sensor, kind, layout, fps, distortion):
        size = dict(zip(("width", "height"), SIZE, strict=True))
        lens = filled(
            rs.intrinsics(), **size, **dict(zip(("fx", "fy", "ppx", "ppy"), LENS, strict=True))
        )
        filled(lens, model=rs.distortion.inverse_brown_conrady, coeffs=distortion)
        stream = self._stream(rs.video_stream(), type=kind, fmt=layout, fps=fps, **size)
        return sensor.add_video_stream(filled(stream, intrinsics=lens)).as_video_stream_profile()

    def _inertial(self, kind):
        stream = self._stream(rs.motion_stream(), type=kind, fmt=rs.format.motion_xyz32f, fps=200)
        return self.motion.add_motion_stream(stream).as_motion_stream_profile()

    def _link(self, profile, from_depth):
        rotation, translation = from_depth[:3, :3].T.ravel(), from_depth[:3, 3]
        link = filled(rs.extrinsics(), rotation=list(rotation), translation=list(translation))
        self.depth.register_extrinsics_to(profile, link)

    def send(self, depth=WALL[0], colour=WALL[1], rate=(0, 0, 0), force=UP):
        stamp_ms = START_MS + self.sent * STEP_MS
        for part in range(-5, 1):
            for profile, (x, y, z) in ((self.accel, force), (self.gyro, rate)):
                sample = filled(rs.software_motion_frame(), data=filled(rs.vector(), x=x, y=y, z=z))
                filled(sample, profile=profile, timestamp=stamp_ms + part * STEP_MS / 6)
                self.motion.on_motion_frame(sample)
        for sensor, profile, image in (
            (self.stereo, self.depth, depth),
            (self.rgb, self.colour, colour),
        ):
            if image is not None:
                frame = filled(rs.software_video_frame(), profile=profile, depth_units=UNIT_M)
                filled(frame, bpp=image.strides[1], stride=image.strides[0], pixels=image)
                sensor.on_video_frame(filled(frame, timestamp=stamp_ms, frame_number=self.sent))
        self.sent += 1


@pytest.fixture
def plug(monkeypatch):
    """Gives the product a context that lists only the software devices that are plugged in here."""
    context, listed = rs.context(json.dumps({"inherit": False, "device-mask": 0x1FF})), []
    # A context forgets a software device unless a list still holds it.
    context.set_devices_changed_callback(lambda change: listed.append(change.get_new_devices()))
    monkeypatch.setattr(rs, "context", lambda: context)
    monkeypatch.setattr(capture, "SILENCE_S", 0.3)
    cameras = []

    def plug(serial="11", **options):
        cameras.append(Camera(context, serial, **options))
        return cameras[-1]

    yield plug
    listed.clear()


@pytest.fixture
def once_started(monkeypatch):
    """A software device sends only when it is told to, and only to sensors that are running."""

    def once_started(action):
        def started(self):
            action()
            return pairs(self)

        monkeypatch.setattr(capture.Capture, "pairs", started)

    pairs = capture.Capture.pairs
    return once_started


@pytest.fixture(scope="module")
def walk():
    """The arguments of `send` for each frame of a walk through a room, and its true poses."""
    room = simulate("room", width=SIZE[0])
    poses, shots = room.ground_truth.poses[:25], []
    for index, frame in enumerate(islice(room, 24)):
        rate = to_twist(inverse(poses[index]) @ poses[index + 1])[3:] * 30
        depth = np.rint(frame.depth * frame.metres_per_unit / UNIT_M).astype(np.uint16)
        shots.append((depth, frame.colour, rate, 9.81 * poses[index][2, :3]))
    return shots, Trajectory((START_MS + np.arange(25) * STEP_MS) / 1000, poses)


@pytest.fixture
def film(plug, once_started, walk, monkeypatch):
    """The camera sends the walk, a frame for each that is mapped, and then `ending` happens."""

    def film(ending, count=24):
        camera, process = plug(), Slam.process

        def processed(*arguments):
            if camera.sent >= count:
                ending()
            else:
                camera.send(*walk[0][camera.sent])
            return process(*arguments)

        once_started(lambda: camera.send(*walk[0][0]))
        monkeypatch.setattr(Slam, "process", processed)
        return camera

    return film


def report_in(out):
    return json.loads((out / "report.json").read_text())


def test_ctrl_c_ends_a_scan_that_is_mapped_recorded_and_refined(
    elasticfusion, film, walk, out, monkeypatch
):
    process, bag = Slam.process, out / "scans" / "room.db3"
    camera = film(lambda: signal.raise_signal(signal.SIGINT))
    status, summary, notes = elasticfusion("run", "realsense", "-o", out, "--record", bag)
    report, path = report_in(out), read_trajectory(out / "trajectory.txt")
    assert (status, report["interrupted"], report["disconnected"]) == (0, False, False)
    assert report["tracked"] == len(path) == 24
    assert "Dropped: 0" in summary and "Levelled by gravity" in summary
    assert "D435I 11" in notes and "Depth scale 5000, from the device" in notes
    assert evaluate(path, walk[1]).ate_rmse_m < 0.01
    assert not camera.stereo.get_active_streams()

    monkeypatch.setattr(Slam, "process", process)
    assert elasticfusion("run", bag, "-o", out / "again").status == 0
    again = read_trajectory(out / "again" / "trajectory.txt")
    assert np.array_equal(again.stamps, path.stamps)
    np.testing.assert_allclose(again.poses[:, :3, 3], path.poses[:, :3, 3], atol=0.01)
    refined = elasticfusion("refine", out, "-o", out / "refined")
    assert refined.status == 0, refined.err
    assert report_in(out / "refined")["refinement"]["recorded_frames"] == 24


def test_a_pulled_cable_leaves_results(elasticfusion, film, out):
    film(lambda: None, count=12)
    status, _, notes = elasticfusion("run", "realsense:11", "-o", out)
    report = report_in(out)
    assert (status, report["tracked"], report["disconnected"]) == (0, 12, True)
    assert notes.count("cable") == 1 and any("cable" in each for each in report["verdict"]["notes"])


def test_any_other_signal_is_an_interruption(elasticfusion, film, out):
    film(lambda: signal.raise_signal(signal.SIGTERM), count=12)
    assert elasticfusion("run", "realsense", "-o", out).status == 130
    assert report_in(out)["interrupted"]


def test_depth_is_aligned_and_undistorted_as_the_sdk_projects_and_as_its_bag_is_read(
    plug, once_started, tmp_path
):
    move = from_twist(np.array([0.06, 0.01, 0, 0, 0.02, 0.05]))
    camera = plug(colour_from_depth=move, distortion=(0.3, -0.1, 0.002, 0.001, 0))
    depth, colour = (each.copy() for each in WALL)
    depth[18:23, 128:133] = 5000
    near = rs.rs2_deproject_pixel_to_point(camera.depth.get_intrinsics(), [130, 20], 1)
    point = rs.rs2_transform_point_to_point(camera.depth.get_extrinsics_to(camera.colour), near)
    u, v = np.rint(rs.rs2_project_point_to_pixel(camera.colour.get_intrinsics(), point)).astype(int)
    colour[v - 2 : v + 3, u - 2 : u + 3] = 255, 0, 0
    once_started(lambda: camera.send(depth, colour))
    recording = open_recording("realsense", record=tmp_path / "one.db3", max_frames=1)
    (frame,) = recording

    pinhole = (frame.camera.matrix @ point / point[2])[:2]
    assert np.linalg.norm(pinhole - (u, v)) > 3
    is_near = np.abs(frame.depth * frame.metres_per_unit - point[2]) < 0.01
    for spot in (is_near, frame.colour[..., 0] > 170):
        np.testing.assert_allclose(np.argwhere(spot).mean(axis=0)[::-1], pinhole, atol=0.7)
    (stored,) = open_recording(recording.recipe.path)
    assert (stored.stamp, stored.camera, stored.depth_scale) == (frame.stamp, frame.camera, 5000)
    assert np.array_equal(stored.colour, frame.colour)
    assert np.mean(np.abs(stored.depth.astype(int) - frame.depth) <= 1) > 0.999


@pytest.mark.parametrize("every", [1, 3])
def test_a_slow_caller_drops_frames_but_no_turn_of_the_gyro(plug, once_started, every, tmp_path):
    camera, rate = (
        plug(colour_from_depth=from_twist(np.array([0, 0, 0, 0, 0, np.pi / 2]))),
        (0.3, 0, 0),
    )
    once_started(lambda: camera.send(rate=rate))
    recording, frames = open_recording("realsense", every=every), []
    for frame in recording:
        frames.append(frame)
        while camera.sent <= 60:
            camera.send(rate=rate)
    numbers = [round((each.stamp * 1000 - START_MS) / STEP_MS) for each in frames]
    assert numbers == {1: [0, *range(53, 61)], 3: [0, 53, 54, 57, 60]}[every]
    assert recording.dropped + len(frames) == 60 // every + 1
    assert all(each.colour_stamp == each.stamp for each in frames)
    assert recording.recipe is None and recording.disconnected
    turned = np.eye(4)
    turned[:3, :3] = frames[0].robot.gyro_from_camera.T @ frames[-1].robot.gyro_from_camera
    np.testing.assert_allclose(to_twist(turned)[3:], [0, 0.6, 0], atol=1e-3)
    np.testing.assert_allclose(frames[-1].robot.up, [9.8, 0, 0], atol=1e-3)


def test_dropped_frames_are_in_the_summary_and_the_report(elasticfusion, film, walk, out):
    camera = film(lambda: [camera.send(*walk[0][11]) for _ in range(28)], count=12)
    _, summary, notes = elasticfusion("run", "realsense", "-o", out, "--max-frames", 13)
    assert report_in(out)["dropped"] == 20 and "Dropped: 20" in summary
    assert "20 more frames" in notes and "--record" in notes


def test_the_start_waits_for_colour_and_its_loss_is_told(plug, once_started, caplog):
    camera = plug()
    once_started(lambda: [camera.send(colour=each) for each in (None, None, None, WALL[1])])
    frames = []
    for frame in open_recording("realsense", max_frames=70):
        frames.append(frame)
        camera.send(colour=None)
    assert frames[0].colour_stamp == frames[0].stamp and frames[-1].colour is None
    assert caplog.text.count("sends no colour images") == 1


def test_options_choose_the_streams(plug, once_started, caplog):
    camera = plug()
    plug("22", usb="2.1")
    assert open_recording("realsense:11", fps=60).details["colour"] == "160x120 at 60 Hz"
    assert not caplog.records
    assert open_recording("realsense:22").details["depth"] == "160x120 at 15 Hz"
    assert "USB 3" in caplog.text
    once_started(camera.send)
    (frame,) = open_recording("realsense:11", rgb_topic="none", max_frames=1)
    assert frame.colour is None and np.array_equal(frame.depth, WALL[0])
    given = open_recording("realsense:11", intrinsics=(120, 120, 80, 60), max_frames=1)
    assert [each.camera.fx for each in given] == [120]


def test_an_imu_that_cannot_be_had_is_left_out(plug, once_started, caplog):
    camera = plug()
    camera.motion.open(camera.gyro)
    once_started(camera.send)
    (frame,) = open_recording("realsense", max_frames=1)
    assert frame.robot is None and "without its IMU" in caplog.text


def test_a_bag_that_stops_growing_is_told(plug, once_started, tmp_path, caplog):
    camera, bag = plug(), tmp_path / "gone.db3"
    once_started(camera.send)
    for _ in open_recording("realsense", record=bag, max_frames=70):
        bag.unlink(missing_ok=True)
        camera.send()
    assert caplog.text.count("has stopped growing") == 1


@pytest.mark.parametrize(
    ("serials", "words", "remedy"),
    [
        ("", "realsense", "No RealSense is plugged in: connect one"),
        ("11 22", "realsense", "give realsense:11 (D435I) or realsense:22 (D435I)"),
        ("11", "realsense:5", "No camera is 5: give realsense:11"),
        ("11", "realsense --fps 25", "give --fps one of [15, 30, 60]"),
        ("11", "realsense --record scan.bag", "/scan.db3."),
        ("11", "realsense --record old.db3", "exists already"),
        ("11", "realsense --record old.db3/scan.db3", "give --record another path"),
        ("11", "realsense --record scan.db3", "sends no depth images"),
        ("11", "realsense --poses old.db3", "leave it out"),
        ("11", "realsense --depth-topic /depth", "has no topics"),
        ("", "realsense:old.db3", "The SDK cannot play"),
        ("", "old.db3 --record scan.db3", "is no camera"),
    ],
)
def test_one_message_says_what_to_do(
    elasticfusion, plug, tmp_path, monkeypatch, serials, words, remedy
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(device, "_USB_DEVICES", tmp_path)
    (tmp_path / "old.db3").write_text("kept")
    for serial in serials.split():
        plug(serial)
    status, _, notes = elasticfusion("run", *words.split(), "-o", "out")
    (error,) = [line for line in notes.splitlines() if line.startswith("Error:")]
    assert status == 2 and remedy in error
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("old.db3", "kept")]


def test_a_camera_that_is_in_use_or_forbidden(plug, tmp_path, monkeypatch):
    (tmp_path / "2-1").mkdir()
    (tmp_path / "2-1" / "product").write_text("Intel(R) RealSense(TM) Depth Camera 435i\n")
    monkeypatch.setattr(device, "_USB_DEVICES", tmp_path)
    with pytest.raises(ElasticFusionError, match=r"435i is plugged in, .* /etc/udev/rules\.d"):
        open_recording("realsense")
    camera = plug()
    camera.stereo.open(camera.depth)
    with pytest.raises(ElasticFusionError, match="close other programs"):
        list(open_recording("realsense"))
    assert not camera.motion.get_active_streams()


def test_a_folder_of_that_name_stays_a_recording(plug, recording, monkeypatch):
    plug()
    monkeypatch.chdir(recording.rename(recording.with_name("realsense")).parent)
    assert len(open_recording("realsense")) == 36
    assert open_recording("realsense:").is_live


def test_the_example_in_the_docs(film, checkout, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    film(lambda: None, count=12)
    text = (checkout / "docs" / "realsense.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "0 True\n"
    assert len(read_trajectory(tmp_path / "out" / "trajectory.txt")) == 12


def test_a_compressed_bag_of_the_viewer_gives_the_cameras_stamps(plug, walk, tmp_path):
    camera, queue = plug(), rs.frame_queue()
    recorder = rs.recorder(str(tmp_path / "viewer.db3"), camera.device, True)
    for sensor, profile in (camera.stereo, camera.depth), (camera.rgb, camera.colour):
        sensor.open(profile)
        sensor.start(queue)
    for shot in walk[0][:3]:
        camera.send(*shot)
    del recorder
    frames = list(open_recording(tmp_path / "viewer.db3"))
    np.testing.assert_allclose([each.stamp for each in frames], walk[1].stamps[:3], 0, 1e-6)
    assert np.array_equal(frames[2].colour, walk[0][2][1])


def test_without_the_package(elasticfusion, out, monkeypatch):
    for name in [name for name in sys.modules if ".sources.realsense." in name]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pyrealsense2", None)
    status, _, notes = elasticfusion("run", "realsense", "-o", out)
    assert status == 2 and "pip install '.[realsense]'" in notes


def test_the_sdk_plays_a_real_cameras_bag(data_folder):
    bag = data_folder / "realsense_sdk" / "single_depth_color_640x480.bag"
    recording = open_recording(f"realsense:{bag}")
    frames, stored = list(recording), {each.stamp: each for each in open_recording(bag)}
    with pytest.raises(ElasticFusionError, match="is a bag already"):
        open_recording(f"realsense:{bag}", record="again.db3")
    assert frames and not recording.disconnected
    for frame in frames:
        assert frame.camera == stored[frame.stamp].camera
        assert np.mean(frame.depth == stored[frame.stamp].depth) > 0.99
    (coloured,) = [each for each in frames if each.colour is not None]
    assert outline_fit((coloured.depth, coloured.colour)) > 2
