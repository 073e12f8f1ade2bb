"""`elasticfusion refine`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from elasticfusion_ros.cli import options, terminal
from elasticfusion_ros.cli.interruption import Interruption
from elasticfusion_ros.errors import InputError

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
    from elasticfusion_ros.cli import summary
    from elasticfusion_ros.cli.runner import add_mesh
    from elasticfusion_ros.io.exports.claim import claimed
    from elasticfusion_ros.io.saved_maps import read_map, settings_of
    from elasticfusion_ros.refining import check_output, refined
    from elasticfusion_ros.settings import changed
    from elasticfusion_ros.wording import FrontEnd

    if keyframes_only and recording:
        raise InputError("--keyframes-only reads no recording: drop it, or --recording.")
    check_output(saved_map, output)
    last = [] if threads is None else [f"compute.threads={threads}"]
    config = changed(settings_of(saved_map), [*(assignments or []), *last])
    given = None if keyframes_only else recording or []
    facts = {"input": {"path": str(saved_map)}, "front_end": FrontEnd.COMMAND_LINE.value}
    with claimed(output), Interruption() as interruption:
        try:
            result = refined(partial(read_map, saved_map), config, given, terminal.progress)
        except KeyboardInterrupt:
            terminal.note(f"Interrupted: nothing was written, and {saved_map} is as it was.")
            raise
        interruption.defer()
        summary.show_refinement(*result.write(output, facts, grid), output)
        if mesh:
            add_mesh(output, result.mesh, interruption)
