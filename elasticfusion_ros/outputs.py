"""What `Slam` and the mapping node alike tell of a run."""

from dataclasses import asdict
from typing import Any

from elasticfusion_ros.config import Config
from elasticfusion_ros.gpu.backend import Backend
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.mapping.models import directions_of, mesh_of, model_report, settings_of
from elasticfusion_ros.results.direction_files import direction_writers
from elasticfusion_ros.results.export import Writers
from elasticfusion_ros.results.mesh_file import mesh_writers
from elasticfusion_ros.statistics import Statistics, loop_summary


def report_of(
    mapper: Mapper,
    statistics: Statistics,
    loop_counts: dict[str, dict[str, Any]],
    backend: Backend,
    config: Config,
    threads: int,
) -> dict[str, Any]:
    """The content of `report.json`."""
    camera = mapper.camera
    return {
        **statistics.summary(),
        **loop_summary(loop_counts, map(asdict, mapper.closures)),
        **model_report(mapper.model),
        "surfels": len(mapper.model),
        "joined": mapper.joined,
        "search_frames": 0 if mapper.joined is None else statistics.lost_at_start,
        "level": mapper.level.summary(),
        **backend.report(),
        "lights": mapper.lighting.summary(),
        "threads": threads,
        "working_size": camera and [camera.width, camera.height],
        "settings": settings_of(mapper.model, config),
    }


def model_writers(mapper: Mapper, config: Config, mesh: bool) -> Writers:
    """The map's directions, if its kind has any, and its mesh, if that is wanted."""
    directions = direction_writers(directions_of(mapper.model))
    return {**directions, **(mesh_writers(mesh_of(mapper.model, config)) if mesh else {})}
