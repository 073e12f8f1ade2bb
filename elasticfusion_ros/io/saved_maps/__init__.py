"""Saved maps: `docs/saved-maps.md` describes the file."""

from elasticfusion_ros.io.saved_maps.container import pack, unpack
from elasticfusion_ros.io.saved_maps.saved_map import SavedMap, read_map, unusable, write_map

__all__ = ["SavedMap", "pack", "read_map", "unpack", "unusable", "write_map"]
