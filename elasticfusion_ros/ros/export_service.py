"""The mapping node's service `export`."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.export import SAVED_MAP_FILE
from elasticfusion_ros.io.saved_maps import write_map
from elasticfusion_ros.srv import ExportMap


def export_job(backend: Backend, request: ExportMap.Request) -> Callable[[], str]:
    """Copies the map now. The function exports the copy, on any thread, and says what it wrote."""
    if not request.path:
        raise OutputError("The path is empty: give a file, such as room.glb, or a folder.")
    saved, config = backend.capture(), backend.config
    names = "format", "crop", "resolution_m", "triangles"
    options: dict[str, Any] = {name: value for name in names if (value := getattr(request, name))}

    def export() -> str:
        from elasticfusion_ros.exporting import export_map  # most nodes never need its kernels

        with TemporaryDirectory() as folder:
            write_map(file := Path(folder, SAVED_MAP_FILE), saved)
            to = Path(request.path).expanduser().absolute()
            return f"Wrote {', '.join(map(str, export_map(file, to, config=config, **options)))}"

    return export
