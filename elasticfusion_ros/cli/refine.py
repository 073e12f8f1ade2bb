"""`elasticfusion refine`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from elasticfusion_ros.cli import options, terminal
from elasticfusion_ros.cli.interruption import Interruption
from elasticfusion_ros.errors import InputError

if TYPE_CHECKING:
    from elasticfusion_ros.config import Config
    from elasticfusion_ros.refine.rework import Rework

_RECORDING_HELP = "Where a session's recording is now, if it has moved. May be repeated."
_ALONE_HELP = "Read no recording, not even one that the map names. It is quicker, and coarser."


def refine(
    saved_map: options.SavedMap,
    output: options.Output,
    recording: Annotated[list[Path] | None, Option(metavar="INPUT", help=_RECORDING_HELP)] = None,
    keyframes_only: Annotated[bool, Option("--keyframes-only", help=_ALONE_HELP)] = False,
    mesh: options.Mesh = False,
    grid: options.Grid = False,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Improve a saved map and calibrate its camera; write a run's files and calibration.yaml."""
    from elasticfusion_ros.io.saved_maps import read_map
    from elasticfusion_ros.refining import refined

    if keyframes_only and recording:
        raise InputError("--keyframes-only reads no recording: drop it, or --recording.")
    given, read = None if keyframes_only else recording or [], partial(read_map, saved_map)
    work = partial(refined, read, recordings=given, progress=terminal.progress)
    rework(work, [saved_map], output, "refining", mesh, grid, assignments, threads)


def rework(
    work: Callable[["Config"], "Rework"],
    saved_maps: list[Path],
    output: Path,
    activity: str,
    mesh: bool,
    grid: bool,
    assignments: list[str] | None,
    threads: int | None,
) -> None:
    """Do offline work under the first map's settings, write its files, and say how it went."""
    from elasticfusion_ros.cli import summary
    from elasticfusion_ros.cli.runner import add_mesh
    from elasticfusion_ros.io.exports.claim import claimed
    from elasticfusion_ros.io.saved_maps import settings_of
    from elasticfusion_ros.refine.rework import check_output, input_facts
    from elasticfusion_ros.settings import changed
    from elasticfusion_ros.wording import FrontEnd

    check_output(saved_maps, output, activity)
    last = [] if threads is None else [f"compute.threads={threads}"]
    config = changed(settings_of(saved_maps[0]), [*(assignments or []), *last])
    facts = {**input_facts(saved_maps), "front_end": FrontEnd.COMMAND_LINE.value}
    with claimed(output), Interruption() as interruption:
        try:
            result = work(config)
        except KeyboardInterrupt:
            terminal.note("Interrupted: nothing was written, and no map was changed.")
            raise
        interruption.defer()
        summary.show_rework(*result.write(output, facts, grid), output)
        if mesh:
            add_mesh(output, result.mesh, interruption)
