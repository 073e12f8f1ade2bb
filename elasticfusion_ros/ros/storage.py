"""The mapping node's files. They are written and read on a thread of their own."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar, cast

from rclpy.task import Future as RosFuture

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.errors import ElasticFusionError, InputError
from elasticfusion_ros.io.exports.claim import claimed
from elasticfusion_ros.io.exports.export import check_writable
from elasticfusion_ros.io.saved_maps import AUTOSAVE_FILE, Journal, set_aside
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.wording import FrontEnd

_Result = TypeVar("_Result")
# No request may cost the map in memory. pathlib raises RuntimeError for an unknown ~user.
FILE_FAULTS = ElasticFusionError, OSError, RuntimeError, MemoryError


class Storage:
    """Jobs run one at a time, in the order in which they were given."""

    def __init__(self, node: SuiteNode) -> None:
        output = node.parameter("output", "", "A folder that gets the results at shutdown.")
        self._interval_s = node.parameter(
            "autosave_interval_s",
            120.0,
            "Time between whole saves to `output`. 0 keeps no journal either.",
        )
        self.output = Path(output).expanduser().absolute() if output else None
        self._claim = ExitStack()
        if self.output:
            check_writable(self.output)
            self._claim.enter_context(claimed(self.output))
        self._node = node
        self._thread = ThreadPoolExecutor(1, "storage")
        self._journal: Journal | None = None
        self._autosaved_s = time.monotonic()

    async def run(self, job: Callable[[], _Result]) -> _Result:
        """The job's result. Meanwhile the node's other callbacks go on."""
        executor = self._node.executor
        finished = RosFuture(executor=executor)

        def on_done(outcome: "Future[Any]") -> None:
            finished.set_result(outcome)
            executor.wake()

        self._thread.submit(job).add_done_callback(on_done)
        return cast(_Result, (await finished).result())

    def recover(self, load: Callable[[Path], None]) -> bool:
        """Load what a crashed run left in `output`, if anything."""
        if not self.output or not (file := self.output / AUTOSAVE_FILE).exists():
            return False
        try:
            load(file)
        except InputError as error:
            self._node.get_logger().error(FrontEnd.ROS.word(error))
            set_aside(self.output)
            return False
        return True

    def follow(self, backend: Backend) -> None:
        """Keep the journal of this back end. The map of the one before is not wanted."""
        if self._journal:
            self._journal.close(discard=True)
        self._journal = Journal(self.output, backend) if self.output else None

    def keep(self, is_unsaved: bool) -> bool:
        """Start a write if one is due, and tell whether that is of the whole map."""
        if not self._journal or self._interval_s <= 0:
            return False
        is_due = is_unsaved and self._interval_s <= time.monotonic() - self._autosaved_s
        if is_whole := self._journal.keep(whole=is_due):
            self._autosaved_s = time.monotonic()
        return is_whole

    def close(self, last_job: Callable[[], object] | None) -> None:
        """Finish every job. The journal is discarded only if the last job succeeds."""
        is_written = False
        try:
            if last_job:
                self._thread.submit(last_job).result()
                is_written = True
        finally:
            self._thread.shutdown()
            if self._journal:
                self._journal.close(discard=is_written)
            self._claim.close()


def explain(error: Exception, path: str) -> str:
    """One of `FILE_FAULTS`, for a service's reply."""
    if isinstance(error, ElasticFusionError):
        return FrontEnd.ROS.word(error)
    return f"Cannot use '{path}' ({str(error) or 'out of memory'}): give another path."
