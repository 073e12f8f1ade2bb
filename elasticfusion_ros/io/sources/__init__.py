"""Recordings on disk: one reader per format, and the text and image files that they share."""

import importlib
from typing import TYPE_CHECKING, Any

from elasticfusion_ros.io.sources.poses import read_trajectory

if TYPE_CHECKING:
    from elasticfusion_ros.io.sources.recording import Recording, open_recording

__all__ = ["Recording", "open_recording", "read_trajectory"]


def __getattr__(name: str) -> Any:
    """Import the readers on first use: `Slam` and the nodes need only poses."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.recording"), name)
