"""The `player` node: plays a bag's camera and TF, with /clock, once the other nodes are ready."""

import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from importlib.util import find_spec

from diagnostic_msgs.msg import KeyValue
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.io.sources.bags import open_bag
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions.poses import time_message
from elasticfusion_ros.ros.launch.suite import ROBOT_INPUTS, inputs_of
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic

_TYPES = {kind.__name__: kind for kind in (CameraInfo, CompressedImage, Image, Imu, Odometry)}
_CLOCK = Topic("/clock", Clock, 1)
_CLOCK_PERIOD_S = 0.025
_SETTLING_S = 1.0  # for the nodes to connect before the bag, and to finish after it
_MAX_SPURT_S = 0.1  # after a longer stall the bag resumes, and does not catch up


class PlayerNode(SuiteNode):
    """Plays the bag's topics that odometry subscribes to, by sharing its remappings."""

    def __init__(self) -> None:
        super().__init__("player")
        self._bag = open_bag(self.parameter("bag", "", "The bag to play."), in_part=True)
        self._rate = self.parameter("rate", 1.0, "How many times faster than it was recorded.")
        self._loop = self.parameter("loop", False, "Play it again and again.")
        inputs, about = [], "Play a stereo pair, and not colour and depth."
        for camera in self.cameras():
            inputs += inputs_of(camera, self.camera_parameter(camera, "stereo", False, about))
        if not self._rate > 0:
            raise ConfigError(f"The rate is {self._rate}: give a number above zero.")
        wanted = {topic.name: topic for topic in (topics.TF, topics.TF_STATIC)}
        names = list(map(self.resolve_topic_name, [*inputs, *ROBOT_INPUTS.values()]))
        self._bag.reach(lambda channel: channel.topic in (*wanted, *names))
        for name in names:
            if recorded := self._bag.topics.get(name):
                if not (kind := _TYPES.get(recorded.type.rpartition("/")[2])):
                    raise InputError(f"{name} is of the type {recorded.type}: name another topic.")
                wanted[name] = Topic(name, kind, 10)
        self._topics = {name: topic for name, topic in wanted.items() if name in self._bag.topics}
        self._should_stop: Callable[[], bool] = bool

    def serve(self, should_stop: Callable[[], bool]) -> None:
        """Play the bag, and return at its end."""
        self._should_stop = should_stop
        self._wait_until(self._suite_is_ready)
        self._wait_until_linked()
        if should_stop():
            return
        self.get_logger().info(f"Playing {self._bag.path}: {', '.join(self._topics)}")
        if not self._play_with_ros2():
            self._play()
        self._sleep(_SETTLING_S)

    def _suite_is_ready(self) -> bool:
        links = [topics.PREDICTION, topics.TRACKED_FRAME, topics.LOOP_REQUEST]
        if self.count_publishers(self.resolve_topic_name(topics.REFLECTIONS.name)):
            links.append(topics.REFLECTIONS)
        return all(self.count_subscribers(self.resolve_topic_name(each.name)) for each in links)

    def _wait_until_linked(self) -> None:
        """Odometry may discover mapping seconds after this node has. Until then poses are lost."""
        reports = topics.DIAGNOSTICS.subscribe(self, lambda _: None)
        odometry = f"{self.resolve_topic_name('odometry').lstrip('/')}: status"
        self._wait_until(
            lambda: any(
                KeyValue(key="map_listens", value="True") in status.values
                for report in topics.take_waiting(reports)
                for status in report.status
                if status.name == odometry
            )
        )
        self.destroy_subscription(reports)

    def _play_with_ros2(self) -> bool:
        """Tells whether it could. It needs one file or a metadata.yaml, and knows no remapping."""
        ros2, path = shutil.which("ros2"), self._bag.path
        is_whole = path.is_file() or (path / "metadata.yaml").is_file()
        is_remapped = any(self.resolve_topic_name(name) != name for name in self._topics)
        suits = self._bag.kind.startswith("rosbag2") and is_whole and not is_remapped
        if not (ros2 and find_spec("ros2bag") and suits):
            return False
        options = f"--clock --disable-keyboard-controls --delay {_SETTLING_S} --rate {self._rate}"
        command = [ros2, "bag", "play", str(path.absolute()), *options.split()]
        command += ["--loop"] * self._loop + ["--topics", *self._topics]
        with subprocess.Popen(command) as child:
            self._wait_until(lambda: child.poll() is not None)
            child.send_signal(signal.SIGINT)
        if child.returncode and not self._should_stop():
            self.get_logger().warning("`ros2 bag play` has failed, so this node plays the bag.")
            return False
        return True

    def _play(self) -> None:
        publishers = {name: topic.publisher(self) for name, topic in self._topics.items()}
        self._wait_until(lambda: all(each.get_subscription_count() for each in publishers.values()))
        clock = _CLOCK.publisher(self)
        self._sleep(_SETTLING_S)
        while not self._should_stop():
            wall_from_bag_s, ticked_s = None, 0.0
            for received_ns, name, index in self._bag.in_order(publishers):
                data, bag_s = self._serialised(name, index), received_ns / 1e9 / self._rate
                late_s = time.monotonic() - bag_s - _MAX_SPURT_S
                wall_from_bag_s = max(wall_from_bag_s or late_s + _MAX_SPURT_S, late_s)
                self._sleep(wall_from_bag_s + bag_s - time.monotonic())
                if self._should_stop():
                    return
                if time.monotonic() - ticked_s >= _CLOCK_PERIOD_S:
                    clock.publish(Clock(clock=time_message(received_ns / 1e9)))
                    ticked_s = time.monotonic()
                publishers[name].publish(data)
            if not self._loop:
                break
        for publisher in publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=_SETTLING_S))

    def _serialised(self, name: str, index: int) -> bytes:
        topic = self._bag.topics[name]
        if topic.serialisation != "ros1":
            return bytes(topic.data(index))
        kind = topic.type.replace("tf/msg/tfMessage", "tf2_msgs/msg/TFMessage")
        return bytes(typestore().ros1_to_cdr(topic.data(index), kind))

    def _sleep(self, seconds: float) -> None:
        until_s = time.monotonic() + seconds
        while (left_s := until_s - time.monotonic()) > 0 and not self._should_stop():
            time.sleep(min(left_s, 0.1))

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        while not self._should_stop() and not condition():
            time.sleep(0.05)
