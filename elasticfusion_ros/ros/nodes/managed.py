"""A node with ROS 2's lifecycle, which takes itself through it unless a manager is to."""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.callback_groups import CallbackGroup
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from elasticfusion_ros.errors import ElasticFusionError
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.wording import FrontEnd

UNCONFIGURED, INACTIVE, ACTIVE, FINALIZED = "unconfigured", "inactive", "active", "finalized"


class _WhileActive(CallbackGroup):
    """Messages wait in their queues meanwhile, so a latched one is still there afterwards."""

    def __init__(self, node: "ManagedNode") -> None:
        super().__init__()
        self._node = node

    def can_execute(self, entity: object) -> bool:
        return self._node.state == ACTIVE

    beginning_execution = can_execute

    def ending_execution(self, entity: object) -> None:
        """Callbacks of this group never overlap."""


class ManagedNode(SuiteNode, LifecycleNode):
    """`configure` makes all that it works with. Its subscriptions and timers run while active."""

    how_to_change = "set it while the node is unconfigured, or start the node again with it"

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.state, self.work = UNCONFIGURED, _WhileActive(self)
        self._autostarts = self.parameter(
            "autostart", True, "Configure and activate itself, with no lifecycle manager."
        )
        self._lasting: set[Any] = set()  # the entities that outlive a clean-up
        self._failure: Exception | None = None
        self.every(1.0, self.each_second, self.default_callback_group)
        (service,) = (each for each in self.services if each.srv_type is ChangeState)
        service.callback = partial(self._on_change_state, service.callback)

    def configure(self) -> None:
        """Read the parameters, and make the topics, services and timers."""
        raise NotImplementedError

    def each_second(self) -> None:
        """Called in every state."""

    def deactivate(self) -> None:
        """Stop what would go on without its callbacks."""

    def close(self) -> None:
        """Save what `configure` began. The node may be configured or started again after it."""

    def forget(self) -> None:
        """The job is over: leave nothing for a later start to go on from."""

    @property
    def is_busy(self) -> bool:
        """Whether a service has yet to answer."""
        return False

    def start(self) -> None:
        """Go to the state that it crashed in, or else to the one that `autostart` asks for."""
        wanted = self.notes.values.get("state", ACTIVE if self._autostarts else UNCONFIGURED)
        if wanted in (INACTIVE, ACTIVE):
            self.trigger_configure()
        if self._failure:
            raise self._failure
        if wanted == ACTIVE:
            self.trigger_activate()

    def end(self, crashed: bool) -> None:
        """As the transition to finalized, but its errors reach the process's exit status."""
        was_configured, self.state = self.state in (INACTIVE, ACTIVE), FINALIZED
        try:
            if was_configured:
                self.close()
        finally:
            if not crashed:
                self.forget()

    def prepare_change(self, changes: dict[str, Any]) -> Callable[[], None]:
        """Until it is configured, any parameter may change."""
        return super().prepare_change({} if self.state == UNCONFIGURED else changes)

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._lasting = {*self.publishers, *self.services, *self.timers}
        if not self._attempt(self.configure):
            self._destroy_entities()
            return TransitionCallbackReturn.FAILURE
        self.warn_of_typos()
        return self._enter(INACTIVE)

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.working_since_s = time.monotonic()
        return self._enter(ACTIVE)

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.deactivate()
        return self._enter(INACTIVE)

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        if self.is_busy:
            self.get_logger().error("A file is being read or written: clean up after that.")
            return TransitionCallbackReturn.FAILURE
        self._attempt(self.close)
        self._destroy_entities()
        return self._enter(UNCONFIGURED)

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        if self.is_busy:
            self.get_logger().error("A file is being read or written: shut down after that.")
            return TransitionCallbackReturn.FAILURE
        self._attempt(partial(self.end, crashed=False))
        return self._enter(FINALIZED)

    def _attempt(self, step: Callable[[], None]) -> bool:
        """rclpy would swallow the error, so it is kept for whoever asked for the transition."""
        try:
            step()
        except Exception as error:
            self._failure = error
        return self._failure is None

    def _enter(self, state: str) -> TransitionCallbackReturn:
        self.state = state
        self.notes.update(state=state)
        return TransitionCallbackReturn.SUCCESS

    def _destroy_entities(self) -> None:
        groups = self.work, self.polled
        for subscription in [each for each in self.subscriptions if each.callback_group in groups]:
            self.destroy_subscription(subscription)
        for timer in set(self.timers) - self._lasting:
            self.destroy_timer(timer)
        for publisher in set(self.publishers) - self._lasting:
            self.destroy_publisher(publisher)
        for service in set(self.services) - self._lasting:
            self.destroy_service(service)

    def _on_change_state(self, change: Callable[..., Any], request: Any, response: Any) -> Any:
        with contextlib.suppress(RuntimeError):  # Humble and Jazzy raise it for a wrong transition
            change(request, response)
        failure, self._failure = self._failure, None
        if isinstance(failure, ElasticFusionError):
            self.get_logger().error(FrontEnd.ROS.word(failure))
        elif failure:
            raise failure
        elif not (response.success or self.is_busy):
            self.get_logger().error(
                f"The node is {self.state}, so it cannot make that transition. For a lifecycle "
                "manager, start it with autostart:=false."
            )
        return response
