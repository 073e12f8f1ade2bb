"""`elasticfusion recover`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.errors import InputError

_log = logging.getLogger(__name__)


def recover(
    folder: Annotated[Path, Argument(metavar="OUT", help="The output folder of the run.")],
) -> None:
    """Write map.efmap, map.ply and trajectory.txt from what a run that crashed has left."""
    from elasticfusion_ros.io.exports import export
    from elasticfusion_ros.io.saved_maps import AUTOSAVE_FILE, discard_journal

    if not ((folder := folder.expanduser()) / AUTOSAVE_FILE).is_file():
        raise InputError(
            f"{folder} holds no {AUTOSAVE_FILE}: give the output folder of a run that crashed."
        )
    export.check_writable(folder)

    from elasticfusion_ros.io.exports.folder import map_writers, other_map_writers
    from elasticfusion_ros.results import Results
    from elasticfusion_ros.slam import Slam

    backend = Slam(load=folder / AUTOSAVE_FILE).backend
    atlas, results = backend.atlas, Results(backend, backend.atlas.home, earlier_sessions=True)
    if not len(backend.model):
        raise InputError(f"The run in {folder} had mapped nothing yet: map the place again.")
    cloud = results.cloud()
    writers: export.Writers = {
        **map_writers(export.TRAJECTORY_FILE, results.trajectory(), export.MAP_FILE, cloud),
        **other_map_writers(results.other_maps()),
        export.SAVED_MAP_FILE: backend.capture().write,
    }
    export.replace_together(folder, writers)
    discard_journal(folder)
    terminal.show(f"Recovered {len(atlas.keyframes)} keyframes and {len(cloud):,} points")
    terminal.show(f"Wrote {', '.join(writers)} to {folder}")
    if (folder / export.REPORT_FILE).exists():
        _log.warning("The report and the other results in %s are not of this map.", folder)
