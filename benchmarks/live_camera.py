"""Launches the nodes, plays them a bag as a live camera, and times their poses."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CameraInfo, Image

from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.io.sources.bags import open_bag
from elasticfusion_ros.io.sources.bags.writer import (
    CAMERA_INFO_TOPIC,
    COLOUR_TOPIC,
    DEPTH_TOPIC,
    named,
)
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.launch.suite import camera_names, make_room_for_images
from elasticfusion_ros.ros.topics import Topic

_KINDS = {CAMERA_INFO_TOPIC: CameraInfo, COLOUR_TOPIC: Image, DEPTH_TOPIC: Image}
_PATIENCE_S = 300  # the first start compiles the kernels


def stay_on_loopback() -> None:
    """For this process and those that it starts."""
    os.environ.pop("ROS_STATIC_PEERS", None)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
    if os.environ.get("ROS_DISTRO") == "humble":  # which has no range of discovery
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    make_room_for_images()


def launch(name: str, **arguments: object) -> "subprocess.Popen[bytes]":
    """Start `elasticfusion launch`."""
    given = [f"{key}:={value}" for key, value in arguments.items()]
    command = [sys.executable, "-m", "elasticfusion_ros", "launch", name, *given]
    return subprocess.Popen(command, stdout=sys.stderr)


@dataclass
class Timing:
    """By each frame's stamp: when its images began to go out, and when its `odom` came."""

    sent_s: dict[float, float] = field(default_factory=dict)
    answered_s: dict[float, float] = field(default_factory=dict)
    located: set[float] = field(default_factory=set)  # the stamps of `pose`
    memory_mb: list[float] = field(default_factory=list)  # of odometry, as the frames went

    def latencies_ms(self, start: float = -np.inf, end: float = np.inf) -> np.ndarray:
        """The latencies of the frames with stamps in a range."""
        answers = [each for each in self.answered_s.items() if start <= each[0] <= end]
        return np.array([1e3 * (when_s - self.sent_s[stamp]) for stamp, when_s in answers])

    @property
    def offered_hz(self) -> float:
        return (len(self.sent_s) - 1) / float(np.ptp(list(self.sent_s.values())))

    @property
    def answered_share(self) -> float:
        return len(self.answered_s) / len(self.sent_s)


def play_live(bag_path: Path, output: Path, speed: float = 1.0, **arguments: object) -> Timing:
    """Map a bag of `write_bag` with slam.launch.py, as if its `cameras` were live."""
    bag, timing = open_bag(bag_path), Timing()
    cameras = camera_names(str(arguments.get("cameras", "")))
    kinds = {named(name, camera): kind for camera in cameras for name, kind in _KINDS.items()}
    frames = sorted(
        (stamp, camera, index)
        for camera in cameras
        for index, stamp in enumerate(bag.topics[named(DEPTH_TOPIC, camera)].stamps_s.tolist())
    )
    inputs = {
        argument: ",".join(named(topic, camera) for camera in cameras)
        for argument, topic in (("rgb_topic", COLOUR_TOPIC), ("depth_topic", DEPTH_TOPIC))
    }
    with _listening(timing) as node, _launched(output=output, **inputs, **arguments) as odometry:
        publishers = {name: Topic(name, kind, 10).publisher(node) for name, kind in kinds.items()}
        mount = topics.TF_STATIC.publisher(node)
        mount.publish(bag.topics["/tf_static"].data(len(cameras) - 1))
        _await_subscribers(node, [*kinds, topics.TRACKED_FRAME.name, topics.LOOP_REQUEST.name])
        started_s = time.monotonic()
        for stamp, camera, index in frames:
            own = (named(name, camera) for name in _KINDS)
            messages = {name: bytes(bag.topics[name].data(index)) for name in own}
            time.sleep(max(started_s + (stamp - frames[0][0]) / speed - time.monotonic(), 0))
            timing.sent_s[stamp] = time.monotonic()
            for name, data in messages.items():
                publishers[name].publish(data)
            if index % 30 == 0:
                timing.memory_mb.append(odometry().memory_info().rss / 1e6)
        time.sleep(1)
    return timing


@contextmanager
def _listening(timing: Timing) -> Iterator[rclpy.node.Node]:
    def on_odom(message: Odometry) -> None:
        timing.answered_s[stamp_s(message)] = time.monotonic()

    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node, executor = rclpy.create_node("camera"), SingleThreadedExecutor()
    Topic("odom", Odometry, 100).subscribe(node, on_odom)
    Topic("pose", PoseWithCovarianceStamped, 100).subscribe(
        node, lambda message: timing.located.add(stamp_s(message))
    )
    executor.add_node(node)
    thread = threading.Thread(target=executor.spin)
    thread.start()
    try:
        yield node
    finally:
        executor.shutdown()
        thread.join()
        node.destroy_node()
        rclpy.shutdown()


@contextmanager
def _launched(**arguments: object) -> Iterator[Callable[[], psutil.Process]]:
    """Gives a function that finds the process of odometry, which is started first."""
    with launch("slam", **arguments) as process:
        try:
            yield cache(lambda: min(psutil.Process(process.pid).children(), key=lambda p: p.pid))
        finally:
            process.send_signal(signal.SIGINT)


def _await_subscribers(node: rclpy.node.Node, names: Iterable[str]) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    for name in names:
        while not node.count_subscribers(name):
            if time.monotonic() > deadline_s:
                raise SystemExit(f"No node listens to {name}: see their messages above.")
            time.sleep(0.1)
    time.sleep(1)
