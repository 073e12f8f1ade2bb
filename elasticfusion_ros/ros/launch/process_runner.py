"""Runs the suite's processes where ROS 2's `launch` is absent."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.launch import launcher, suite
from elasticfusion_ros.ros.launch.exit_policy import (
    RESTART_DELAY_S,
    SAVING_TIME_S,
    Reaction,
    Supervision,
)
from elasticfusion_ros.ros.launch.suite import Process

_log = logging.getLogger(__name__)


def supervise(processes: list[Process], interrupted: Callable[[], bool]) -> int:
    """Run until `interrupted`, or until the suite ends. Gives an exit status."""
    if not find_spec("rclpy") or not find_spec(f"{suite.PACKAGE}.msg"):
        raise ConfigError(
            "The nodes need ROS 2 and this package's messages: run scripts/install-ros, or build "
            "with colcon and source the workspace."
        )
    supervision, status = Supervision(processes), 0
    due_s = dict.fromkeys(processes, 0.0)
    running: dict[Process, subprocess.Popen[bytes]] = {}
    try:
        while (running or due_s) and not interrupted():
            for process in [each for each, when_s in due_s.items() if when_s <= time.monotonic()]:
                del due_s[process]
                running[process] = _start(process)
            time.sleep(0.1)
            ended = [each for each, child in running.items() if child.poll() is not None]
            if not ended or interrupted():
                continue
            code = running.pop(ended[0]).returncode
            reaction = supervision.after_exit(ended[0], code)
            if reaction is Reaction.STOP_ALL:
                status = code
                break
            if reaction is Reaction.RESTART:
                _log.warning(
                    "%s died with status %d: starting it again.", ended[0].executable, code
                )
                due_s[ended[0]] = time.monotonic() + RESTART_DELAY_S
    finally:
        failures = _stop(list(running.values()))
    return next((code if code > 0 else 1 for code in (status, *failures) if code), 0)


def _start(process: Process) -> "subprocess.Popen[bytes]":
    ours = (
        [sys.executable, "-m", f"{suite.PACKAGE}.ros"] if process.package == suite.PACKAGE else []
    )
    command = [*ours, process.executable, *process.arguments]
    return subprocess.Popen(command, env=os.environ | launcher.environment())


def _stop(children: "list[subprocess.Popen[bytes]]") -> list[int]:
    """Ask each process to stop, and wait while it saves. Returns the statuses of failures."""
    for child in children:
        child.send_signal(signal.SIGINT)
    for child in children:
        try:
            child.wait(SAVING_TIME_S)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
    # One that was still starting has no handler yet, and nothing to lose.
    return [child.returncode for child in children if child.returncode not in (0, -signal.SIGINT)]
