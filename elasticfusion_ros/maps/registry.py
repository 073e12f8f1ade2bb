"""The kinds of map by name. Each is imported when it is first used, to start quickly."""

import pkgutil
from typing import TYPE_CHECKING

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.maps.dense_map import DenseMap

if TYPE_CHECKING:
    from elasticfusion_ros.maps.surfels.splatter import Splatter

# Each class takes a `Config`, `Workers`, and the back end's `Pager`; without one, it pages nothing.
MODELS = {
    "surfels": "surfels.surfel_map:SurfelMap",
    "tsdf": "tsdf.tsdf_map:TsdfMap",
    "submaps": "submaps.submap_map:SubmapMap",
    "directional": "directional.directional_map:DirectionalMap",
}


def new_model(
    name: str,
    config: Config,
    workers: Workers,
    splatter: "Splatter | None" = None,
    pager: Pager | None = None,
) -> DenseMap:
    """An empty map, or `ConfigError` for a setting that it cannot serve."""
    needs_surfels = {
        "Light estimation (lights.enabled)": config.lights.enabled,
        "The back end 'opengl' (compute.backend)": config.compute.backend == "opengl",
    }
    for option, wanted in needs_surfels.items():
        if wanted and name != "surfels":
            raise ConfigError(
                f"{option} works on dense surfels, and the model is '{name}': leave it out, or "
                "make a new map with the model 'surfels'."
            )
    kind = pkgutil.resolve_name(f"{__package__}.{MODELS[name]}")
    load_kernels(kind)
    model: DenseMap = kind(config, workers, *([splatter] if splatter else []), pager=pager)
    return model
