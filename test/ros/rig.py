"""Real node processes, and a node in the test's process that plays their camera and robot."""

import itertools
import re
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import HistoryPolicy, QoSProfile
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.conversions.codecs import as_bytes
from elasticfusion_ros.ros.conversions.poses import time_message, transform_message
from elasticfusion_ros.ros.launch.suite import NODES
from elasticfusion_ros.ros.topics import Topic
from elasticfusion_ros.simulation import SCENES

PATIENCE_S = 90
OPTICAL = "camera_optical"
# The base starts on the floor, off to a side and turned, so that no mistake in a frame can cancel.
_WORLD_FROM_BASE = from_twist(np.array([0.1, -0.6, 0, 0, 0, 1.3]))
BASE_FROM_CAMERA = inverse(_WORLD_FROM_BASE) @ SCENES["room"].poses(0)[0]
_namespaces = (f"/robot{number}" for number in itertools.count())


def matrix(rigid):
    """Of a Pose or a Transform."""
    p = getattr(rigid, "position", None) or rigid.translation
    q = getattr(rigid, "orientation", None) or rigid.rotation
    result = np.eye(4)
    result[:3, :3] = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix()
    result[:3, 3] = p.x, p.y, p.z
    return result


def assert_near(pose, truth, metres=0.03, degrees=1.0):
    distance_m, angle_deg = separation(pose, truth)
    assert distance_m < metres and angle_deg < degrees, (distance_m, angle_deg)


def sent(content, compress=False):
    """One of the stages' dataclasses, as another node gets it."""
    message = wire.encode(content, Header(), compress)
    return wire.decode(deserialize_message(serialize_message(message), type(message)))


def image(pixels, encoding, padding=0):
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    height, width = pixels.shape[:2]
    return Image(
        height=height, width=width, encoding=encoding, step=rows.shape[1], data=as_bytes(rows)
    )


def messages_of(frame):
    """As a RealSense sends them."""
    camera = frame.camera
    millimetres = np.rint(frame.depth * frame.metres_per_unit * 1000).astype(np.uint16)
    return {
        "rgb/camera_info": CameraInfo(
            width=camera.width, height=camera.height, k=camera.matrix.ravel()
        ),
        "rgb/image": image(frame.colour, "rgb8"),
        "depth/image": image(millimetres, "16UC1"),
    }


def covered(frame):
    """A `change` that leaves the frame no depth."""
    return {"depth/image": image(np.zeros(frame.depth.shape, np.uint16), "16UC1")}


class Program:
    """A process, with its output in a file."""

    def __init__(self, command, log):
        self._log = log
        with log.open("w") as file:
            self.process = psutil.Popen(list(map(str, command)), stdout=file, stderr=file)

    @property
    def log(self):
        return self._log.read_text()

    def family(self):
        return [self.process, *self.process.children(recursive=True)]

    def child(self, executable):
        """Of a launch."""
        (found,) = (
            each
            for each in self.process.children()
            if any(Path(word).name == executable for word in each.cmdline()[:4])
        )
        return found

    def segments(self, child=None):
        """Its own shared memory: Fast DDS holds a lock file open beside each segment."""
        owners = [child] if child else self.family()
        files = " ".join(file.path for each in owners for file in each.open_files())
        return set(map(Path, re.findall(r"(/dev/shm/fast(?:rtps|dds)_[0-9a-f]+)_el", files)))

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.wait()

    def wait(self):
        return int(self.process.wait(PATIENCE_S))

    def kill(self):
        """As a crash would."""
        for each in self.family():
            each.kill()
        self.wait()


class Rig:
    """Frames go to and fro along a clip, under stamps that always rise."""

    KEEP_ALL = QoSProfile(history=HistoryPolicy.KEEP_ALL)

    def __init__(self, clip, folder):
        self.namespace, self.folder = next(_namespaces), folder
        self.node = rclpy.create_node("rig", namespace=self.namespace)
        self.heard = defaultdict(list)
        self.programs = []
        self.reliable = self.patient = True
        self.renamed = {}
        self.time_s = 1_700_000_000.0
        self.shown = {}  # the clip's index, by stamp
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._clip, self._publishers = clip, {}
        self._started = {}  # programs, by executable
        self._pings = {
            name: self.node.create_client(GetParameters, f"{name}/get_parameters") for name in NODES
        }
        self.rewind()
        self.listen(Topic("odom", Odometry, 500), Topic("pose", PoseWithCovarianceStamped, 500))
        self.listen(topics.DIAGNOSTICS, topics.TRACKED_POSE, topics.TF)

    def close(self):
        for program in self.programs:
            if program.process.poll() is None:
                try:
                    program.stop()
                except (psutil.TimeoutExpired, subprocess.TimeoutExpired):
                    program.kill()
            print(program.log)  # noqa: T201 (shown when a test fails)
        self._executor.shutdown()
        self.node.destroy_node()
        assert not any("Traceback" in program.log for program in self.programs)

    def rewind(self):
        forwards = range(len(self._clip.frames))
        self._indices = itertools.cycle([*forwards, *forwards[::-1]])

    def crash(self, program, child=None):
        """Kill it, or one child, and clear away the shared memory that it had no chance to."""
        orphans = program.segments(child)
        (child or program).kill()
        for orphan in orphans:
            orphan.unlink(missing_ok=True)
            orphan.with_name(f"{orphan.name}_el").unlink(missing_ok=True)

    def run(self, *arguments):
        log = self.folder / f"{len(self.programs)}.log"
        self.programs.append(Program([sys.executable, *arguments], log))
        return self.programs[-1]

    def start(self, executable, *remappings, **parameters):
        arguments = ["--ros-args"]
        for remapping in (f"__ns:={self.namespace}", *remappings):
            arguments += ["-r", remapping]
        for name, value in parameters.items():
            arguments += ["-p", f"{name}:={value}"]
        self._started[executable] = self.run("-m", "elasticfusion_ros.ros", executable, *arguments)
        return self._started[executable]

    def launch(self, name, *arguments):
        namespace = f"namespace:={self.namespace}"
        return self.run("-m", "elasticfusion_ros", "launch", name, namespace, *arguments)

    def connect(self):
        """Wait until the three nodes run, so that mapping gets the very first frame."""
        for name, client in self._pings.items():
            self.wait_for(client.service_is_ready)
            self.catch_up(name)
        self.wait_for(lambda: self.status("odometry")["map_listens"] == "True")

    def begin(self):
        """Start a map whose origin is the base at the clip's first frame."""
        self.mount()
        self.connect()
        self.step(index=0)

    def catch_up(self, node):
        """A node has one thread, so it answers only when it has dealt with what came before."""
        client, program, asked = self._pings[node], self._started.get(node), {}

        def is_running():
            return program.process.poll() is None if program else client.service_is_ready()

        def ask_again():  # a node that is still connecting may not hear
            if time.monotonic() - max(asked.values(), default=0) > 1:
                asked[client.call_async(GetParameters.Request())] = time.monotonic()

        self.wait_for(lambda: any(reply.done() for reply in asked) or not is_running(), ask_again)

    def listen(self, *wanted):
        for topic in wanted:
            topic.subscribe(self.node, self.heard[topic.name].append)

    def wait_for(self, condition, action=None, patience_s=PATIENCE_S, pause_s=0.02):
        deadline_s = time.monotonic() + patience_s
        while not (result := condition()):
            assert time.monotonic() < deadline_s, "waited in vain"
            if action:
                action()
            self._executor.spin_once(pause_s)
        return result

    def publish(self, name, message, latched=False):
        """Once someone listens, if it is `patient`."""
        topic = Topic(self.renamed.get(name, name), type(message), 10, latched, self.reliable)
        if (old := self._publishers.get(topic.name)) and old[0] != topic:
            self.node.destroy_publisher(self._publishers.pop(topic.name)[1])
        if topic.name not in self._publishers:
            self._publishers[topic.name] = topic, topic.publisher(self.node)
        publisher = self._publishers[topic.name][1]
        self.wait_for(lambda: publisher.get_subscription_count() or not self.patient)
        publisher.publish(message)

    def mount(self, *links):
        """Static links as (parent, child, matrix); by default, the camera on the base."""
        links = links or [("base_link", OPTICAL, BASE_FROM_CAMERA)]
        transforms = [transform_message(Header(frame_id=a), b, pose) for a, b, pose in links]
        self.publish("/tf_static", TFMessage(transforms=transforms), latched=True)

    def send(self, change=None, index=None):
        """The next frame, whose messages `change(frame)` may replace. Gives its stamp."""
        index = next(self._indices) if index is None else index
        frame = self._clip.frames[index]
        self.time_s += 1 / 30
        for name, message in (messages_of(frame) | (change(frame) if change else {})).items():
            lag_s = 0.0005 if name == "rgb/image" else 0
            if message is not None:
                message.header.frame_id = message.header.frame_id or OPTICAL
                message.header.stamp = time_message(self.time_s + lag_s)
                self.publish(name, message)
        stamp = stamp_s(Odometry(header=Header(stamp=time_message(self.time_s))))
        self.shown[stamp] = index
        return stamp

    def step(self, change=None, index=None):
        """Send a frame and wait until every node is done with it, however loaded the machine is."""
        index = next(self._indices) if index is None else index
        poses, sent = self.heard[topics.TRACKED_POSE.name], {}

        def is_tracked():
            return poses and stamp_s(poses[-1]) in sent

        def send_again():  # while nodes connect, a frame may be lost
            if time.monotonic() - max(sent.values(), default=0) > 1:
                if sent:
                    self.catch_up("odometry")
                if not is_tracked():
                    sent[self.send(change, index)] = time.monotonic()

        self.wait_for(is_tracked, send_again)
        for node in ("mapping", "loop_closure", "mapping"):
            self.catch_up(node)

    def drive(self, topic="pose", count=1, change=None, until=None):
        """Play until `count` more messages have come on a topic, or `until` holds."""
        heard = self.heard[topic]
        wanted, since_s = len(heard) + count, self.time_s

        def enough():
            return len(heard) >= wanted and stamp_s(heard[-1]) > since_s

        self.wait_for(until or enough, lambda: self.step(change), pause_s=0)
        return heard[-1] if heard else None

    def truth(self, message, first=0, mount=BASE_FROM_CAMERA):
        """The base's pose at a message's stamp, in the frame of its pose at the index `first`."""
        poses = self._clip.poses
        return mount @ inverse(poses[first]) @ poses[self.shown[stamp_s(message)]] @ inverse(mount)

    def assert_true(self, message, **options):
        assert_near(matrix(message.pose.pose), self.truth(message, **options))

    def link(self, parent, child):
        """The latest transform on /tf between two frames, if any."""
        links = (link for message in self.heard["/tf"][::-1] for link in message.transforms)
        names = parent, child
        return next((k for k in links if (k.header.frame_id, k.child_frame_id) == names), None)

    def status(self, node):
        """A node's diagnostics, from a report that is made after this call."""

        def reports():
            name = f"{self.namespace[1:]}/{node}: status"
            return [s for each in self.heard["/diagnostics"] for s in each.status if s.name == name]

        self._executor.spin_once(0)
        started_s = time.time()
        self.heard["/diagnostics"].clear()

        def fresh():
            current = [each for each in self.heard["/diagnostics"] if stamp_s(each) > started_s]
            self.heard["/diagnostics"][:] = current
            return reports()

        status = self.wait_for(fresh)[-1]
        figures = {pair.key: pair.value for pair in status.values}
        return figures | {"level": status.level[0], "message": status.message}

    def set(self, node, name, value):
        """Why a parameter's new value was refused; None if it was taken."""
        parameter = Parameter(name, value=value).to_parameter_msg()
        (result,) = self.call(
            f"{node}/set_parameters", SetParameters, parameters=[parameter]
        ).results
        return None if result.successful else result.reason

    def transition(self, node, name):
        """By its number, as Nav2's lifecycle manager asks."""
        transition = Transition(id=getattr(Transition, f"TRANSITION_{name.upper()}"))
        return self.call(f"{node}/change_state", ChangeState, transition=transition).success

    def state(self, node):
        return self.call(f"{node}/get_state", GetState).current_state.label

    def call(self, name, kind=Empty, streaming=False, **fields):
        client = self.node.create_client(kind, name)
        self.wait_for(client.service_is_ready)
        reply = client.call_async(kind.Request(**fields))
        self.wait_for(reply.done, self.step if streaming else None)
        self.node.destroy_client(client)
        return reply.result()
