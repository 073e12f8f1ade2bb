import importlib
import os
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from elasticfusion_ros import Slam
from elasticfusion_ros.ros.launch.suite import NODES, shared_file
from elasticfusion_ros.simulation import simulate


@pytest.fixture(scope="session")
def clip():
    """Two seconds of the simulated room."""
    room = simulate("room", width=320)
    return SimpleNamespace(frames=list(map(room.frame, range(60))), poses=room.ground_truth.poses)


@pytest.fixture(scope="session")
def ros(checkout, tmp_path_factory):
    """ROS on loopback, in a domain of its own, for this process and those that it starts."""
    rclpy = pytest.importorskip("rclpy", reason="ROS 2 is not installed: run scripts/install-ros")
    assert find_spec("elasticfusion_ros.msg"), "the messages are not built: run scripts/install-ros"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS_LOCALHOST_ONLY"):
            patch.delenv(name, raising=False)
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        patch.setenv("ROS_DOMAIN_ID", str(1 + os.getpid() % 100))
        patch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")
        patch.setenv("ROS_LOG_DIR", str(tmp_path_factory.mktemp("ros_log")))
        patch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", shared_file("config/fastdds.xml"))
        patch.setenv("PYTHONPATH", str(checkout), prepend=os.pathsep)
        for node in NODES:
            importlib.import_module(f"elasticfusion_ros.ros.nodes.{node}")
        Slam()  # compiles the kernels into the cache, so that no node keeps a test waiting
        rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
        yield
        rclpy.shutdown()


def _rig(clip, folder):
    from rig import Rig

    rig = Rig(clip, folder)
    yield rig
    rig.close()


@pytest.fixture
def rig(ros, clip, tmp_path):
    yield from _rig(clip, tmp_path)


@pytest.fixture(scope="class")
def shared_rig(ros, clip, tmp_path_factory):
    """For tests that can share their nodes, which take seconds to start."""
    yield from _rig(clip, tmp_path_factory.mktemp("rig"))
