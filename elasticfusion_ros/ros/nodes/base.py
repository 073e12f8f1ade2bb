"""What every node has: parameters, throttled warnings, and a thread's worth of callbacks."""

import difflib
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.callback_groups import CallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.subscription import Subscription

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.launch.suite import camera_names, parameter_of
from elasticfusion_ros.ros.notes import Notes, launch_folder
from elasticfusion_ros.wording import FrontEnd

_Value = TypeVar("_Value", bool, int, float, str)
_OF_ROS = "use_sim_time", "start_type_description_service"
_TYPO_SIMILARITY = 0.87  # for a likely typo; no two real parameters are so alike
_CURRENT_S = 2.0  # a throttled warning shows in the diagnostics for this long
_FORGOTTEN_S = 30.0  # and is logged again if its cause has been absent for this long


@dataclass
class Live(Generic[_Value]):
    """A parameter that may change while the node runs."""

    value: _Value
    above: float | None = None


class _Polled(CallbackGroup):
    """Subscriptions that the executor never waits for."""

    def can_execute(self, entity: object) -> bool:
        return False

    beginning_execution = can_execute

    def ending_execution(self, entity: object) -> None:
        """None ever begins."""


class SuiteNode(Node):
    """A node of the suite. All its callbacks run on one thread."""

    niceness = 0  # how far it gives way to odometry when the cores are short

    def __init__(self, name: str) -> None:
        # Declaring all that was given is the one public way to learn their names.
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        declared = self.get_parameters_by_prefix("")
        self.given = {key: each.value for key, each in declared.items() if key not in _OF_ROS}
        for key in self.given:
            self.undeclare_parameter(key)
        self.work: CallbackGroup = self.default_callback_group  # of subscriptions and timers
        self.polled = _Polled()
        self.working_since_s = time.monotonic()
        self.notes = Notes(launch_folder(self.get_fully_qualified_name()), "node.json")
        self._own_executor = SingleThreadedExecutor()
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._warnings: dict[str, tuple[float, str, bytes]] = {}
        self._live: dict[str, Live[Any]] = {}
        self.add_on_set_parameters_callback(self._on_parameters)

    def parameter(self, name: str, default: _Value, description: str) -> _Value:
        """The value of a parameter that is read once."""
        return _checked(name, self.declared(name, default, description), default)

    def cameras(self) -> list[str]:
        """Their names. The only camera has none."""
        return camera_names(self.parameter("cameras", "", "Several, as NAME,NAME; the lead first."))

    def camera_parameter(self, camera: str, name: str, default: _Value, description: str) -> _Value:
        """A parameter that holds for all cameras, but for one that has its own."""
        if camera and name in self.given:
            default = self.parameter(name, default, description)
        return self.parameter(parameter_of(camera, name), default, description)

    def live(
        self, name: str, default: _Value, description: str, above: float | None = None
    ) -> Live[_Value]:
        """A parameter whose `value` follows every change."""
        value = _checked(name, self.declared(name, default, description), default, above)
        self._live[name] = Live(value, above)
        return self._live[name]

    def declared(self, name: str, default: Any, description: str) -> Any:
        """A parameter's value, of any type. One that was set before a crash has that value."""
        if not self.has_parameter(name):
            changed = self.notes.values.get("parameters", {})
            descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
            self.declare_parameter(name, changed.get(name, default), descriptor, name in changed)
        return self.get_parameter(name).value

    def prepare_change(self, changes: dict[str, Any]) -> Callable[[], None]:
        """Raises ConfigError, or gives the function that makes the changes."""
        values = {}
        for name, value in changes.items():
            if (live := self._live.get(name)) is None:
                raise ConfigError(f"'{name}' is read only once: {self.how_to_change}.")
            values[name] = _checked(name, value, live.value, live.above)

        def change() -> None:
            for name, value in values.items():
                self._live[name].value = value

        return change

    how_to_change = "start the node again with it"

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        changes = {
            each.name: each.value
            for each in parameters
            if self.has_parameter(each.name)  # or else it is just being declared
            and each.name not in _OF_ROS
            and each.value != self.get_parameter(each.name).value
        }
        if changes:
            try:
                if not all(isinstance(each, bool | int | float | str) for each in changes.values()):
                    raise ConfigError("A parameter takes one value: give a switch, number or text.")
                self.prepare_change(changes)()
            except ConfigError as error:
                return SetParametersResult(successful=False, reason=FrontEnd.ROS.word(error))
            self.notes.update(parameters=self.notes.values.get("parameters", {}) | changes)
        return SetParametersResult(successful=True)

    def every(
        self, period_s: float, callback: Callable[[], None], group: CallbackGroup | None = None
    ) -> None:
        """A timer on the wall clock: simulated time stands still when no data comes."""
        self.create_timer(period_s, callback, group or self.work, self._steady_clock)

    def poll(self, subscription: Subscription) -> None:
        """Leave its messages to `take_waiting`: to wake for one costs far more than to read it.

        Its own callback must not call this, or its former group would stay taken.
        """
        subscription.callback_group = self.polled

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

    def current_warnings(self) -> list[tuple[bytes, str]]:
        """Each with its level in the diagnostics."""
        since_s = time.monotonic() - _CURRENT_S
        return [(level, text) for at_s, text, level in self._warnings.values() if at_s > since_s]

    def start(self) -> None:
        """Called once, before `serve`."""
        self.warn_of_typos()

    def serve(self, should_stop: Callable[[], bool]) -> None:
        """Run the callbacks. The timers see to it that `should_stop` is asked often."""
        self._own_executor.add_node(self)
        spinner = self.spinner(self._own_executor)
        self.get_logger().info("Ready.")
        while not should_stop():
            spinner.spin_once()

    def spinner(self, executor: SingleThreadedExecutor) -> Any:
        """What runs its callbacks, with `spin_once`."""
        return executor

    def warn_of_typos(self) -> None:
        """Warn of likely typos in parameters' names, which ROS would silently ignore."""
        known = self.get_parameters_by_prefix("")
        for name in self.given.keys() - known.keys():
            for meant in difflib.get_close_matches(name, known, 1, _TYPO_SIMILARITY):
                self.get_logger().warning(
                    f"The parameter '{name}' is unknown and ignored. Did you mean '{meant}'?"
                )

    def end(self, crashed: bool) -> None:
        """Called once, after the last callback."""

    def destroy_node(self) -> None:
        """Shut the executor down too: left to the garbage collector, it may print a traceback."""
        self._own_executor.shutdown()
        super().destroy_node()


def _checked(name: str, value: Any, like: _Value, above: float | None = None) -> _Value:
    is_low = above is not None and isinstance(value, int | float) and not value > above
    if isinstance(like, float) and type(value) is int:
        value = float(value)
    if type(value) is not type(like):
        raise ConfigError(
            f"The parameter '{name}' cannot be {value!r}: give a {type(like).__name__}."
        )
    if is_low:
        raise ConfigError(f"{name} is {value}: give a number above {above:g}.")
    return value
