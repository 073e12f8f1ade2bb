"""A long bag begins before it is read through, and gives what it would have given as a whole."""

import os
from itertools import islice

import numpy as np
import psutil
import pytest
from rosbags import rosbag1, rosbag2

from elasticfusion_ros import Config
from elasticfusion_ros.cli import checks, summary
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.bags import bag, messages
from elasticfusion_ros.ros.launch.preflight import find_topics

START_S, COUNT, RATE_HZ = 1.7e9, 640, 10
K = np.array([[60, 0, 31.5], [0, 60, 23.5], [0, 0, 1.0]])
KINDS = "mcap", "mcap file", "mcap zstd", "sqlite3", "ros1", "ros1 lz4"


@pytest.fixture(autouse=True)
def _short_opening(monkeypatch):
    """So that these bags are long."""
    monkeypatch.setattr(bag, "_OPENING_MESSAGES", 20)
    monkeypatch.setattr("elasticfusion_ros.io.sources.bags.stages._GROWTH", 2)


def camera(name="cam", count=COUNT, stamp=lambda t: t, first=0):
    """Noise, which no chunk compresses. The corner pixel holds the frame's number."""
    random, frame = np.random.default_rng(0), f"{name}_optical"
    info = messages.camera_info(START_S, frame, (64, 48), K, "plumb_bob", np.zeros(5))
    lines = [(START_S + first / RATE_HZ, f"/{name}/color/camera_info", info)]
    for index in range(first, count):
        t, depth = START_S + index / RATE_HZ, random.integers(1000, 2000, (48, 64), np.uint16)
        colour = random.integers(0, 255, (48, 64, 3), np.uint8)
        depth[0, 0] = index
        for kind, image, encoding in (("depth", depth, "16UC1"), ("color", colour, "rgb8")):
            message = messages.image(stamp(t), frame, image, encoding)
            lines.append((t, f"/{name}/{kind}/image_raw", message))
    return lines


def robot(*cameras, count=COUNT):
    mounts = [("base_link", f"{name}_optical", np.eye(4)) for name in cameras]
    lines = [(START_S, "/tf_static", messages.tf(START_S, mounts))]
    for index in range(2 * count):
        t, rate = START_S + index / RATE_HZ / 2, np.array([0, 0, np.sin(index / 9)])
        lines.append((t, "/imu", messages.imu(t, "base_link", rate, np.array([0, 0, 9.8]))))
    return lines


def record(folder, lines, kind="mcap", in_order=True):
    is_ros1, store, links = kind.startswith("ros1"), bag.typestore(), {}
    if is_ros1:
        writer = rosbag1.Writer(path := folder / "long.bag")
        if "lz4" in kind:
            writer.set_compression(writer.CompressionFormat.LZ4)
    else:
        plugin = rosbag2.StoragePlugin[kind.split()[0].upper()]
        writer = rosbag2.Writer(path := folder / "long", version=8, storage_plugin=plugin)
        if "zstd" in kind:
            writer.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
    with writer:
        for time_s, topic, message in sorted(lines, key=lambda line: line[0] * in_order):
            name = message.__msgtype__
            if topic not in links:
                types = bag.typestore("ros1" if is_ros1 else "cdr")
                links[topic] = writer.add_connection(topic, name, typestore=types)
            data = store.serialize_cdr(message, name)
            data = store.cdr_to_ros1(data, name) if is_ros1 else data
            writer.write(links[topic], round(time_s * 1e9), bytes(data))
    return next(path.glob("long*")) if "file" in kind else path


def numbers(recording):
    return [int(frame.depth[0, 0]) for frame in iter(recording)]  # `list` would ask for its length


def bytes_read():
    return psutil.Process().io_counters().read_chars


@pytest.fixture(scope="module")
def sound():
    return camera()


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_checks_and_begins_a_bag_on_a_fraction_of_its_bytes(tmp_path, sound, kind):
    path = record(tmp_path, sound, kind)
    size = sum(file.stat().st_size for file in tmp_path.rglob("long*.*"))
    for _ in range(2):  # the first time reads modules too
        before = bytes_read()
        recording = checks.open_if_it_fits(Config(), path)
        assert checks.check_depth_scales(recording, Config()) == []
        assert f"{COUNT} frames" in summary.describe_recording(recording.so_far)
        assert next(iter(recording)).stamp == START_S
    assert bytes_read() - before < size / 4
    assert len(recording.so_far) < COUNT / 10
    assert numbers(recording) == list(range(COUNT))


@pytest.mark.parametrize(
    ("kind", "choice"),
    [("sqlite3 file", {}), ("ros1", {"start": 1, "every": 3, "max_frames": 30})],
)
def test_two_cameras_and_a_gyro_give_the_frames_of_the_whole(tmp_path, kind, choice):
    lines = camera("front", 150) + camera("rear", 150) + robot("front", "rear", count=150)
    path = record(tmp_path, lines, kind)
    early, whole = (open_recording(path, cameras="front,rear", **choice) for _ in range(2))
    assert len(early.so_far) < len(whole) == early.expected_frames
    for one, other in zip(early, whole, strict=True):
        assert (one.camera_name, one.stamp) == (other.camera_name, other.stamp)
        np.testing.assert_array_equal(one.colour, other.colour)
        np.testing.assert_equal(vars(one.robot), vars(other.robot))
    assert any(value is not None for name, value in vars(one.robot).items() if "gyro" in name)


@pytest.mark.parametrize(("kind", "in_order"), [("mcap zstd", True), ("ros1", False)])
def test_a_replay_finds_its_topics_and_begins_early_and_plays_all(tmp_path, kind, in_order):
    path = record(tmp_path, camera(count=200) + robot("cam", count=200), kind, in_order)
    whole, early = bag.open_bag(path), bag.open_bag(path, in_part=True)
    early.reach(lambda _: True)
    assert early.topics.keys() == whole.topics.keys()
    played = early.in_order(whole.topics)
    first = list(islice(played, 10))
    assert (early.seen < whole.seen / 4) == in_order  # or else the IMU follows the camera
    assert [*first, *played] == list(whole.in_order(whole.topics))

    before, found = bytes_read(), find_topics(str(path), {}, None)
    assert (found["depth_topic"], found["imu_topic"]) == ("/cam/depth/image_raw", "/imu")
    if in_order:
        assert bytes_read() - before < next(path.glob("*.mcap")).stat().st_size * 0.75


def test_a_few_frames_never_need_the_end(tmp_path, sound):
    path = record(tmp_path, sound)
    numbers(open_recording(path, max_frames=1))
    before, recording = bytes_read(), open_recording(path, max_frames=30)
    assert (len(recording), numbers(recording), recording.findings) == (30, list(range(30)), [])
    assert bytes_read() - before < next(path.glob("*.mcap")).stat().st_size / 4


@pytest.mark.parametrize("after_s", [1, 15])
def test_a_step_of_the_clock_is_found_and_undone_wherever_it_is(tmp_path, caplog, after_s):
    lines = camera(count=200, stamp=lambda t: t - 7 * (t > START_S + after_s))
    recording = open_recording(record(tmp_path, lines))
    assert bool(recording.so_far.findings) == (after_s == 1)
    times_s = [frame.time_s for frame in iter(recording)]
    np.testing.assert_allclose(times_s, START_S + np.arange(200) / RATE_HZ, atol=1e-4, rtol=0)
    assert caplog.text.count("steps back by 7.000 s") == len(recording.so_far.findings) == 1


def test_a_camera_that_starts_late_is_not_overlooked(tmp_path):
    path = record(tmp_path, camera("front", 200) + camera("rear", 200, first=150))
    with pytest.raises(InputError, match="/rear/depth/image_raw"):
        open_recording(path)


def test_a_bag_that_is_written_topic_by_topic_keeps_its_colour(tmp_path):
    lines = sorted(camera(count=200), key=lambda line: line[1], reverse=True)
    recording = open_recording(record(tmp_path, lines, in_order=False))
    assert [frame.colour_stamp - frame.stamp for frame in iter(recording)] == [0] * 200


def test_frames_that_come_after_their_turn_are_counted(tmp_path, caplog):
    lines = camera(count=200, first=50) + camera(count=50)[1:]
    recording = open_recording(record(tmp_path, lines, in_order=False))
    assert (numbers(recording), recording.skipped) == (list(range(50, 200)), 50)
    assert "Skipped 50 frames" in caplog.text


@pytest.mark.parametrize("kind", ["mcap", "mcap file", "sqlite3 file", "ros1"])
def test_a_bag_that_is_cut_off_gives_its_whole_frames_and_says_so(tmp_path, caplog, kind):
    path = record(tmp_path, camera(count=200), kind)
    file = next(tmp_path.rglob("long*.*"))
    os.truncate(file, file.stat().st_size * 3 // 4)
    found = numbers(open_recording(path))
    assert found == list(range(len(found))) and 140 < len(found) < 160
    assert caplog.text.count("is cut off or damaged") == 1


@pytest.mark.parametrize("kind", ["mcap file", "ros1"])
def test_damage_to_the_index_costs_no_frame(tmp_path, kind):
    path, random = record(tmp_path, camera(count=40), kind), np.random.default_rng(0)
    whole = np.fromfile(path, np.uint8)
    for reach in np.repeat([40, 300, 4000], 4):
        damaged = whole.copy()
        damaged[-random.integers(1, reach, 4)] = random.integers(0, 256, 4)
        damaged.tofile(path)
        assert len(open_recording(path)) == 40


def test_a_scan_that_failed_is_never_taken_for_the_end(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    recording = open_recording(record(tmp_path, camera(count=200)))
    monkeypatch.setattr(bag.Topic, "append", fail)
    for cause in ("Input/output error", "broken off"):
        with pytest.raises(InputError, match=cause):
            len(recording)
