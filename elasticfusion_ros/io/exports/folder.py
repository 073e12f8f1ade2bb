"""Writes an `Outcome` as the files of an output folder."""

import json
import threading
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.exports.claim import claimed
from elasticfusion_ros.io.exports.earlier import (
    CHECKSUMS,
    checksum,
    clear_away,
    is_optional,
    numbered_names,
    read_report,
    robot_file,
)
from elasticfusion_ros.io.exports.export import (
    MAP_FILE,
    REPORT_FILE,
    RESULT_FILES,
    TRAJECTORY_FILE,
    Writers,
    check_writable,
    replace_together,
)
from elasticfusion_ros.io.exports.grid_files import grid_writers
from elasticfusion_ros.io.exports.light_files import light_writers
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.ply import PlySpool, write_ply
from elasticfusion_ros.io.report.page.writer import page_writers
from elasticfusion_ros.io.report.statistics import peak_memory_mb
from elasticfusion_ros.io.sources.poses import format_trajectory

_writing = threading.RLock()  # a folder's report and files change together


def write_outcome(folder: Path, outcome: Outcome, points: PlySpool, more: Writers) -> list[str]:
    """Write the outcome, all points and `more`, and return the names. A failure costs no file."""
    writers = {**page_writers(outcome), **more}
    writers |= other_map_writers(outcome.other_maps)
    if outcome.grid:
        writers |= grid_writers(outcome.grid)
    if outcome.lights or outcome.report["settings"]["lights"]["enabled"]:
        writers |= light_writers(outcome.lights)
    write_results(folder, outcome.trajectory, points, outcome.report, writers)
    return [*RESULT_FILES, *writers]


def write_results(
    folder: str | Path,
    trajectory: Trajectory,
    cloud: Cloud | PlySpool,
    report: Mapping[str, Any] | None,
    more: Writers | None = None,
) -> None:
    """Write the trajectory, the map, the report and `more` in the place of an earlier run's."""
    check_writable(folder := Path(folder).expanduser())
    writers = {**map_writers(TRAJECTORY_FILE, trajectory, MAP_FILE, cloud), **(more or {})}
    with _writing, claimed(folder):
        earlier = read_report(folder)
        kept = earlier.get(CHECKSUMS, {}) if report and _is_same_moment(earlier, report) else {}
        written = _write_listed(folder, writers, report, kept)
        clear_away(folder, earlier, [*written, *kept])


def add_results(folder: str | Path, writers: Writers) -> list[str]:
    """Add files that take long to make to the results that were just written, and name them."""
    with _writing, claimed(folder := Path(folder).expanduser()):
        report = read_report(folder)
        _write_listed(folder, writers, report, report.get(CHECKSUMS, {}))
    return list(writers)


def _is_same_moment(earlier: Mapping[str, Any], report: Mapping[str, Any]) -> bool:
    """Whether a session exports again with no frame between. No two runs take the same times."""
    keys = "frames", "frame_ms", "surfels"
    return bool(report.get("frames")) and all(earlier.get(key) == report.get(key) for key in keys)


def _write_listed(
    folder: Path, writers: Writers, report: Mapping[str, Any] | None, kept: Mapping[str, str]
) -> list[str]:
    """The report goes last, since it holds the checksums of the optional files."""
    checksums = dict(kept)

    def write_optional(name: str, file: BinaryIO) -> None:
        writers[name](file)
        checksums[name] = checksum(file)

    def write_report(file: BinaryIO) -> None:
        content = {**(report or {}), CHECKSUMS: checksums}
        if "peak_memory_mb" in content:  # writing the other files may have raised it
            content["peak_memory_mb"] = peak_memory_mb()
        file.write(f"{json.dumps(content, indent=2)}\n".encode())

    optional: Writers = {
        name: partial(write_optional, name) for name in writers if is_optional(name)
    }
    last: Writers = {REPORT_FILE: write_report} if report or optional else {}
    every = {**writers, **optional, **last}
    replace_together(folder, every)
    return list(every)


def other_map_writers(maps: Sequence[tuple[Trajectory, Cloud]]) -> Writers:
    """The numbered files of the maps that never merged with the first."""
    writers: dict[str, Any] = {}
    for number, (trajectory, cloud) in enumerate(maps, 2):
        poses_name, cloud_name = numbered_names(number)
        writers.update(map_writers(poses_name, trajectory, cloud_name, cloud))
    return writers


def robot_writers(trajectories: Mapping[str, Trajectory]) -> Writers:
    """A file for each robot of a fleet."""
    return {robot_file(name): partial(_write_poses, each) for name, each in trajectories.items()}


def _write_poses(trajectory: Trajectory, file: BinaryIO) -> None:
    file.write(format_trajectory(trajectory).encode())


def map_writers(
    poses_name: str, trajectory: Trajectory, cloud_name: str, cloud: Cloud | PlySpool
) -> Writers:
    """The two files of one map."""
    return {
        poses_name: partial(_write_poses, trajectory),
        cloud_name: lambda file: write_ply(file, cloud),
    }
