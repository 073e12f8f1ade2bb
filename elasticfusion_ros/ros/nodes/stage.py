"""A node that wraps a stage: it has the settings, and reports on /diagnostics."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.executors import SingleThreadedExecutor
from std_msgs.msg import Header

from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.dispatch import Dispatcher
from elasticfusion_ros.ros.nodes.managed import ACTIVE, UNCONFIGURED, ManagedNode
from elasticfusion_ros.ros.topics import DIAGNOSTICS
from elasticfusion_ros.settings import list_settings, load_config

# The settings and groups that may change while the nodes run, with the node that acts on each.
LIVE_SETTINGS = {
    "input.min_depth_m": "odometry",
    "input.max_depth_m": "odometry",
    "mapping.fuse_interval_s": "odometry",
    "loops.enabled": "mapping",
    "loops.interval_s": "mapping",
    "grid": "mapping",
    "distances": "mapping",
}


class StageNode(ManagedNode):
    """Every setting is one of its parameters."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._stage = name
        self.config = self._declare_settings()
        self.latest_stamp = Time()  # of the frames
        self._diagnostics = DIAGNOSTICS.publisher(self)
        self._done = 0
        self._reported = time.monotonic(), 0

    def configure(self) -> None:
        self.map_frame_id = self.parameter("map_frame_id", "map", "The frame of the map.")
        self.compress = self.parameter(
            "compress", False, "Compress the views that go to the other nodes, for a network."
        )

    def spinner(self, executor: SingleThreadedExecutor) -> Any:
        return Dispatcher(self, executor)

    def status(self) -> tuple[str, dict[str, object]]:
        """What the node is doing, and its figures. Called once a second while it is active."""
        raise NotImplementedError

    def check_settings(self, config: Config) -> None:
        """Raises ConfigError if the running stage cannot take these."""

    def follow_settings(self) -> None:
        """Hand the changed `config` to the running stage."""

    def count_work(self) -> None:
        """Count one frame or view towards the rate."""
        self._done += 1

    def map_header(self) -> Header:
        """For a message about the map as the latest frame left it."""
        return Header(stamp=self.latest_stamp, frame_id=self.map_frame_id)

    def prepare_change(self, changes: dict[str, Any]) -> Callable[[], None]:
        settings = {key: value for key, value in changes.items() if "." in key}
        if source := changes.keys() & {"preset", "config_file"}:
            raise ConfigError(f"'{source.pop()}' is read at the start: set single settings.")
        change_others = super().prepare_change({k: changes[k] for k in changes.keys() - settings})
        config, is_running = _changed(self.config, settings), self.state != UNCONFIGURED
        if is_running:
            for key in settings:
                self._check_live(key)
            self.check_settings(config)

        def change() -> None:
            change_others()
            self.config = config
            if is_running:
                self.follow_settings()

        return change

    def _check_live(self, key: str) -> None:
        user = LIVE_SETTINGS.get(key) or LIVE_SETTINGS.get(key.partition(".")[0])
        if not user:
            raise ConfigError(f"The running stages were built with '{key}': {self.how_to_change}.")
        if user != self._stage:
            raise ConfigError(f"'{key}' takes effect in the node `{user}`: set it there.")

    def _declare_settings(self) -> Config:
        preset = self.parameter("preset", "default", "The settings to start from: default or fine.")
        file = self.parameter("config_file", "", "A file of settings, as for `--config`.")
        base = load_config(file or None, preset=preset)
        groups = base.model_dump(mode="json")
        # ROS ignores a misspelt parameter. Config names the one that was meant.
        values = {k: v for k, v in self.given.items() if "." in k and k.split(".")[0] in groups}
        for setting in list_settings(base):
            default, description = groups[setting.group][setting.name], setting.meaning
            values[setting.key] = self.declared(
                setting.key, default, f"{description} [{setting.unit}]"
            )
        return _changed(base, values)

    def each_second(self) -> None:
        summary, figures = self.status() if self.state == ACTIVE else (self.state, {})
        now_s, (then_s, done) = time.monotonic(), self._reported
        self._reported = now_s, self._done
        figures["rate_hz"] = round((self._done - done) / max(now_s - then_s, 1e-3), 1)
        figures["memory_mb"] = _memory_mb()
        level, message = max(self.current_warnings(), default=(DiagnosticStatus.OK, summary))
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


def _changed(config: Config, settings: dict[str, Any]) -> Config:
    groups = config.model_dump(mode="json")
    for key, value in settings.items():
        group, _, name = key.partition(".")
        groups[group][name] = value
    return Config(**groups)


def _memory_mb() -> float | None:
    """The process's resident memory, or its peak where the system does not tell."""
    try:
        resident = re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())
    except OSError:
        resident = None
    if resident:
        return round(int(resident[1]) * 1024 / 1e6, 1)
    from elasticfusion_ros.io.report.statistics import (
        peak_memory_mb,
    )  # which brings the whole graph

    return peak_memory_mb()
