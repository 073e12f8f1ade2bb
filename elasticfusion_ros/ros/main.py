"""The executables: each runs some of the nodes, one thread apiece, until a signal comes."""

import gc
import importlib
import logging
import os
import signal
import sys
import threading
import time
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack
from types import FrameType
from typing import Any

from elasticfusion_ros.errors import ElasticFusionError
from elasticfusion_ros.ros import resident
from elasticfusion_ros.ros.launch import launcher
from elasticfusion_ros.ros.launch.suite import (
    BAD_INPUT,
    LIGHT_NODE,
    NODES,
    PLAYER,
    SIMULATED_ROBOT,
    SINGLE_PROCESS,
    make_room_for_images,
)
from elasticfusion_ros.wording import FrontEnd

# Libraries read these as they load. Their pools would only spin beside the kernels' threads.
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")
# The others need no more shared memory than Fast DDS takes by itself.
_SENDERS_OF_IMAGES = "odometry", "mapping", SINGLE_PROCESS, PLAYER, SIMULATED_ROBOT
_TIDYING_INTERVAL_S = 2.0


def main(executable: str) -> None:
    """Run an executable with the ROS arguments on the command line, and exit."""
    for variable in _ONE_THREAD:
        os.environ.setdefault(variable, "1")
    resident.use_one_heap()
    stop = _Stop()
    try:
        _run(executable, stop)
    except KeyboardInterrupt:
        pass
    except ElasticFusionError as error:
        sys.stderr.write(f"Error: {FrontEnd.ROS.word(error)}\n")
        sys.exit(BAD_INPUT)


class _Stop:
    """A signal aborts start-up. Later it only sets `requested`, so that results get written."""

    def __init__(self) -> None:
        self.requested = self.started = False
        signal.signal(signal.SIGINT, self._on_signal)
        signal.signal(signal.SIGTERM, self._on_signal)
        # A dropped ssh connection must not cost the map; under nohup it changes nothing.
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, self._on_signal)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        repeated, self.requested = self.requested, True
        if not self.started and not repeated:
            raise KeyboardInterrupt


def _run(executable: str, stop: _Stop) -> None:
    gc.disable()  # what a start makes is kept
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from elasticfusion_ros.core.compute.kernels import load_kernels

    names = list(NODES) if executable == SINGLE_PROCESS else [executable]
    kinds = [node_class(name) for name in names]
    _forward_logs(rclpy.logging.get_logger(executable))
    if executable != PLAYER:
        load_kernels(*kinds)  # before any node exists, so that one that is seen is ready
        resident.release_start()
    gc.freeze()  # or else a frame would now and then wait while all of it is searched
    gc.enable()
    if executable in _SENDERS_OF_IMAGES:
        make_room_for_images()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    with ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        nodes = []

        def start(kind: Any) -> None:
            nodes.append(node := kind())
            stack.callback(node.destroy_node)
            stack.push(lambda _, error, __: node.end(crashed=isinstance(error, Exception)))
            node.start()

        for kind in kinds:
            start(kind)
        if executable == SINGLE_PROCESS and nodes[names.index("mapping")].config.lights.enabled:
            start(node_class(LIGHT_NODE))
        resident.release_start()  # again, since `mapping` loads its model's kernels late
        stop.started = True
        _spin(nodes, stop)


def node_class(name: str) -> Any:
    """The class `LoopClosureNode` of the module `loop_closure`, and so on."""
    module = importlib.import_module(f"{__package__}.nodes.{name}")
    return getattr(module, f"{name.title().replace('_', '')}Node")


def _spin(nodes: list[Any], stop: _Stop) -> None:
    """Serve each node on a thread, until a signal comes, the launcher goes or a node ends."""
    sys.setswitchinterval(0.001)  # odometry must not wait 5 ms for another thread's Python
    with ThreadPoolExecutor(len(nodes)) as threads:
        running = [threads.submit(_serve, node, stop) for node in nodes]
        tidied_s = time.monotonic()
        while not stop.requested and not wait(running, 0.1, FIRST_COMPLETED).done:
            if launcher.has_gone():
                break
            if time.monotonic() - tidied_s > _TIDYING_INTERVAL_S:
                resident.release_free_heap()
                tidied_s = time.monotonic()
        stop.requested = True
    for thread in running:
        thread.result()


def _serve(node: Any, stop: _Stop) -> None:
    if sys.platform == "linux":  # where each thread has its own priority
        thread = threading.get_native_id()
        niceness = os.getpriority(os.PRIO_PROCESS, thread) + node.niceness
        os.setpriority(os.PRIO_PROCESS, thread, niceness)
    node.serve(lambda: stop.requested)


def _forward_logs(logger: Any) -> None:
    """Send the package's log messages to a ROS logger."""

    class Forwarder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno >= logging.WARNING:
                logger.warning(FrontEnd.ROS.word_record(record))
            else:
                logger.info(FrontEnd.ROS.word_record(record))

    core = logging.getLogger("elasticfusion_ros")
    core.setLevel(logging.INFO)
    core.addHandler(Forwarder())
