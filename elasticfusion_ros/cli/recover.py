"""`elasticfusion recover`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.cli.interruption import Interruption
from elasticfusion_ros.errors import InputError


def recover(
    folder: Annotated[Path, Argument(metavar="OUT", help="The output folder of the run.")],
) -> None:
    """Write map.efmap, map.ply and trajectory.txt from what a run that crashed has left."""
    from elasticfusion_ros.io.exports import export
    from elasticfusion_ros.io.exports.claim import claimed

    if not ((folder := folder.expanduser()) / export.AUTOSAVE_FILE).is_file():
        raise InputError(
            f"{folder} holds no {export.AUTOSAVE_FILE}: give the output folder of a run that "
            "crashed."
        )
    export.check_writable(folder)
    with claimed(folder), Interruption():
        _recover(folder)


def _recover(folder: Path) -> None:
    from elasticfusion_ros.io.exports import export
    from elasticfusion_ros.io.exports.folder import other_map_writers, write_results
    from elasticfusion_ros.io.saved_maps import discard_journal
    from elasticfusion_ros.results import Results
    from elasticfusion_ros.slam import Slam

    backend = Slam(load=folder / export.AUTOSAVE_FILE).backend
    atlas, results = backend.atlas, Results(backend, backend.atlas.home, earlier_sessions=True)
    if not len(backend.model):
        raise InputError(f"The run in {folder} had mapped nothing yet: map the place again.")
    cloud = results.cloud()
    more = {
        **other_map_writers(results.other_maps()),
        export.SAVED_MAP_FILE: backend.capture().write,
    }
    write_results(folder, results.trajectory(), cloud, None, more)
    discard_journal(folder)
    terminal.show(f"Recovered {len(atlas.keyframes)} keyframes and {len(cloud):,} points")
    written = export.TRAJECTORY_FILE, export.MAP_FILE, *more
    terminal.show(f"Wrote {', '.join(written)} to {folder}")
