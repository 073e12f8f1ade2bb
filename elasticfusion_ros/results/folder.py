"""Which files a run leaves in its output folder."""

from pathlib import Path

from elasticfusion_ros.results.export import RESULT_FILES, Writers, write_results
from elasticfusion_ros.results.grid_files import grid_writers
from elasticfusion_ros.results.light_files import light_writers
from elasticfusion_ros.results.outcome import Outcome
from elasticfusion_ros.results.page.writer import page_writers


def write_outcome(folder: Path, outcome: Outcome, more: Writers) -> list[str]:
    """Write it and `more`, and give the files' names. A failure leaves old files whole."""
    writers = {**page_writers(outcome), **more}
    if outcome.grid:
        writers |= grid_writers(outcome.grid)
    if outcome.lights or outcome.report["settings"]["lights"]["enabled"]:
        writers |= light_writers(outcome.lights)
    write_results(folder, outcome.trajectory, outcome.cloud, outcome.report, writers)
    return [*RESULT_FILES, *writers]
