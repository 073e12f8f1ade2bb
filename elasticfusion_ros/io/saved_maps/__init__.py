"""Saved maps: `docs/saved-maps.md` describes the files."""

from elasticfusion_ros.io.exports.export import AUTOSAVE_FILE
from elasticfusion_ros.io.saved_maps.container import pack, unpack
from elasticfusion_ros.io.saved_maps.culling import culled
from elasticfusion_ros.io.saved_maps.journal import Journal, discard_journal, set_aside
from elasticfusion_ros.io.saved_maps.saved_map import (
    SavedMap,
    file_to_read,
    read_map,
    settings_of,
    unusable,
    write_map,
)

__all__ = [
    "AUTOSAVE_FILE",
    "Journal",
    "SavedMap",
    "culled",
    "discard_journal",
    "file_to_read",
    "pack",
    "read_map",
    "set_aside",
    "settings_of",
    "unpack",
    "unusable",
    "write_map",
]
