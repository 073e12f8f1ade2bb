"""Which files a run leaves in its output folder."""

import logging
from pathlib import Path

from elasticfusion_ros.io.exports.direction_files import DIRECTIONS_FILE
from elasticfusion_ros.io.exports.export import RESULT_FILES, Writers, write_results
from elasticfusion_ros.io.exports.grid_files import GRID_FILE, GRID_IMAGE_FILE, grid_writers
from elasticfusion_ros.io.exports.light_files import LIGHTS_FILE, light_writers
from elasticfusion_ros.io.exports.mesh_file import MESH_FILE
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.report.page.writer import page_writers

_log = logging.getLogger(__name__)
_OPTIONAL_FILES = DIRECTIONS_FILE, GRID_FILE, GRID_IMAGE_FILE, LIGHTS_FILE, MESH_FILE


def write_outcome(folder: Path, outcome: Outcome, more: Writers) -> list[str]:
    """Write it and `more`, and give the files' names. A failure leaves old files whole."""
    writers = {**page_writers(outcome), **more}
    if outcome.grid:
        writers |= grid_writers(outcome.grid)
    if outcome.lights or outcome.report["settings"]["lights"]["enabled"]:
        writers |= light_writers(outcome.lights)
    write_results(folder, outcome.trajectory, outcome.cloud, outcome.report, writers)
    unwritten = (name for name in _OPTIONAL_FILES if name not in writers)
    if older := [name for name in unwritten if (folder.expanduser() / name).exists()]:
        _log.warning(
            "%s also holds %s from an earlier run, which may not match this map: delete what is "
            "out of date.",
            folder,
            ", ".join(older),
        )
    return [*RESULT_FILES, *writers]
