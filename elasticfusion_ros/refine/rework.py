"""What `refine`, `merge` and `edit` share: saved maps go in, and a run's files come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.core.progress import Progress
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.io.exports.claim import claimed
from elasticfusion_ros.io.exports.earlier import read_report
from elasticfusion_ros.io.exports.export import Writers, check_apart, check_writable
from elasticfusion_ros.io.exports.folder import add_results
from elasticfusion_ros.io.exports.mesh_file import mesh_writers
from elasticfusion_ros.io.report.evaluation import evaluate_if_possible
from elasticfusion_ros.io.report.statistics import Statistics
from elasticfusion_ros.io.saved_maps import SavedMap, settings_of
from elasticfusion_ros.io.saved_maps.sessions import with_rows
from elasticfusion_ros.results import Results

Place = str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Rework(ABC):
    """A map that was worked on offline, and whose back end has relived its sessions."""

    backend: Backend
    loop_counts: dict[str, dict[str, Any]]

    @abstractmethod
    def account(self) -> dict[str, Any]:
        """Its own key of the report, under which `message` says what was done."""

    def ground_truth(self) -> Trajectory | None:
        """To measure the path against."""
        return None

    def further_files(self) -> Writers:
        """Besides those of a run."""
        return {}

    def mesh(self) -> Mesh:
        """Its surface."""
        return Results(self.backend).mesh()

    def write(
        self, folder: Path, facts: Mapping[str, Any], grid: bool
    ) -> tuple[dict[str, Any], list[str]]:
        """Gives the report, to which `facts` are added, and the names of the files."""
        results, truth = Results(self.backend), self.ground_truth()
        errors = evaluate_if_possible(results.trajectory(), truth)
        extra = {**facts, "evaluation": errors and errors.figures(), **self.account()}
        report = results.report(self.loop_counts, extra)
        written = results.export(folder, report, grid, False, truth, self.further_files())()
        return read_report(folder.expanduser()), written


def settings_for(saved_map: Place, config: Config | None) -> Config:
    """Those that a caller gives, or else those that the map was made with."""
    if not isinstance(config, Config | None):
        raise ConfigError(f"The settings are a {type(config).__name__}: give a Config, or none.")
    return config or settings_of(saved_map)


def loader(config: Config) -> Callable[[SavedMap], Backend]:
    """Opens maps on one set of threads and devices."""
    workers = Workers(config.compute.threads)
    return partial(Backend, config, workers, Devices(config, workers))


def work_through(progress: Progress, steps: Iterable[Any], count: int, activity: str) -> None:
    """Take all steps, and show how far they are."""
    with progress(steps, count, activity) as counted:
        for _ in counted:
            pass


def check_output(saved_maps: Sequence[Place], output: Path, activity: str) -> None:
    """Refuse now what would be refused after the work."""
    for each in saved_maps:
        check_apart(Path(each), output, activity)
    check_writable(output)


def input_facts(saved_maps: Sequence[Place]) -> dict[str, Any]:
    """The report's `input`."""
    first, *others = map(str, saved_maps)
    return {"input": {"path": first, **({"merged_with": others} if others else {})}}


def deliver(
    work: Callable[[], Rework],
    saved_maps: Sequence[Place],
    output: Place,
    activity: str,
    grid: bool,
    mesh: bool,
) -> dict[str, Any]:
    """Do the work for a caller in Python, write its files, and give the report."""
    check_output(saved_maps, folder := Path(output), activity)
    with claimed(folder):
        result = work()
        report = result.write(folder, input_facts(saved_maps), grid)[0]
        if mesh:
            add_results(folder, mesh_writers(result.mesh()))
    return report


def relive(backend: Backend, elapsed_s: float, mended: Sequence[str] = ()) -> None:
    """Let the results be those of all loaded sessions. Their frames share the time evenly.

    Findings of the `mended` causes are forgotten.
    """
    for index, session in enumerate(backend.sessions):
        left = [each for each in session.findings if each.cause not in mended]
        backend.sessions[index] = session.model_copy(update={"findings": left})
    frames, retracted = backend.atlas.path.frames(), backend.atlas.graph.edges["retracted"]
    count = max(len(frames) + sum(len(each.lost) for each in backend.sessions), 1)
    backend.members[0].statistics, backend.atlas.path.loaded, earlier = Statistics(), 0, []
    for session, rows in with_rows(backend.sessions, len(frames)):
        own = frames[rows.start : rows.stop]
        backend.statistics.replay(session, own["stamp"], own["clock_s"], 1e3 * elapsed_s / count)
        backend.input_findings += session.findings
        earlier += [each for each in session.closures if 0 <= each.id < len(retracted)]
    if backend.sessions:  # its new closures are saved with the last
        *before, last = backend.sessions
        lines = [*last.closures, *backend.closures.lines]
        backend.sessions = [*before, last.model_copy(update={"closures": lines})]
    backend.closures.lines[:0] = [replace(c, retracted=bool(retracted[c.id])) for c in earlier]
    backend.is_loaded, backend.is_changed = False, True
