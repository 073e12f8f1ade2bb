"""The mapping node's files. They are written and read on a thread of their own."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar, cast

from rclpy.task import Future as RosFuture

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.errors import ElasticFusionError, InputError, OutputError
from elasticfusion_ros.io.exports.claim import claimed
from elasticfusion_ros.io.exports.export import check_writable, replace_together
from elasticfusion_ros.io.exports.ply import write_ply
from elasticfusion_ros.io.saved_maps import AUTOSAVE_FILE, Journal, discard_journal, set_aside
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.notes import Notes, launch_folder
from elasticfusion_ros.wording import FrontEnd

_Result = TypeVar("_Result")
_NOTES_FILE = "restart.json"
_OTHER_FORMATS = ".db", ".glb", ".las", ".obj", ".pcd", ".pgm", ".png", ".stl", ".txt", ".yaml"
# No request may cost the map in memory. pathlib raises RuntimeError for an unknown ~user.
FILE_FAULTS = ElasticFusionError, OSError, RuntimeError, MemoryError


class Storage:
    """Jobs run one at a time, in the order in which they were given."""

    def __init__(self, node: SuiteNode, start: list[object]) -> None:
        """`start` is what the node was told to begin with. Notes of another start are dropped."""
        output = node.parameter("output", "", "A folder that gets the results at shutdown.")
        self._interval_s = node.live(
            "autosave_interval_s",
            120.0,
            "Time between saves of the surface. 0 keeps no journal either.",
        )
        self.output = Path(output).expanduser().absolute() if output else None
        self._claim = ExitStack()
        if self.output:
            check_writable(self.output)
            self._claim.enter_context(claimed(self.output))
        self._folder = self.output or launch_folder(node.get_fully_qualified_name())
        self.notes = Notes(self._folder, _NOTES_FILE)
        if self.notes.values.get("start") != start:
            self.notes.values = {"start": start}
        self.waiting = 0  # jobs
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
        self.waiting += 1
        outcome = await finished
        self.waiting -= 1
        return cast(_Result, outcome.result())

    def recover(self, load: Callable[[Path], None]) -> bool:
        """Load what a crashed run left in the journal, if anything."""
        if not self._folder or not (file := self._folder / AUTOSAVE_FILE).exists():
            return False
        try:
            load(file)
        except InputError as error:
            self._node.get_logger().error(FrontEnd.ROS.word(error))
            set_aside(self._folder)
            return False
        return True

    def follow(self, backend: Backend) -> None:
        """Keep the journal of this back end. What it held before is saved, or not wanted."""
        if self._journal:
            self._journal.close(discard=True)
        self._journal = Journal(self._folder, backend) if self._folder else None

    def keep(self, is_unsaved: bool) -> bool:
        """Start a write if one is due, and tell whether that is of the whole map."""
        if not self._journal or self._interval_s.value <= 0:
            return False
        is_due = is_unsaved and self._interval_s.value <= time.monotonic() - self._autosaved_s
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

    def forget(self) -> None:
        """No later start is to go on from this one. An output's journal stays until it is saved."""
        self.notes.clear()
        if self._folder and not self.output:
            discard_journal(self._folder)


def write_cloud(file: Path, cloud: Cloud) -> None:
    """As `map.ply`, under any name."""
    replace_together(file.parent, {file.name: lambda stream: write_ply(stream, cloud)})


def check_name_of_map(file: Path) -> None:
    """Raises OutputError if other programs would take it for a file of theirs."""
    if file.suffix.lower() in _OTHER_FORMATS and not file.is_dir():
        raise OutputError(
            f"A saved map is no {file.suffix} file: end its name in .efmap, or .ply for a cloud. "
            "With no path, the grid and the other results go to output:=."
        )


def explain(error: Exception, path: str) -> str:
    """One of `FILE_FAULTS`, for a service's reply."""
    if isinstance(error, ElasticFusionError):
        return FrontEnd.ROS.word(error)
    return f"Cannot use '{path}' ({str(error) or 'out of memory'}): give another path."
