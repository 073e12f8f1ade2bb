"""Reading bags.

Each bag has 100 frames of fr1/rpy as raw images, and an IMU at 200 Hz; the long one has three
minutes of 64x48 images. Times are CPU time, the least of three, with the file in the page cache.
A recording needs every message's stamp, and then single images by number.
`rosbags` gives only whole messages, so it takes a pass for the stamps; it is then asked for each
image by its time. The last figure has a second plain pass in place of that, which could not serve
`--start` or the checks that sample a recording. `rosbags` keeps up only on short ROS 1 bags, so
the package's own parsers, which damaged files need anyway, read whole ones too.
"""

import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader

from benchmarks.harness import Row, recording, replayed, show
from elasticfusion_ros.io.sources.bags.bag import open_bag, typestore
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.simulation import simulate

_IMAGE, _IMU = "sensor_msgs/msg/Image", "sensor_msgs/msg/Imu"
_IMU_BYTES, _IMU_STEP_NS = b"\0\1\0\0" + bytes(8) + b"\1" + bytes(303), 5_000_000
_KINDS = "mcap", "mcap, zstd chunks", "sqlite3", "ROS 1", "ROS 1, lz4"


def figures() -> Iterator[Row]:
    """Files go to the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        write_bag(short := Path(folder, "short"), recording("fr1/rpy", max_frames=100))
        small = simulate("room", width=64).frame(0)
        write_bag(long := Path(folder, "long"), (replayed(small, 1 + n / 30) for n in range(5400)))
        for source, kind in [*((short, kind) for kind in _KINDS), (long, "ROS 1, long")]:
            with tempfile.TemporaryDirectory() as other:
                path = converted(source, Path(other), kind)
                jobs = (
                    open_bag,
                    _by_parsers,
                    _one_pass,
                    _by_rosbags,
                    partial(_one_pass, only=_IMAGE),
                )
                stamps, ours, once, theirs, again = (_cpu_ms(partial(job, path)) for job in jobs)
            yield Row(
                f"{kind}, against `rosbags`: stamps; with the images (in two passes)",
                f"{stamps:.0f} ms against {once:.0f}; {ours:.0f} against {theirs:.0f} "
                f"({once + again:.0f})",
            )


def converted(source: Path, folder: Path, kind: str) -> Path:
    """A copy of a bag, as one of `_KINDS` and with an IMU."""
    is_ros1, store = kind.startswith("ROS 1"), typestore()
    path = folder / ("copy.bag" if is_ros1 else "copy")
    writer: Any
    if is_ros1:
        writer = rosbag1.Writer(path)
        if "lz4" in kind:
            writer.set_compression(writer.CompressionFormat.LZ4)
    else:
        plugin = rosbag2.StoragePlugin[kind.split(",")[0].upper()]
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        if "zstd" in kind:
            writer.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
    with AnyReader([source]) as reader, writer:
        types = {each.topic: each.msgtype for each in reader.connections} | {"/imu": _IMU}
        own = typestore("ros1") if is_ros1 else store
        added = {name: writer.add_connection(name, types[name], typestore=own) for name in types}

        def write(topic: str, time_ns: int, data: bytes) -> None:
            writer.write(
                added[topic], time_ns, store.cdr_to_ros1(data, types[topic]) if is_ros1 else data
            )

        imu_ns = reader.start_time
        for connection, time_ns, data in reader.messages():
            while imu_ns < time_ns:
                write("/imu", imu_ns, _IMU_BYTES)
                imu_ns += _IMU_STEP_NS
            write(connection.topic, time_ns, data)
    return path


def _by_parsers(path: Path) -> None:
    bag = open_bag(path)
    for _, name, index in bag.in_order(topic.name for topic in bag.of_type(_IMAGE)):
        bag.topics[name].data(index)


def _reader(path: Path) -> Any:
    return (rosbag1.Reader if path.is_file() else rosbag2.Reader)(path)


def _by_rosbags(path: Path) -> None:
    with _reader(path) as reader:
        images = [(each, ns) for each, ns, _ in reader.messages() if each.msgtype == _IMAGE]
        for connection, ns in images:
            next(reader.messages([connection], ns, ns + 1))


def _one_pass(path: Path, only: str | None = None) -> None:
    with _reader(path) as reader:
        deque(reader.messages([c for c in reader.connections if only in (None, c.msgtype)]), 0)


def _cpu_ms(job: Callable[[], object]) -> float:
    def once() -> float:
        began_s = time.process_time()
        job()
        return time.process_time() - began_s

    return 1e3 * min(once() for _ in range(3))


if __name__ == "__main__":
    show(figures)
