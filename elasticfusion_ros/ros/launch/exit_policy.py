"""What a launch does when one of its processes ends, whichever launcher runs it."""

from collections import Counter
from enum import Enum

from elasticfusion_ros.ros.launch.suite import BAD_INPUT, PLAYER, RVIZ, SIMULATED_ROBOT, Process

RESTART_DELAY_S = 1.0
SAVING_TIME_S = 120  # before a process that is asked to stop is killed
_MAX_RESTARTS = 5


class Reaction(Enum):
    """What the launcher does when a process has ended."""

    GO_ON = "go on"
    RESTART = "restart"
    STOP_ALL = "stop all"


class Supervision:
    """A node that crashes is started again. Bad input, or the end of the job, stops the suite."""

    def __init__(self, processes: list[Process]) -> None:
        """The list may still grow."""
        self._processes, self._rviz_has_ended = processes, False
        self._finished = False
        self._crashes: Counter[str] = Counter()

    def after_exit(self, process: Process, status: int) -> Reaction:
        """What to do now that a process has ended by itself."""
        if process.is_job and (process.executable == PLAYER or not status):
            self._finished = True
            has_rviz = any(each.executable == RVIZ for each in self._processes)
            is_watched = has_rviz and not self._rviz_has_ended
            return Reaction.GO_ON if is_watched and not status else Reaction.STOP_ALL
        if process.executable == RVIZ:
            self._rviz_has_ended = True
            return Reaction.STOP_ALL if self._finished else Reaction.GO_ON
        if process.executable == SIMULATED_ROBOT:  # it would start again somewhere else
            return Reaction.STOP_ALL
        if not status:  # someone stopped this node on purpose
            return Reaction.GO_ON
        self._crashes[process.executable] += 1
        hopeless = status == BAD_INPUT or self._crashes[process.executable] > _MAX_RESTARTS
        return Reaction.STOP_ALL if hopeless else Reaction.RESTART
