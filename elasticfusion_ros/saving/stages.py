"""From the running stages to a saved map, and back."""

from dataclasses import asdict

from elasticfusion_ros.compute.kernels import load_kernels
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.exchange.state import nested, part
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.mapping.surfels.surfel_map import SurfelMap
from elasticfusion_ros.saving.saved_map import SavedMap, unusable

_MODEL = "surfels"


def new_mapper(config: Config, workers: Workers) -> Mapper:
    """A mapper with an empty map."""
    mapper = Mapper(SurfelMap(config, workers), config.loops)
    if config.lights.enabled:
        from elasticfusion_ros.lights.highlights import HighlightFilter  # it brings kernels

        load_kernels()
        mapper.lighting.highlights = HighlightFilter(config.lights)
    return mapper


def capture(mapper: Mapper, memory: LoopMemory, config: Config) -> SavedMap:
    """A copy, which another thread may write while mapping goes on."""
    camera = asdict(mapper.camera) if mapper.camera else None
    description = {"model": _MODEL, "camera": camera, "settings": config.model_dump()}
    return SavedMap(description, nested(mapper=mapper.state(), loops=memory.state()))


def restore(saved: SavedMap, config: Config, workers: Workers) -> tuple[Mapper, LoopMemory]:
    """New stages that go on from the map. They take over its arrays, so use it only once."""
    mapper, memory = new_mapper(config, workers), LoopMemory()
    try:
        if (model := saved.description.get("model")) != _MODEL:
            raise InputError(f"it holds a map of the kind '{model}'")
        # After this pause the whole of the old map is inactive, so loops close against it.
        mapper.restore(part(saved.arrays, "mapper"), config.mapping.active_window_s + 1)
        memory.restore(part(saved.arrays, "loops"))
    except InputError as cause:
        raise unusable(saved.origin, cause) from cause
    return mapper, memory
