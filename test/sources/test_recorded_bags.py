"""Bags as particular recorders leave them: the RealSense SDK, `record -a`, and faulty clocks."""

import struct
import zlib

import cv2
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2

from elasticfusion_ros.core.geometry.transforms import from_twist, separation
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.zstd_transport import zstd
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.bags import messages, open_bag
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.bags.timing import outline_fit

START_S, COUNT = 1.7e9, 40
K = np.array([[60, 0, 31.5], [0, 60, 23.5], [0, 0, 1.0]])
DEPTH, COLOUR, INFO = "/cam/depth/image_raw", "/cam/color/image_raw", "/cam/color/camera_info"


def scene(index):
    """A bright post crosses a dark wall. The corner pixel holds the frame's number."""
    depth, colour = np.full((48, 64), 3000, np.uint16), np.full((48, 64, 3), 40, np.uint8)
    columns = slice(5 + index, 15 + index)
    depth[:, columns], colour[:, columns] = 1000, (220, 150, 30)
    depth[0, 0], colour[0, 0] = 3000 + index, index
    return depth, colour


def numbers(frames):
    return [(int(frame.depth[0, 0]) - 3000, int(frame.colour[0, 0, 0])) for frame in frames]


def make(kind, *fields):
    return typestore().types[kind.replace("/", "/msg/")](*fields)


def info(frame="optical", model="plumb_bob", matrix=K, size=(64, 48)):
    return messages.camera_info(START_S, frame, size, matrix, model, np.zeros(5))


def record(path, lines):
    """Lines are the recorder's time, the topic, the message, and any bytes that follow it."""
    store, links, is_ros1 = typestore(), {}, path.suffix == ".bag"
    with rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=8) as writer:
        for time_s, topic, message, *tail in sorted(lines, key=lambda line: line[0]):
            kind = message.__msgtype__
            if topic not in links:
                types = typestore("ros1" if is_ros1 else "cdr")
                links[topic] = writer.add_connection(topic, kind, typestore=types)
            data = store.serialize_cdr(message, kind)
            data = bytes(store.cdr_to_ros1(data, kind) if is_ros1 else data) + b"".join(tail)
            writer.write(links[topic], round(time_s * 1e9), data)
    return path


def camera(depth_stamp=lambda t: t, colour_stamp=lambda t: t, depth_delay_s=0.0):
    lines = [(START_S, INFO, info())]
    for index in range(COUNT):
        (depth, colour), t = scene(index), START_S + index / 30
        lines.append((t, COLOUR, messages.image(colour_stamp(t), "optical", colour, "rgb8")))
        image = messages.image(depth_stamp(t), "optical", depth, "16UC1")
        lines.append((t + depth_delay_s, DEPTH, image))
    return lines


def coarse(t):
    return np.floor(t * 10 + 0.01) / 10


def stepping(step_s):
    return lambda t: t + step_s * (t > START_S + 0.65)


PAIRED = [(index, index) for index in range(COUNT)]


@pytest.mark.parametrize(
    ("clocks", "trouble"),
    [
        ({"depth_stamp": coarse, "colour_stamp": coarse}, "26 of the 40 images"),
        ({"colour_stamp": lambda t: 0}, "not stamped"),
        ({"depth_stamp": lambda t: t + 0.1}, "stamped 0.100 s later"),
        ({"colour_stamp": lambda t: t + 0.2}, "stamped 0.200 s earlier"),
        ({"colour_stamp": lambda t: t - START_S + 360}, "with that offset"),
        ({"depth_stamp": stepping(-0.52), "colour_stamp": stepping(-0.52)}, "back by 0.520 s"),
        ({"depth_stamp": stepping(-0.3)}, "back by 0.300 s after frame 20"),
        ({"colour_stamp": stepping(60)}, "forward by 60.000 s"),
    ],
)
def test_a_faulty_clock_is_named_and_costs_no_frame(tmp_path, clocks, trouble):
    recording = open_recording(record(tmp_path / "bag", camera(**clocks)))
    (finding,) = recording.findings
    assert finding.cause == "clock" and trouble in finding.message
    frames = list(recording)
    assert numbers(frames) == PAIRED
    np.testing.assert_allclose(np.diff([frame.time_s for frame in frames]), 1 / 30, atol=1e-4)
    assert max(abs(frame.colour_stamp - frame.stamp) for frame in frames) < 1e-4


@pytest.mark.parametrize("delay_s", [0, 0.1, 2])
def test_depth_that_only_arrives_late_is_no_fault(tmp_path, delay_s):
    recording = open_recording(record(tmp_path / "bag", camera(depth_delay_s=delay_s)))
    assert (recording.findings, numbers(recording)) == ([], PAIRED)


def test_copies_are_counted(tmp_path):
    lines = camera()
    recording = open_recording(record(tmp_path / "a.bag", lines + lines[1:11]))
    assert numbers(recording) == PAIRED
    assert "5 of the 45 images" in recording.findings[0].message


@pytest.mark.parametrize("wheel_stamp", [stepping(-1.5), lambda t: t])
def test_the_wheels_follow_a_step_of_the_clock(tmp_path, wheel_stamp):
    lines = camera(stepping(-1.5), stepping(-1.5))
    for time_s in START_S + np.arange(-5, 80) / 50:
        pose = from_twist(np.array([time_s - START_S, 0, 0, 0, 0, 0]))
        lines.append((time_s, "/tf", messages.tf(wheel_stamp(time_s), [("odom", "optical", pose)])))
    path = record(tmp_path / "bag", lines)
    for start in (0, 25):
        frames = open_recording(path, start=start)
        driven_m = [frame.robot.wheels_from_camera[0, 3] for frame in frames]
        np.testing.assert_allclose(driven_m, np.arange(start, COUNT) / 30, atol=1e-3)
    assert not open_recording(path, max_frames=10).findings


def packed(image, description, data):
    return make("sensor_msgs/CompressedImage", image.header, description, np.frombuffer(data, "u1"))


def twins(image, samples, pack):
    """What image_transport's plugins send for an image, even those that do not suit it."""
    is_depth, encoding = samples.ndim == 2, image.encoding
    fields = struct.pack("<IIBII", 48, 64, 0, image.step, len(encoding)) + encoding.encode()
    eight_bit = cv2.imencode(".jpg", samples.astype(np.uint8))[1].tobytes()
    png = bytes(12) + cv2.imencode(".png", samples)[1].tobytes() if is_depth else b""
    return {
        "": image,
        "/zstd": packed(image, "zstd", fields + pack(samples.tobytes())),
        "/compressed": packed(image, f"{encoding}; jpeg compressed", eight_bit),
        "/compressedDepth": packed(image, f"{encoding}; compressedDepth" * is_depth, png),
    }


@pytest.mark.parametrize("pack", [zlib.compress, zstd.compress])
@pytest.mark.parametrize(
    ("left_out", "used"),
    [
        ((), ("", "")),
        (("",), ("/compressedDepth", "/zstd")),
        (("", "/compressedDepth"), ("/zstd",) * 2),
    ],
)
def test_every_transport_of_each_topic(tmp_path, left_out, used, pack):
    lines = [(START_S, INFO, info())]
    for topic, samples, encoding in zip((DEPTH, COLOUR), scene(3), ("16UC1", "rgb8"), strict=True):
        every = twins(messages.image(START_S, "optical", samples, encoding), samples, pack)
        lines += [(START_S, topic + end, every[end]) for end in every if end not in left_out]
    for options in ({}, {"depth_topic": DEPTH, "rgb_topic": COLOUR}):
        recording = open_recording(
            tmp_path / "bag" if options else record(tmp_path / "bag", lines), **options
        )
        assert recording.details == {"depth": DEPTH + used[0], "colour": COLOUR + used[1]}
        (frame,) = recording
        assert all(map(np.array_equal, (frame.depth, frame.colour), scene(3)))


def test_infrared_of_16_bits_keeps_its_brightness(tmp_path):
    lines = [(START_S, "/ir/camera_info", info())]
    for index in range(4):
        depth, infrared = scene(index)[0], np.full((48, 64), 300, np.uint16)
        infrared[:, : 10 * index], infrared[:, 60:] = 2000, 150
        for name, samples in (("depth", depth), ("ir", infrared)):
            image = messages.image(START_S + index / 30, "optical", samples, "mono16")
            lines.append((START_S + index / 30, f"/{name}/image_raw", image))
    frames = list(open_recording(record(tmp_path / "bag", lines), rgb_topic="/ir/image_raw"))
    ((wall, dark),) = {(frame.colour[5, 50, 0], frame.colour[5, 62, 1]) for frame in frames}
    assert 15 < dark < wall - 15 < frames[1].colour[5, 0, 2] - 100


SDK_DEPTH, SDK_COLOUR = "/device_0/sensor_0/Depth_0", "/device_0/sensor_1/Color_0"


def sdk_lines(version):
    """An L515's quarter millimetres. The colour camera is 0.1 m left of the depth camera."""
    lines, is_text = [], version == "db3"

    def note(topic, kind, *fields):
        lines.append((1e-9, topic, make(kind, *fields)))

    note("/file_version", "std_msgs/UInt32", 4)
    option = f"/device_0/sensor_0/option/Depth{' ' if version == 'old' else '_'}Units/value"
    unit_m = 0.001 if version == "new" else 0.00025  # recent images state their own
    note(option, *(("std_msgs/String", str(unit_m)) if is_text else ("std_msgs/Float32", unit_m)))
    gyro, accel = "/device_0/sensor_2/Gyro_0", "/device_0/sensor_2/Accel_0"
    for stream, x in ((SDK_DEPTH, 0.0), (SDK_COLOUR, 0.1), (gyro, 0.0), (accel, 0.0)):
        if is_text:
            text = f"rotation=1,0,0,0,1,0,0,0,1;translation={x},0,0"
            note(f"{stream}/tf/ref_0", "std_msgs/String", text)
        else:
            turn = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
            shift = make("geometry_msgs/Vector3", x, 0.0, 0.0)
            note(f"{stream}/tf/0", "geometry_msgs/Transform", shift, turn)
    for stream in (SDK_DEPTH, SDK_COLOUR):
        text = "width=64;height=48;fx=60;ppx=31.5;fy=60;ppy=23.5;model=None;coeffs=0,0,0,0,0"
        if is_text:
            note(f"{stream}/camera_info", "std_msgs/String", text)
        else:
            lines.append((1e-9, f"{stream}/info/camera_info", info("", "Inverse Brown Conrady")))
    depth, colour = scene(20)
    for t in np.arange(1, 4) / 10:
        for stream, samples, encoding, unit_m in (
            (SDK_DEPTH, 4 * depth, "mono16", 0.00025),
            (SDK_COLOUR, colour, "rgb8", 0),
        ):
            image, tail = messages.image(360 + t, "0", samples, encoding), struct.pack("<f", unit_m)
            lines.append((t, f"{stream}/image/data", image, tail * (version == "new")))
    still = np.zeros(3)
    for t in np.arange(1, 80) / 200:
        turning = messages.imu(360 + t, "0", np.array([0, 0.5, 0]), still)
        upright = messages.imu(360.001 + t, "0", still, np.array([0, -9.8, 0]))
        lines += [(t, f"{gyro}/imu/data", turning), (t, f"{accel}/imu/data", upright)]
    return lines


@pytest.mark.parametrize("version", ["old", "new", "db3"])
def test_the_realsense_sdk(tmp_path, version, caplog):
    path = record(tmp_path / ("viewer" if version == "db3" else "viewer.bag"), sdk_lines(version))
    for options in ({}, {"intrinsics": (60, 60, 31.5, 23.5)}):
        recording = open_recording(path, **options)
        first, _, last = recording
        assert (recording.depth_scale, recording.depth_scale_assumed) == (4000, False)
        # 0.1 m at 1 m is 6 pixels.
        assert np.flatnonzero(first.depth[20] == 4000).tolist() == list(range(31, 41))
    np.testing.assert_allclose(last.robot.up / 9.8, [0, -1, 0], atol=1e-6)
    turned = np.eye(4)
    turned[:3, :3] = first.robot.gyro_from_camera.T @ last.robot.gyro_from_camera
    assert separation(turned, from_twist(np.array([0, 0, 0, 0, 0.1, 0])))[1] < 0.01
    assert not caplog.records
    topic = open_bag(path).topics[f"{SDK_DEPTH}/image/data"]
    assert typestore().deserialize_cdr(topic.data(0), topic.type).width == 64


def test_an_sdk_bag_without_extrinsics_is_refused(tmp_path):
    lines = [line for line in sdk_lines("old") if "/tf/" not in line[1]]
    with pytest.raises(InputError, match="not registered"):
        open_recording(record(tmp_path / "viewer.bag", lines))


def test_a_real_bag_of_the_sdk(data_folder):
    recording = open_recording(data_folder / "realsense_sdk")
    frame, _ = recording
    assert (recording.findings, recording.depth_scale, round(frame.camera.fx)) == ([], 1000, 307)
    assert outline_fit((frame.depth, frame.colour)) > 2  # 1.3 with the extrinsics reversed
