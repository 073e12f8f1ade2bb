"""What a launch does when one of its processes ends, whichever launcher runs it."""

from collections import Counter
from enum import Enum

from elasticfusion_ros.ros.launch.suite import (
    BAD_INPUT,
    EXPLORER,
    PLAYER,
    RVIZ,
    SIMULATED_ROBOT,
    Process,
)

RESTART_DELAY_S = 1.0
SAVING_TIME_S = 120  # before a process that is asked to stop is killed
_MAX_RESTARTS = 5
_EXITS_WHEN_DONE = "exit_when_done:=true"


class Reaction(Enum):
    """What the launcher does when a process has ended."""

    GO_ON = "go on"
    RESTART = "restart"
    STOP_ALL = "stop all"


class Supervision:
    """A node that crashes is started again. Bad input, or the end of the job, stops the suite."""

    def __init__(self, processes: list[Process]) -> None:
        self._watched = any(process.executable == RVIZ for process in processes)
        self._finished = False
        self._crashes: Counter[str] = Counter()

    def after_exit(self, process: Process, status: int) -> Reaction:
        """What to do now that a process has ended by itself."""
        explored = not status and _EXITS_WHEN_DONE in process.arguments
        if process.executable == PLAYER or (process.executable == EXPLORER and explored):
            self._finished = True
            return Reaction.GO_ON if self._watched and not status else Reaction.STOP_ALL
        if process.executable == RVIZ:
            self._watched = False
            return Reaction.STOP_ALL if self._finished else Reaction.GO_ON
        if process.executable == SIMULATED_ROBOT:  # it would start again somewhere else
            return Reaction.STOP_ALL
        if not status:  # someone stopped this node on purpose
            return Reaction.GO_ON
        self._crashes[process.executable] += 1
        hopeless = status == BAD_INPUT or self._crashes[process.executable] > _MAX_RESTARTS
        return Reaction.STOP_ALL if hopeless else Reaction.RESTART
