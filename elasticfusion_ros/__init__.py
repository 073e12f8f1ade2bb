"""Dense RGB-D SLAM on a CPU. The names in `__all__` are the public API; the rest may change."""

import importlib
import logging
import pkgutil
from typing import TYPE_CHECKING, Any

from elasticfusion_ros.wording import PrintableLog

if TYPE_CHECKING:
    from elasticfusion_ros.config import Config
    from elasticfusion_ros.core.frame import Frame
    from elasticfusion_ros.core.geometry.camera import Camera
    from elasticfusion_ros.core.robot import RobotReadings
    from elasticfusion_ros.core.tracking import Tracking, TrackingState
    from elasticfusion_ros.errors import ElasticFusionError
    from elasticfusion_ros.exporting import export_map
    from elasticfusion_ros.io.decoding.stereo import StereoPair
    from elasticfusion_ros.io.sources import open_recording
    from elasticfusion_ros.refining import refine_map
    from elasticfusion_ros.repairing import edit_map, merge_maps
    from elasticfusion_ros.slam import Slam

# A checkout borrows the generated `msg` and `srv` of the copy that is installed with ROS.
__path__ = pkgutil.extend_path(__path__, __name__)
logging.getLogger(__name__).addHandler(PrintableLog())

__all__ = [
    "Camera",
    "Config",
    "ElasticFusionError",
    "Frame",
    "RobotReadings",
    "Slam",
    "StereoPair",
    "Tracking",
    "TrackingState",
    "edit_map",
    "export_map",
    "merge_maps",
    "open_recording",
    "refine_map",
]

_HOMES = {
    "Camera": "core.geometry.camera",
    "Config": "config",
    "ElasticFusionError": "errors",
    "Frame": "core.frame",
    "RobotReadings": "core.robot",
    "Slam": "slam",
    "StereoPair": "io.decoding.stereo",
    "Tracking": "core.tracking",
    "TrackingState": "core.tracking",
    "edit_map": "repairing",
    "export_map": "exporting",
    "merge_maps": "repairing",
    "open_recording": "io.sources",
    "refine_map": "refining",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `elasticfusion --help` does not wait for Numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
