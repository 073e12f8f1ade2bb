"""Bags from rosbags' writers, and from the formats' descriptions with CDR packed by hand."""

import bz2
import sqlite3
import struct
from contextlib import closing

import cv2
import lz4.frame
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2

from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.bags import find_camera, open_bag
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.bags.compression import zstd
from elasticfusion_ros.io.sources.bags.tf import fixed_transform
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.io.sources.poses import BODY_FROM_OPTICAL
from elasticfusion_ros.io.sources.recipe import Recipe
from elasticfusion_ros.io.sources.recording import reopen

WIDTH, HEIGHT, FRAMES, START_NS, STEP_NS = 64, 48, 8, 1_700_000_000 * 10**9, 40_000_000
NOISE = np.random.default_rng(0).integers(0, 200, (HEIGHT, WIDTH)).astype(np.uint16)
NOISE[0, 0] = 0
IMAGE, INFO = "sensor_msgs/msg/Image", "sensor_msgs/msg/CameraInfo"
COMPRESSED, TF = "sensor_msgs/msg/CompressedImage", "tf2_msgs/msg/TFMessage"


def cdr(*fields):
    """Fields are strings, byte sequences, or pairs of a struct code and its values."""
    data = b""
    for field in fields:
        if isinstance(field, str | bytes):
            raw = field.encode() + b"\0" if isinstance(field, str) else field
            data += bytes(-len(data) % 4) + struct.pack("<I", len(raw)) + raw
        else:
            code, *values = field
            data += bytes(-len(data) % struct.calcsize(code) if values else 0)
            data += struct.pack(f"<{len(values)}{code}", *values)
    return b"\0\1\0\0" + data


def header(stamp_ns, frame):
    return ("I", *divmod(stamp_ns, 10**9)), frame


def image(stamp_ns, frame, samples, encoding):
    size, step = ("I", *samples.shape[:2]), ("I", samples[0].nbytes)
    return IMAGE, cdr(*header(stamp_ns, frame), size, encoding, ("B", 0), step, samples.tobytes())


def depth(index, frame="optical"):
    return image(START_NS + index * STEP_NS, frame, 2000 + index + NOISE, "16UC1")


def colour(index, frame="optical"):
    samples = np.full((HEIGHT, WIDTH, 3), (50, 100, 200 + index), np.uint8)
    return image(START_NS + index * STEP_NS + 3_000_000, frame, samples, "bgr8")


def info(frame="optical", f=60):
    k, p = [f, 0, 31.5, 0, f, 23.5, 0, 0, 1], [f, 0, 31.5, 0, 0, f, 23.5, 0, 0, 0, 1, 0]
    lens = "plumb_bob", ("I", 5), ("d", *[0] * 5, *k, *np.eye(3).flat, *p)
    return INFO, cdr(
        *header(START_NS, frame), ("I", HEIGHT, WIDTH), *lens, ("I", *[0] * 6), ("B", 0)
    )


def link(parent, child, x=0.0):
    return TF, cdr(("I", 1), *header(0, parent), child, ("d", x, 0, 0, 0, 0, 0, 1))


def camera(prefix="/camera", frames=range(FRAMES), frame="optical"):
    """Messages as (topic, type, data)."""
    messages = [(f"{prefix}/color/camera_info", *info(frame))]
    for index in frames:
        messages.append((f"{prefix}/color/image_raw", *colour(index, frame)))
        messages.append((f"{prefix}/aligned_depth_to_color/image_raw", *depth(index, frame)))
    return messages


def sized(data):
    return struct.pack("<I", len(data)) + data


PACK = {"": bytes, "none": bytes, "zstd": zstd.compress, "lz4": lz4.frame.compress}
PACK["bz2"] = bz2.compress


def mcap_bytes(messages, compression="", per_chunk=3):
    def record(opcode, body):
        return struct.pack("<BQ", opcode, len(body)) + body

    channels, records = {}, []
    for number, (topic, type_name, data) in enumerate(messages):
        before = b""
        if topic not in channels:
            key = channels[topic] = struct.pack("<H", len(channels) + 1)
            before = record(3, key + sized(type_name.encode()) + sized(b"ros2msg") + sized(b""))
            before += record(4, 2 * key + sized(topic.encode()) + sized(b"cdr") + sized(b""))
        times = struct.pack("<IQQ", number, START_NS + number, START_NS + number)
        records.append(before + record(5, channels[topic] + times + data))
    body = b""
    for at in range(0, len(records), per_chunk):
        plain = b"".join(records[at : at + per_chunk])
        packed = PACK[compression](plain)
        fields = struct.pack("<QQQI", 0, 0, len(plain), 0) + sized(compression.encode())
        body += record(6, fields + struct.pack("<Q", len(packed)) + packed)
    magic, opening = b"\x89MCAP0\r\n", record(1, sized(b"ros2") + sized(b""))
    return magic + opening + body + record(15, bytes(4)) + record(2, bytes(20)) + magic


def write_mcap(path, messages):
    path.write_bytes(mcap_bytes(messages))
    return path


def write_sqlite(path, messages, page_bytes=4096):
    """Humble's tables."""
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript(
            f"PRAGMA page_size = {page_bytes};"
            "CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT,"
            " serialization_format TEXT, offered_qos_profiles TEXT);"
            "CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER,"
            " data BLOB); CREATE INDEX timestamp_idx ON messages (timestamp ASC);"
        )
        topics = {}
        for number, (topic, type_name, data) in enumerate(messages):
            if topic not in topics:
                row = topics.setdefault(topic, len(topics) + 1), topic, type_name
                database.execute("INSERT INTO topics VALUES (?, ?, ?, 'cdr', '')", row)
            row = topics[topic], START_NS + number, data
            database.execute("INSERT INTO messages VALUES (NULL, ?, ?, ?)", row)
    return path


def write_ros1(path, messages, compression="none"):
    writer, connections = rosbag1.Writer(path), {}
    writer.chunk_threshold = 20_000
    if compression != "none":
        writer.set_compression(writer.CompressionFormat[compression.upper()])
    with writer:
        for number, (topic, name, data) in enumerate(messages):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=typestore("ros1"))
            writer.write(connections[topic], START_NS + number, typestore().cdr_to_ros1(data, name))
    return path


def numbers(path, **options):
    """The number of each frame, after checking that all of it is as it was written."""
    recording, found = open_recording(path, **options), []
    for frame in recording:
        index = int(frame.depth[0, 0]) - 2000
        assert (frame.depth == 2000 + index + NOISE).all()
        assert (frame.colour == (200 + index, 100, 50)).all()
        assert frame.stamp == pytest.approx((START_NS + index * STEP_NS) / 1e9, abs=1e-6, rel=0)
        found.append(index)
    assert (recording.camera.fx, recording.camera.cx, recording.skipped) == (60, 31.5, 0)
    return found


ALL = list(range(FRAMES))


@pytest.mark.parametrize("compression", ["", "zstd", "lz4"])
def test_a_bare_mcap(tmp_path, compression, caplog):
    (tmp_path / "sans suffixe é").write_bytes(mcap_bytes(camera(), compression))
    assert numbers(tmp_path / "sans suffixe é") == ALL
    assert numbers(tmp_path / "sans suffixe é", start=1, every=3) == [1, 4, 7]
    assert not caplog.records


@pytest.mark.parametrize("compression", ["none", "bz2", "lz4"])
def test_ros_1(tmp_path, compression, caplog):
    write_ros1(tmp_path / "a.bag", camera(), compression)
    assert numbers(tmp_path / "a.bag") == numbers(tmp_path) == ALL
    assert not caplog.records


@pytest.mark.parametrize("mode", ["NONE", "FILE", "MESSAGE"])
@pytest.mark.parametrize("storage", list(rosbag2.StoragePlugin))
def test_rosbag2_folders(tmp_path, storage, mode, caplog):
    writer, connections = rosbag2.Writer(tmp_path / "bag", version=9, storage_plugin=storage), {}
    writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic, name, data in camera():
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=typestore())
            writer.write(connections[topic], START_NS, data)
    (tmp_path / "bag" / "._bag.mcap").write_text("left by a Mac")
    assert numbers(tmp_path / "bag") == numbers(tmp_path) == ALL
    assert not caplog.records
    (tmp_path / "bag" / "metadata.yaml").unlink()
    assert numbers(tmp_path / "bag") == ALL
    assert len(caplog.records) == 1


@pytest.mark.parametrize(("write", "suffix"), [(write_mcap, "mcap"), (write_sqlite, "db3")])
def test_a_split_bag_and_a_missing_part(tmp_path, write, suffix, caplog):
    messages, names = camera(), [f"my bag_{part}.{suffix}" for part in (0, 2, 10)]
    for name, part in zip(names, (messages[:6], messages[6:13], messages[13:]), strict=True):
        write(tmp_path / name, part)
    (tmp_path / "metadata.yaml").write_text("relative_file_paths:\n  - " + "\n  - ".join(names))
    assert (numbers(tmp_path), caplog.messages) == (ALL, [])
    (tmp_path / names[2]).unlink()
    assert numbers(tmp_path) == ALL[:6]
    assert f"lacks {names[2]}" in caplog.text


def test_two_bags_in_a_folder_are_not_merged(tmp_path):
    for name in ("kitchen.mcap", "hall.mcap"):
        write_mcap(tmp_path / name, camera())
    with pytest.raises(InputError, match=r"give one of hall\.mcap, kitchen\.mcap"):
        open_recording(tmp_path)


@pytest.mark.parametrize("write", [write_mcap, write_ros1])
@pytest.mark.parametrize(("beyond", "expected"), [(-1, 4), (0, 5), (2000, 5)])
def test_a_cut_gives_every_whole_frame_and_one_warning(tmp_path, write, beyond, expected, caplog):
    data = write(tmp_path / "cut.bag", camera()).read_bytes()
    fifth = (2004 + NOISE).tobytes()
    (tmp_path / "cut.bag").write_bytes(data[: data.index(fifth) + len(fifth) + beyond])
    assert numbers(tmp_path / "cut.bag") == ALL[:expected]
    assert len(caplog.records) == 1


def test_a_ros_1_recorder_that_was_killed(tmp_path, caplog):
    """Its header points to no index, and its open chunk has a length of zero."""

    def record(data=b"", **fields):
        return sized(b"".join(sized(k.encode() + b"=" + v) for k, v in fields.items())) + sized(
            data
        )

    plain = b""
    for number, (topic, name, data) in enumerate(camera()):
        key, type_field = struct.pack("<I", number), b"type=" + name.replace("/msg", "").encode()
        plain += record(sized(type_field), op=b"\7", conn=key, topic=topic.encode())
        plain += record(
            bytes(typestore().cdr_to_ros1(data, name)), op=b"\2", conn=key, time=bytes(8)
        )
    start = b"#ROSBAG V2.0\n" + record(op=b"\3", index_pos=bytes(8), chunk_count=bytes(4))
    for compression in ("none", "lz4", "bz2"):
        chunk = record(op=b"\5", compression=compression.encode(), size=bytes(4))
        (tmp_path / "a.bag.active").write_bytes(start + chunk + PACK[compression](plain)[:-2])
        assert numbers(tmp_path) == (ALL[:-1] if compression == "none" else ALL)
    assert len(caplog.records) == 3


def test_a_cut_inside_a_compressed_chunk_or_file(tmp_path, caplog):
    (tmp_path / "a.mcap").write_bytes(mcap_bytes(camera(), "lz4", per_chunk=99)[:-1000])
    assert 3 < len(numbers(tmp_path / "a.mcap")) < FRAMES
    whole = mcap_bytes(camera(frames=range(30)))
    (tmp_path / "b.mcap.zstd").write_bytes(zstd.compress(whole)[:-20])
    assert 15 < len(numbers(tmp_path / "b.mcap.zstd")) < 30
    assert len(caplog.records) == 2


@pytest.mark.parametrize("page_bytes", [512, 4096])
def test_a_cut_database_gives_the_frames_before_the_cut(tmp_path, page_bytes, caplog):
    data = write_sqlite(tmp_path / "a.db3", camera(frames=range(50)), page_bytes).read_bytes()
    for share in (0.25, 0.6, 0.99):
        (tmp_path / "a.db3").write_bytes(data[: int(share * len(data))])
        found = numbers(tmp_path / "a.db3")
        assert found == list(range(len(found)))
        assert len(found) >= share * 50 - 2
    assert len(caplog.records) == 3


def test_messages_left_in_a_write_ahead_log(tmp_path):
    write_sqlite(tmp_path / "a.db3", camera(frames=range(3)))
    with closing(sqlite3.connect(tmp_path / "a.db3")) as recorder:
        recorder.execute("PRAGMA journal_mode = WAL")
        for topic, (_, data) in ((2, colour(3)), (3, depth(3))):
            recorder.execute("INSERT INTO messages VALUES (NULL, ?, 0, ?)", (topic, data))
        recorder.commit()
        assert numbers(tmp_path / "a.db3") == ALL[:4]


@pytest.mark.parametrize("write", [write_mcap, write_sqlite, write_ros1])
def test_damage_anywhere_is_survived_or_refused(tmp_path, write):
    whole = write(tmp_path / "whole.bag", camera(frames=range(2))).read_bytes()
    landmarks = [at for at in range(len(whole)) if whole.startswith((b"/cam", b"optical"), at)]

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(
        st.sampled_from([0, *landmarks]),
        st.integers(-80, 120),
        st.binary(min_size=1),
        st.booleans(),
    )
    def check(landmark, shift, junk, is_cut):
        at = max(landmark + shift, 0)
        rest = b"" if is_cut else whole[at + len(junk) :]
        (tmp_path / "a.bag").write_bytes(whole[:at] + junk + rest)
        try:
            assert len(list(open_recording(tmp_path / "a.bag"))) <= 2
        except InputError as error:
            assert ": " in str(error)

    check()


def test_a_huge_chunk_is_refused_by_its_header(tmp_path):
    data = bytearray(mcap_bytes(camera(), "zstd"))
    struct.pack_into("<Q", data, data.index(b"\4\0\0\0zstd") - 12, 1 << 40)
    (tmp_path / "a.mcap").write_bytes(data)
    with pytest.raises(InputError, match="limit is 512 MB"):
        open_recording(tmp_path / "a.mcap")


def compressed(stream, description, frame="optical"):
    samples = 2000 + NOISE if stream == "depth" else np.full((HEIGHT, WIDTH, 3), (50, 100, 200))
    samples = samples.astype(np.uint16 if stream == "depth" else np.uint8)
    data = bytes(12 if stream == "depth" else 0) + cv2.imencode(".png", samples)[1].tobytes()
    return COMPRESSED, cdr(*header(START_NS, frame), description, data)


def test_compressed_topics(tmp_path):
    messages = [
        ("/cam/rgb/camera_info", *info()),
        ("/cam/rgb/image/compressed", *compressed("colour", "rgb8; png compressed bgr8")),
        ("/cam/depth/image/compressedDepth", *compressed("depth", "16UC1; compressedDepth")),
    ]
    path = write_mcap(tmp_path / "a.mcap", messages)
    assert numbers(path) == numbers(path, depth_topic="cam/depth/image") == [0]


GREY = image(START_NS, "optical", NOISE.astype(np.uint8), "mono8")
DRIVERS = {  # the depth, colour and camera_info to be found, then the others
    "RealSense": {
        "/camera/camera/aligned_depth_to_color/image_raw": depth(0),
        "/camera/camera/color/image_raw": colour(0),
        "/camera/camera/color/camera_info": info(),
        "/camera/camera/color/image_raw/compressed": compressed("colour", "png"),
        "/camera/camera/depth/image_rect_raw": depth(0, "depth"),
        "/camera/camera/depth/camera_info": info("depth"),
        "/camera/camera/infra1/image_rect_raw": GREY,
    },
    "Azure Kinect": {
        "/depth_to_rgb/image_raw": depth(0),
        "/rgb/image_raw": colour(0),
        "/rgb/camera_info": info(),
        "/depth/image_raw": depth(0, "depth"),
        "/rgb_to_depth/image_raw": colour(0, "depth"),
        "/ir/image_raw": depth(0, "depth"),
    },
    "ZED": {
        "/zed/zed_node/depth/depth_registered": depth(0),
        "/zed/zed_node/rgb/image_rect_color": colour(0),
        "/zed/zed_node/rgb/camera_info": info(),
        "/zed/zed_node/left/image_rect_color": colour(0),
        "/zed/zed_node/right/image_rect_color": colour(0, "right"),
        "/zed/zed_node/rgb_raw/image_raw_color": colour(0),
        "/zed/zed_node/confidence/confidence_map": depth(0),
    },
    "TUM": {
        "/camera/depth/image": depth(0, "/optical"),
        "/camera/rgb/image_color": colour(0),
        "/camera/rgb/camera_info": info(),
        "/camera/rgb/image_mono": GREY,
        "/camera/depth/camera_info": info("depth"),
    },
    "TurtleBot 4": {
        "/oakd/rgb/preview/depth": depth(0),
        "/oakd/rgb/preview/image_raw": colour(0),
        "/oakd/rgb/preview/camera_info": info(),
    },
    "Gazebo, with a webcam": {
        "/depth_camera/depth_image": depth(0),
        "/depth_camera/image": colour(0),
        "/depth_camera/camera_info": info(),
        "/thermal/image_raw": image(START_NS, "thermal", NOISE, "mono16"),
        "/webcam/color/image_raw": colour(0, "webcam"),
    },
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_topics_are_found(tmp_path, driver):
    messages = [(topic, *message) for topic, message in DRIVERS[driver].items()]
    found = find_camera(open_bag(write_mcap(tmp_path / "a.mcap", messages)))
    assert [found.depth, found.rgb, found.camera_info] == list(DRIVERS[driver])[:3]
    assert found.registered


@pytest.mark.parametrize("names", [("/robot/front", "/robot/rear"), ("/depth_cam1", "/depth_cam2")])
def test_several_cameras_are_listed_and_either_topic_chooses(tmp_path, names):
    front, rear = names
    path = write_mcap(tmp_path / "a.mcap", camera(front, [0, 1]) + camera(rear, [2]))
    with pytest.raises(InputError, match=f"`depth_topic` one of {front}/.*2 images.*, {rear}/"):
        open_recording(path)
    assert numbers(path, rgb_topic=f"{front}/color/image_raw") == [0, 1]
    assert numbers(path, depth_topic=f"{rear}/aligned_depth_to_color/image_raw") == [2]
    with pytest.raises(InputError, match=f"no images on /side: give `rgb_topic` one of {front}"):
        open_recording(path, rgb_topic="side")


@pytest.mark.parametrize("write", [write_mcap, write_ros1])
def test_unregistered_depth(tmp_path, write):
    near_post = np.full((HEIGHT, WIDTH), 3000, np.uint16)
    near_post[:, 30:34] = 1000
    messages = [
        ("/camera/color/image_raw", *colour(0)),
        ("/camera/color/camera_info", *info()),
        ("/camera/depth/image_rect_raw", *image(START_NS, "ir", near_post, "16UC1")),
        ("/camera/depth/camera_info", *info("ir")),
        ("/tf_static", *link("body", "ir", x=0.15)),
        ("/tf", *link("body", "optical", x=0.05)),
    ]
    (frame,) = open_recording(write(tmp_path / "a.bag", messages))
    # 0.1 m at 1 m is 6 pixels, and the post hides the wall that lands behind it.
    assert np.flatnonzero(frame.depth[20] == 1000).tolist() == [36, 37, 38, 39]
    assert frame.metres_per_unit == 0.001
    with pytest.raises(InputError, match=r"not registered.*lacks a TF"):
        open_recording(write(tmp_path / "b.bag", messages[:-1]))
    with pytest.raises(InputError, match="lacks the camera_info of /camera/depth"):
        open_recording(write(tmp_path / "c.bag", messages[:3] + messages[4:]))
    (frame,) = open_recording(tmp_path / "b.bag", rgb_topic="none")
    assert frame.colour is None and (frame.depth == near_post).all()


def test_missing_or_zero_calibration(tmp_path):
    path = write_mcap(tmp_path / "a.mcap", camera()[1:])
    with pytest.raises(InputError, match=r"no camera_info.*`intrinsics="):
        open_recording(path)
    assert numbers(path, intrinsics=(60, 60, 31.5, 23.5)) == ALL
    zeros = ("/camera/color/camera_info", *info(f=0))
    with pytest.raises(InputError, match="zero intrinsics"):
        open_recording(write_mcap(path, [zeros, *camera()[1:]]))
    assert numbers(path, intrinsics=(60, 60, 31.5, 23.5)) == ALL


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([("/tf", *link("a", "b"))], r"no image topic \(/tf\)"),
        (camera()[:2], "no depth images, only /camera/color/image_raw"),
        ([*camera()[:2], ("/camera/depth/image", *GREY)], "8-bit"),
    ],
)
def test_bags_without_depth(tmp_path, messages, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(write_mcap(tmp_path / "a.mcap", messages))


def test_disorder_repeats_and_unstamped_images(tmp_path, caplog):
    assert numbers(write_mcap(tmp_path / "a.mcap", camera(frames=[0, 2, 1, 1, 3]))) == ALL[:4]
    unstamped = [("/depth/image", *image(0, "", NOISE, "16UC1"))] * 3
    recording = open_recording(
        write_mcap(tmp_path / "a.mcap", unstamped), intrinsics=(9, 9, 32, 24)
    )
    assert recording.stamps[0] == START_NS / 1e9
    assert "not stamped" in caplog.text


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_what_is_written_is_a_bag_that_others_read(tmp_path, storage):
    frames = open_recording(write_mcap(tmp_path / "source.mcap", camera()))
    write_bag(tmp_path / "bag", frames, storage=storage)
    assert numbers(tmp_path / "bag") == ALL
    with rosbag2.Reader(tmp_path / "bag") as reader:
        theirs = [(time_ns, each.topic, bytes(data)) for each, time_ns, data in reader.messages()]
        (latched,) = reader.topics["/tf_static"].connections[0].ext.offered_qos_profiles
    assert latched.durability.name == "TRANSIENT_LOCAL"
    bag = open_bag(tmp_path / "bag")
    ours = [
        (time_ns, name, bag.topics[name].data(i)) for time_ns, name, i in bag.in_order(bag.topics)
    ]
    assert ours == sorted(theirs)
    base_from_camera = fixed_transform(bag, "base_link", "camera_color_optical_frame")
    np.testing.assert_allclose(base_from_camera[:3, 2], (1, 0, 0), atol=1e-9)
    np.testing.assert_allclose(base_from_camera[:3, 1], (0, 0, -1), atol=1e-9)


def test_an_interrupted_writer_leaves_nothing(tmp_path):
    def frames():
        yield from open_recording(write_mcap(tmp_path / "source.mcap", camera()))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_bag(tmp_path / "bag", frames())
    assert [path.name for path in tmp_path.iterdir()] == ["source.mcap"]


MOUNTS = [
    ("/tf_static", *link("bar", "a_optical", 1)),
    ("/tf_static", *link("bar", "b_optical", 3)),
]


def two_cameras(tmp_path, front=range(1, 9), back=range(10), links=MOUNTS):
    cameras = camera("/robot/front", front, "a_optical") + camera("/robot/back", back, "b_optical")
    return write_mcap(tmp_path / "two.mcap", links + cameras)


def turns(recording):
    """Such as "f1 b1": each frame's camera, and its index."""
    return " ".join(
        f"{frame.camera_name[6]}{(frame.stamp - START_NS / 1e9) * 1e9 / STEP_NS:.0f}"
        for frame in recording
    )


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        ({"cameras": "all", "max_frames": 2}, "f1 b1 f2 b2"),
        ({"cameras": "back, /robot/front", "max_frames": 2}, "b0 b1 f1"),
        ({"cameras": ["front", "back"], "start": 6}, "f7 b7 f8 b8 b9"),
        ({"cameras": "all", "every": 2, "start": 1, "max_frames": 2}, "f2 b2 f4 b4"),
    ],
)
def test_the_lead_comes_first_and_its_frames_set_the_span(tmp_path, choices, expected):
    recording = open_recording(two_cameras(tmp_path), **choices)
    assert turns(recording) == expected and len(recording) == len(expected.split())
    kept = Recipe.model_validate_json(recording.recipe.model_dump_json())
    assert turns(reopen(kept)) == expected


def test_the_lead_comes_first_when_its_first_frame_is_damaged(tmp_path):
    front = camera("/robot/front", range(3), "a_optical")
    front[2] = *front[2][:2], front[2][2][:-100]
    bag = write_mcap(
        tmp_path / "a.mcap", MOUNTS + front + camera("/robot/back", [0, 1], "b_optical")
    )
    assert turns(open_recording(bag, cameras="all")) == "f1 b1 f2"


def test_with_no_base_the_lead_is_its_own_and_has_the_given_lens_and_odometry(tmp_path):
    (poses := tmp_path / "poses.txt").write_text(
        "".join(f"{START_NS / 1e9 + step / 25:.3f} 5 0 0 0 0 0 1\n" for step in range(10))
    )
    choices = {"intrinsics": (70, 70, 32, 24), "odometry": poses, "max_frames": 1}
    front, back = open_recording(two_cameras(tmp_path), cameras="front,back:4000", **choices)
    assert (front.camera.fx, back.camera.fx) == (70, 60)
    assert (front.depth_scale, back.depth_scale) == (1000, 4000)
    assert front.robot.base_from_camera == pytest.approx(BODY_FROM_OPTICAL)
    front_from_back = inverse(front.robot.base_from_camera) @ back.robot.base_from_camera
    assert front_from_back[:3, 3] == pytest.approx((2, 0, 0))
    assert back.robot.outside_from_camera[:3, 3] == pytest.approx((7, 0, 0))


def test_one_name_gives_an_ordinary_recording(tmp_path):
    frames = list(open_recording(two_cameras(tmp_path, links=[]), cameras="back"))
    assert len(frames) == 10 and {frame.camera_name for frame in frames} == {""}


@pytest.mark.parametrize(
    ("bag", "choices", "message"),
    [
        ({}, {}, r'`depth_topic` one of.*`cameras="all"` \(robot/back,robot/front\)'),
        ({}, {"cameras": "side"}, "no camera named 'side'.*robot/back,robot/front"),
        ({}, {"cameras": "front,"}, "no camera named ''"),
        ({}, {"cameras": "robot"}, "several cameras named 'robot'"),
        ({}, {"cameras": "front,robot/front"}, "twice"),
        ({}, {"cameras": "front:nan"}, "no depth scale"),
        ({}, {"cameras": "all", "depth_topic": "/a"}, "finds each camera's topics"),
        ({"links": MOUNTS[:1]}, {"cameras": "all"}, "'robot/back' has no mount: record /tf_static"),
        ({"back": range(500, 503)}, {"cameras": "all"}, "one clock"),
    ],
)
def test_cameras_that_cannot_work_together_get_one_message(tmp_path, bag, choices, message):
    with pytest.raises(InputError, match=message):
        open_recording(two_cameras(tmp_path, **bag), **choices)


def test_only_a_bag_has_cameras_to_choose_from(tum_folder):
    for path in (tum_folder, "realsense"):
        with pytest.raises(InputError, match=r"no bag.*leave out `cameras`"):
            open_recording(path, cameras="all")
