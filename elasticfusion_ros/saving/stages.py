"""From the running stages to a saved map, and back."""

import logging
from dataclasses import asdict

from elasticfusion_ros.compute.kernels import load_kernels
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config, MappingConfig
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.exchange.state import nested, part
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.mapping.models import MODELS, name_of, new_model, settings_of
from elasticfusion_ros.saving.saved_map import SavedMap, unusable

_log = logging.getLogger(__name__)
_NO_PAUSE_S = 1e-3
_DECIDE_WHAT_SHOWS = "active_window_s", "stable_confidence"


def new_mapper(config: Config, workers: Workers, model: str | None = None) -> Mapper:
    """A mapper with an empty map, by default of the kind in the settings."""
    mapper = Mapper(new_model(model or config.mapping.model, config, workers), config.loops)
    if config.lights.enabled:
        from elasticfusion_ros.lights.highlights import HighlightFilter  # it brings kernels

        load_kernels()
        mapper.lighting.highlights = HighlightFilter(config.lights)
    return mapper


def capture(mapper: Mapper, memory: LoopMemory, config: Config) -> SavedMap:
    """A copy, which another thread may write while mapping goes on."""
    camera = asdict(mapper.camera) if mapper.camera else None
    description = {
        "model": name_of(mapper.model),
        "camera": camera,
        "settings": settings_of(mapper.model, config),
    }
    return SavedMap(description, nested(mapper=mapper.state(), loops=memory.state()))


def restore(
    saved: SavedMap, config: Config, workers: Workers, pause_s: float | None = None
) -> tuple[Mapper, LoopMemory]:
    """New stages that go on from the map. They take over its arrays, so use it only once."""
    model, wanted = str(saved.description.get("model")), config.mapping.model
    if model not in MODELS:
        raise unusable(saved.origin, f"it holds a map of the kind '{model}'")
    if wanted not in (model, MappingConfig().model):
        raise InputError(
            f"The model is '{wanted}', but {saved.origin} is of the kind '{model}': leave the "
            "model out, since a loaded map keeps its own."
        )
    mapper, memory = new_mapper(config, workers, model), LoopMemory()
    try:
        # After the usual pause the whole of the old map is inactive, so loops close against it.
        mapper.restore(part(saved.arrays, "mapper"), pause_s or config.mapping.active_window_s + 1)
        memory.restore(part(saved.arrays, "loops"))
    except InputError as cause:
        raise unusable(saved.origin, cause) from cause
    voxel_m = settings_of(mapper.model, config)["volume"]["voxel_m"]
    if pause_s is None and (model != wanted or voxel_m != config.volume.voxel_m):
        voxels = f" and its voxels of {voxel_m:g} m" if MODELS[model].volumetric else ""
        _log.info("The loaded map keeps its own model '%s'%s.", model, voxels)
    return mapper, memory


def as_it_was(saved: SavedMap) -> Mapper:
    """The map to look at: what was stable or active at the end of its run still is."""
    try:
        own = saved.description["settings"]["mapping"]
        config = Config(mapping={name: own[name] for name in _DECIDE_WHAT_SHOWS})
    except (ConfigError, KeyError, TypeError):
        config = Config()
    return restore(saved, config, Workers(1), _NO_PAUSE_S)[0]
