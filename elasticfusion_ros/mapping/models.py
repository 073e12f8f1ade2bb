"""The kinds of map. Each is imported when it is first used, since it brings kernels."""

import pkgutil
from dataclasses import dataclass
from typing import Any

from elasticfusion_ros.compute.kernels import load_kernels
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.exchange.cloud import Cloud
from elasticfusion_ros.exchange.directions import Direction
from elasticfusion_ros.exchange.mesh import Mesh
from elasticfusion_ros.mapping.model import MapModel


@dataclass(frozen=True)
class Kind:
    """A row of the table."""

    home: str  # module:class, below this package; the class takes a `Config` and `Workers`
    volumetric: bool = False  # a `TsdfMap`, which has no surfels for lights or OpenGL to work on
    sparse: bool = False  # a `DirectionalMap`, which has too few for them


MODELS = {
    "surfels": Kind("surfels.surfel_map:SurfelMap"),
    "tsdf": Kind("tsdf.tsdf_map:TsdfMap", volumetric=True),
    "submaps": Kind("submaps.submap_map:SubmapMap", volumetric=True),
    "directional": Kind("directional.directional_map:DirectionalMap", sparse=True),
}


def new_model(name: str, config: Config, workers: Workers) -> MapModel:
    """An empty map, or `ConfigError` for a setting that it cannot serve."""
    needs_surfels = {
        "Light estimation (lights.enabled)": config.lights.enabled,
        "The back end 'opengl' (compute.backend)": config.compute.backend == "opengl",
    }
    dense = "dense " if MODELS[name].sparse else ""
    for option, wanted in needs_surfels.items():
        if wanted and (MODELS[name].volumetric or MODELS[name].sparse):
            raise ConfigError(
                f"{option} works on {dense}surfels, and the model is '{name}': leave it out, or "
                "make a new map with the model 'surfels'."
            )
    model: MapModel = pkgutil.resolve_name(f"{__package__}.{MODELS[name].home}")(config, workers)
    load_kernels()
    return model


def name_of(model: MapModel) -> str:
    """Its key in `MODELS`."""
    home = f"{type(model).__module__}:{type(model).__name__}"
    return next(name for name, kind in MODELS.items() if home.endswith(kind.home))


def model_report(model: Any) -> dict[str, Any]:
    """What `report.json` says of the map's kind."""
    name = name_of(model)
    report = {"model": name, "volume": model.facts() if MODELS[name].volumetric else None}
    return report | ({"directional": model.facts()} if MODELS[name].sparse else {})


def settings_of(model: Any, config: Config) -> dict[str, Any]:
    """The settings in force: a loaded map keeps its own kind and voxel size."""
    settings, name = config.model_dump(), name_of(model)
    settings["mapping"]["model"] = name
    if MODELS[name].volumetric:
        settings["volume"]["voxel_m"] = model.voxel_m
    return settings


def directions_of(model: Any) -> list[Direction] | None:
    """The map's segments, largest first; None for a kind that has none."""
    return model.directions() if MODELS[name_of(model)].sparse else None


def preview_of(model: Any, most_points: int) -> Cloud:
    """The cloud, for a display that shows no more than so many points: it may be thinned."""
    cloud: Cloud = (
        model.preview(most_points) if MODELS[name_of(model)].volumetric else model.cloud()
    )
    return cloud


def mesh_of(model: Any, config: Config) -> Mesh:
    """The map's surface by marching cubes. A map of points is first made into a volume."""
    from elasticfusion_ros.mapping.tsdf.meshing import mesh_of_volumes

    if MODELS[name_of(model)].volumetric:
        return mesh_of_volumes(model.volumes, model.least_weight)
    from elasticfusion_ros.mapping.tsdf.from_cloud import LEAST_WEIGHT, volume_of_cloud

    return mesh_of_volumes([volume_of_cloud(model.cloud(), config.volume)], LEAST_WEIGHT)
