"""Saved maps: `docs/saved-maps.md` describes the file."""

from elasticfusion_ros.saving.container import pack, unpack
from elasticfusion_ros.saving.saved_map import SavedMap, read_map, write_map
from elasticfusion_ros.saving.stages import as_it_was, capture, new_mapper, restore

__all__ = [
    "SavedMap",
    "as_it_was",
    "capture",
    "new_mapper",
    "pack",
    "read_map",
    "restore",
    "unpack",
    "write_map",
]
