"""The mapping node's files. They are written and read on a thread of their own."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

from rclpy.task import Future as RosFuture

from elasticfusion_ros.errors import ElasticFusionError, InputError
from elasticfusion_ros.io.exports.export import check_writable
from elasticfusion_ros.io.saved_maps import SavedMap, write_map
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.wording import FrontEnd

_Result = TypeVar("_Result")
# It outlives only a crash, which is how the next start knows of one.
AUTOSAVE_FILE = "autosave.efmap"
# No request may cost the map in memory. pathlib raises RuntimeError for an unknown ~user.
FILE_FAULTS = ElasticFusionError, OSError, RuntimeError, MemoryError


class Storage:
    """Jobs run one at a time, in the order in which they were given."""

    def __init__(self, node: SuiteNode) -> None:
        output = node.parameter("output", "", "A folder that gets the results at shutdown.")
        self._interval_s = node.parameter(
            "autosave_interval_s", 120.0, "Time between saves to `output`. 0 never saves."
        )
        self.output = Path(output).expanduser().absolute() if output else None
        if self.output:
            check_writable(self.output)
        self._node = node
        self._thread = ThreadPoolExecutor(1, "storage")
        self._autosave: Future[None] | None = None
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
            kept = file.replace(file.with_suffix(".damaged"))
            self._node.get_logger().error(f"{error} It is kept as {kept.name}.")
            return False
        self._node.get_logger().warning(f"The last run did not end cleanly: going on from {file}.")
        return True

    def autosave(self, capture: Callable[[], SavedMap]) -> bool:
        """Start a save if one is due, and tell whether it did."""
        if self._autosave and not self._autosave.done():
            return False
        failure = self._autosave.exception() if self._autosave else None
        if failure:
            self._node.warn_throttled(f"The periodic save failed. {failure}", error=True)
        if not self.output or not 0 < self._interval_s <= time.monotonic() - self._autosaved_s:
            return False
        self._autosave = self._thread.submit(write_map, self.output / AUTOSAVE_FILE, capture())
        self._autosaved_s = time.monotonic()
        return True

    def discard_autosave(self) -> None:
        """The map that it holds is written elsewhere, or is not wanted."""
        if self.output:
            self._thread.submit((self.output / AUTOSAVE_FILE).unlink, missing_ok=True)

    def close(self, last_job: Callable[[], object] | None) -> None:
        """Finish every job. The periodic save is discarded only if the last job succeeds."""
        try:
            if last_job:
                self._thread.submit(last_job).result()
                self.discard_autosave()
        finally:
            self._thread.shutdown()


def explain(error: Exception, path: str) -> str:
    """One of `FILE_FAULTS`, for a service's reply."""
    if isinstance(error, ElasticFusionError):
        return FrontEnd.ROS.word(error)
    return f"Cannot use '{path}' ({str(error) or 'out of memory'}): give another path."
