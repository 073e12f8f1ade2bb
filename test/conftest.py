"""What all tests share: seeded Hypothesis runs, the real recordings, ROS, and no skips in CI."""

import importlib
import os
import signal
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import settings

# As the command does, and before NumPy loads: idle BLAS threads spin on the kernels' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = ["workspace"]  # scripts/test-workspace runs those, in an installation

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def signals_reach_children():
    """`&` and nohup ignore some signals. A child inherits that, but not a handler."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(scope="session")
def data_folder():
    """The folder that holds the public recordings."""
    folder = os.environ.get("ELASTICFUSION_DATA")
    if not folder:
        pytest.skip("ELASTICFUSION_DATA does not name a folder of real recordings")
    assert Path(folder).is_dir(), f"ELASTICFUSION_DATA is {folder}, which is not a folder"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def checkout():
    """The root of the source tree."""
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def showroom():
    """Eight seconds past two lamps, at 10 Hz."""
    import numpy as np

    from elasticfusion_ros.core.geometry.transforms import inverse, transform_points
    from elasticfusion_ros.simulation import simulate

    simulation = simulate("glossy", width=240)
    indices = range(0, 240, 3)
    poses = simulation.ground_truth.poses[indices]

    def assert_lamps(lights, map_from_first_camera):
        lamps = transform_points(map_from_first_camera @ inverse(poses[0]), simulation.scene.lamps)
        gaps_m = np.array([np.linalg.norm(lamps - light.position, axis=1) for light in lights])
        assert len(lights) == len(lamps)
        assert gaps_m.min(axis=0).max() < 0.15

    frames = list(map(simulation.frame, indices))
    return SimpleNamespace(frames=frames, poses=poses, assert_lamps=assert_lamps)


@pytest.fixture(scope="session")
def correct():
    """Moves a run's keyframes rigidly, from one of them on, as if odometry had slipped there."""
    import numpy as np

    def correct(slam, new_from_old, *, since=0):
        graph = slam.backend.atlas.graph
        graph.poses = poses = np.concatenate(
            [graph.poses[:since], new_from_old @ graph.poses[since:]]
        )
        graph.edges = graph.edges.copy()
        first, second = graph.edges["first"], graph.edges["second"]
        across = (first < since) != (second < since)
        steps = np.linalg.inv(poses[first]) @ poses[second]
        graph.edges["first_from_second"][across] = steps[across]
        graph.edges["information"][across] /= 1e5
        graph.edges["slack_m"][across] *= 1e5
        slam.backend.catch_up()

    return correct


@pytest.fixture(scope="session")
def moves():
    """Makes a `Correction` with a keyframe for each move, which owns all from its start on."""
    import numpy as np

    from elasticfusion_ros.core.geometry.correction import Correction, Ownership

    def moves(*new_from_old, starts_s=(0,)):
        owners = np.arange(len(new_from_old), dtype=np.int32)
        return Correction(Ownership(np.array(starts_s, np.float32), owners), np.array(new_from_old))

    return moves


@pytest.fixture(scope="session")
def warped():
    """Gives a copy of some `TimedPoints`, as a `Deformation` moves them."""
    import numpy as np

    def warped(deformation, points):
        positions = points.positions.astype(np.float32)
        deformation.warp(positions, np.ones_like(positions), points.times_s.astype(np.float32))
        return replace(points, positions=positions.astype(float))

    return warped


@pytest.fixture(scope="session")
def all_births(moves):
    """Chooses the surfels of every age."""
    import numpy as np

    return moves(np.eye(4)).ownership.births(np.array([True]))


@pytest.fixture(scope="session")
def clip():
    """Two seconds of the simulated room."""
    from elasticfusion_ros.simulation import simulate

    room = simulate("room", width=320)
    return SimpleNamespace(frames=list(map(room.frame, range(60))), poses=room.ground_truth.poses)


@pytest.fixture(scope="session")
def ros(tmp_path_factory):
    """ROS on loopback, in a domain of its own, for this process and those that it starts."""
    import elasticfusion_ros
    from elasticfusion_ros import Slam
    from elasticfusion_ros.ros.launch.suite import NODES, make_room_for_images

    rclpy = pytest.importorskip("rclpy", reason="ROS 2 is not installed: run scripts/install-ros")
    from rclpy.signals import SignalHandlerOptions

    assert find_spec("elasticfusion_ros.msg"), "the messages are not built: run scripts/install-ros"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS_LOCALHOST_ONLY"):
            patch.delenv(name, raising=False)
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        if os.environ.get("ROS_DISTRO") == "humble":  # which has no range of discovery
            patch.setenv("ROS_LOCALHOST_ONLY", "1")
        patch.setenv("ROS_DOMAIN_ID", str(1 + os.getpid() % 100))
        patch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")
        patch.setenv("ROS_LOG_DIR", str(tmp_path_factory.mktemp("ros_log")))
        patch.setenv(
            "PYTHONPATH", str(Path(elasticfusion_ros.__file__).parents[1]), prepend=os.pathsep
        )
        for node in NODES:
            importlib.import_module(f"elasticfusion_ros.ros.nodes.{node}")
        Slam()  # compiles the kernels into the cache, so that no node keeps a test waiting
        with mock.patch.dict(os.environ):  # the nodes choose their own profiles
            make_room_for_images()
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
            rclpy.create_node("first").destroy_node()  # the profile is read here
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


def _fail_if_skipped_in_ci(report):
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        if not reason.startswith("Skipped: Needs a GPU"):
            report.outcome = "failed"
            report.longrepr = f"With CI=true every test must run, unless it needs a GPU. {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))
