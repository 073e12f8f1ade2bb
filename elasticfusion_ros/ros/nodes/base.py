"""What every node has: parameters, the settings, throttled warnings and diagnostics."""

import difflib
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.io.report.statistics import peak_memory_mb
from elasticfusion_ros.ros.topics import DIAGNOSTICS
from elasticfusion_ros.settings import list_settings, load_config

_Value = TypeVar("_Value", bool, int, float, str)
_TYPO_SIMILARITY = 0.87  # for a likely typo; no two real parameters are so alike
_CURRENT_S = 2.0  # a throttled warning shows in the diagnostics for this long
_FORGOTTEN_S = 30.0  # and is logged again if its cause has been absent for this long


class SuiteNode(Node):
    """A node of the suite. All its callbacks run on one thread."""

    niceness = 0  # how far it gives way to odometry when the cores are short

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._own_executor = SingleThreadedExecutor()
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._warnings: dict[str, tuple[float, str, bytes]] = {}

    def parameter(self, name: str, default: _Value, description: str) -> _Value:
        """Declare a parameter that is read once, at the start, and give its value."""
        value = self._declare(name, default, description)
        if isinstance(default, float) and type(value) is int:
            value = float(value)
        if type(value) is not type(default):
            raise ConfigError(
                f"The parameter '{name}' cannot be {value!r}: give a {type(default).__name__}."
            )
        return value

    def _declare(self, name: str, default: Any, description: str) -> Any:
        descriptor = ParameterDescriptor(
            description=description, read_only=True, dynamic_typing=True
        )
        return self.declare_parameter(name, default, descriptor).value

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """A timer on the wall clock: simulated time stands still when no data comes."""
        self.create_timer(period_s, callback, clock=self._steady_clock)

    def warn_throttled(self, text: str, *, error: bool = False, about: str = "") -> None:
        """Log a warning once, and show it in the diagnostics for as long as the calls go on."""
        key, now_s = about or re.sub(r"[\d.]+", "", text), time.monotonic()
        if key not in self._warnings or now_s - self._warnings[key][0] > _FORGOTTEN_S:
            if error:  # rclpy refuses two severities from one line
                self.get_logger().error(text)
            else:
                self.get_logger().warning(text)
        level = DiagnosticStatus.ERROR if error else DiagnosticStatus.WARN
        self._warnings[key] = now_s, text, level

    def serve(self, should_stop: Callable[[], bool]) -> None:
        """Run the callbacks. The timers see to it that `should_stop` is asked often."""
        self._own_executor.add_node(self)
        self._warn_of_typos()
        self.get_logger().info("Ready.")
        while not should_stop():
            self._own_executor.spin_once()

    def _warn_of_typos(self) -> None:
        """Warn of likely typos in parameters' names, which ROS would silently ignore."""
        for name in self._parameter_overrides.keys() - self._parameters.keys():
            for meant in difflib.get_close_matches(name, self._parameters, 1, _TYPO_SIMILARITY):
                self.get_logger().warning(
                    f"The parameter '{name}' is unknown and ignored. Did you mean '{meant}'?"
                )

    def destroy_node(self) -> None:
        """Shut the executor down too: left to the garbage collector, it may print a traceback."""
        self._own_executor.shutdown()
        super().destroy_node()

    def close(self) -> None:
        """Called once, after the last callback."""


class StageNode(SuiteNode):
    """A node that wraps a stage: it has the settings, and reports on /diagnostics."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.config = self._declare_settings()
        self.map_frame_id = self.parameter("map_frame_id", "map", "The frame of the map.")
        self.compress = self.parameter(
            "compress", False, "Compress the views that go to the other nodes, for a network."
        )
        self._diagnostics = DIAGNOSTICS.publisher(self)
        self._done = 0
        self._reported = time.monotonic(), 0
        self.every(1.0, self._report)

    def status(self) -> tuple[str, dict[str, object]]:
        """What the node is doing, and its figures. Called once a second."""
        raise NotImplementedError

    def count_work(self) -> None:
        """Count one frame or view towards the rate."""
        self._done += 1

    def _declare_settings(self) -> Config:
        preset = self.parameter("preset", "default", "The settings to start from: default or fine.")
        file = self.parameter("config_file", "", "A file of settings, as for `--config`.")
        base = load_config(file or None, preset=preset)
        groups = base.model_dump(mode="json")
        for setting in list_settings(base):
            values, description = groups[setting.group], f"{setting.meaning} [{setting.unit}]"
            values[setting.name] = self._declare(setting.key, values[setting.name], description)
        # ROS ignores a misspelt parameter. Config names the one that was meant.
        for key, given in self._parameter_overrides.items():
            group, _, name = key.partition(".")
            if group in groups and name:
                groups[group][name] = given.value
        return Config(**groups)

    def _report(self) -> None:
        summary, figures = self.status()
        now_s, (then_s, done) = time.monotonic(), self._reported
        self._reported = now_s, self._done
        figures["rate_hz"] = round((self._done - done) / max(now_s - then_s, 1e-3), 1)
        figures["memory_mb"] = _memory_mb()
        current = [
            (level, text)
            for when_s, text, level in self._warnings.values()
            if now_s - when_s < _CURRENT_S
        ]
        level, message = max(current, default=(DiagnosticStatus.OK, summary))
        status = DiagnosticStatus(
            level=level,
            name=f"{self.get_fully_qualified_name().lstrip('/')}: status",
            message=message,
            hardware_id="elasticfusion",
            values=[
                KeyValue(key=key, value=str(value))
                for key, value in {"state": summary, **figures}.items()
            ],
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)


def _memory_mb() -> float | None:
    """The process's resident memory, or its peak where the system does not tell."""
    try:
        resident = re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())
    except OSError:
        resident = None
    return round(int(resident[1]) * 1024 / 1e6, 1) if resident else peak_memory_mb()
