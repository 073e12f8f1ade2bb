"""Writes an `Outcome` as the files of an output folder."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.exports.direction_files import DIRECTIONS_FILE
from elasticfusion_ros.io.exports.export import (
    MAP_FILE,
    REPORT_FILE,
    RESULT_FILES,
    TRAJECTORY_FILE,
    Writers,
    check_writable,
    replace_together,
)
from elasticfusion_ros.io.exports.grid_files import GRID_FILE, GRID_IMAGE_FILE, grid_writers
from elasticfusion_ros.io.exports.light_files import LIGHTS_FILE, light_writers
from elasticfusion_ros.io.exports.mesh_file import MESH_FILE
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.ply import write_ply
from elasticfusion_ros.io.report.page.writer import page_writers
from elasticfusion_ros.io.sources.poses import format_trajectory

_log = logging.getLogger(__name__)
_OPTIONAL_FILES = DIRECTIONS_FILE, GRID_FILE, GRID_IMAGE_FILE, LIGHTS_FILE, MESH_FILE
_NUMBERED = "trajectory_[0-9]*.txt", "map_[0-9]*.ply"


def write_outcome(folder: Path, outcome: Outcome, more: Writers) -> list[str]:
    """Write the outcome and `more`, and return the names. A failure leaves old files whole."""
    writers = {**page_writers(outcome), **more}
    writers |= other_map_writers(outcome.other_maps)
    if outcome.grid:
        writers |= grid_writers(outcome.grid)
    if outcome.lights or outcome.report["settings"]["lights"]["enabled"]:
        writers |= light_writers(outcome.lights)
    write_results(folder, outcome.trajectory, outcome.cloud, outcome.report, writers)
    numbered = sorted(file.name for each in _NUMBERED for file in folder.expanduser().glob(each))
    unwritten = (name for name in (*_OPTIONAL_FILES, *numbered) if name not in writers)
    if older := [name for name in unwritten if (folder.expanduser() / name).exists()]:
        _log.warning(
            "%s also holds %s from an earlier run, which may not match this map: delete what is "
            "out of date.",
            folder,
            ", ".join(older),
        )
    return [*RESULT_FILES, *writers]


def write_results(
    folder: str | Path,
    trajectory: Trajectory,
    cloud: Cloud,
    report: Mapping[str, Any],
    more: Writers | None = None,
) -> None:
    """Write the trajectory, the map, the report and `more`, making the folder if need be."""
    check_writable(folder)
    replace_together(
        Path(folder).expanduser(),
        {
            **map_writers(TRAJECTORY_FILE, trajectory, MAP_FILE, cloud),
            REPORT_FILE: lambda file: file.write(f"{json.dumps(report, indent=2)}\n".encode()),
            **(more or {}),
        },
    )


def other_map_writers(maps: Sequence[tuple[Trajectory, Cloud]]) -> Writers:
    """The numbered files of the maps that never merged with the first."""
    writers: dict[str, Any] = {}
    for number, (trajectory, cloud) in enumerate(maps, 2):
        writers.update(
            map_writers(f"trajectory_{number}.txt", trajectory, f"map_{number}.ply", cloud)
        )
    return writers


def map_writers(poses_name: str, trajectory: Trajectory, cloud_name: str, cloud: Cloud) -> Writers:
    """The two files of one map."""
    return {
        poses_name: lambda file: file.write(format_trajectory(trajectory).encode()),
        cloud_name: lambda file: write_ply(file, cloud),
    }
