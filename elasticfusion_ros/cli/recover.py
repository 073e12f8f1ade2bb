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

    from elasticfusion_ros.core.geometry.trajectory import Trajectory
    from elasticfusion_ros.io.exports.ply import write_ply
    from elasticfusion_ros.io.sources.poses import format_trajectory
    from elasticfusion_ros.slam import Slam

    slam = Slam(load=folder / AUTOSAVE_FILE)
    atlas, cloud = slam.backend.atlas, slam.cloud()
    if not len(cloud):
        raise InputError(f"The run in {folder} had mapped nothing yet: map the place again.")
    frames = atlas.path.placed(atlas.graph.poses, earlier_sessions=True)
    own = (frames.keyframes >= 0) & (atlas.graph.maps[frames.keyframes] == atlas.home)
    poses = format_trajectory(Trajectory(frames.stamps[own], frames.poses[own]))
    writers: export.Writers = {
        export.TRAJECTORY_FILE: lambda file: file.write(poses.encode()),
        export.MAP_FILE: lambda file: write_ply(file, cloud),
        export.SAVED_MAP_FILE: slam.backend.capture().write,
    }
    export.replace_together(folder, writers)
    discard_journal(folder)
    terminal.show(f"Recovered {len(atlas.keyframes)} keyframes and {len(cloud):,} points")
    terminal.show(f"Wrote {', '.join(writers)} to {folder}")
    if (folder / export.REPORT_FILE).exists():
        _log.warning("The report and the other results in %s are not of this map.", folder)
