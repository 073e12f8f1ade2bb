"""The exit policy under ROS 2's `launch`, and an orderly end on SIGTERM, which that lacks."""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

from launch import LaunchContext
from launch.actions import Shutdown, TimerAction

from elasticfusion_ros.ros.launch import launcher
from elasticfusion_ros.ros.launch.exit_policy import (
    RESTART_DELAY_S,
    SAVING_TIME_S,
    Reaction,
    Supervision,
)
from elasticfusion_ros.ros.launch.suite import Process

_processes: dict[str, list[Process]] = {}  # by namespace, as a launch may include several robots
_supervisions: dict[str, Supervision] = {}
_actions: list[Any] = []


def supervised(
    context: LaunchContext, node: Callable[..., Any], name: str, is_job: bool = False
) -> Any:
    """`node(name, **options)`, with options that start it again after a crash and let it save.

    With `is_job`, the launch ends when this node does.
    """
    robot, process = (
        context.launch_configurations.get("namespace", ""),
        Process(name, is_job=is_job),
    )
    _processes.setdefault(robot, []).append(process)
    supervision = _supervisions.setdefault(robot, Supervision(_processes[robot]))

    def start() -> Any:
        options = {"sigterm_timeout": str(SAVING_TIME_S), "additional_env": launcher.environment()}
        _actions.append(node(name, on_exit=on_exit, **options))
        return _actions[-1]

    def on_exit(event: Any, context: LaunchContext) -> list[Any]:
        if context.is_shutdown:
            return []
        reaction = supervision.after_exit(process, event.returncode)
        if reaction is Reaction.RESTART:
            return [TimerAction(period=RESTART_DELAY_S, actions=[start()])]
        return [Shutdown(reason=f"{name} has ended")] if reaction is Reaction.STOP_ALL else []

    if sys.platform == "linux":
        signal.signal(signal.SIGTERM, _on_sigterm)
    return start()


def _on_sigterm(number: int, frame: FrameType | None) -> None:
    """`launch` exits right after this. In a container, that kills whatever is still saving."""
    started = [each.process_details for each in _actions if each.return_code is None]
    pids = [details["pid"] for details in started if details and "pid" in details]
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGINT)
    deadline_s = time.monotonic() + SAVING_TIME_S
    while any(map(_is_running, pids)) and time.monotonic() < deadline_s:
        time.sleep(0.05)


def _is_running(pid: int) -> bool:
    try:
        return os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None
    except ChildProcessError:
        return False
