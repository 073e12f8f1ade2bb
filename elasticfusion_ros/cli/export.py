"""`elasticfusion export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from elasticfusion_ros.cli import options, terminal
from elasticfusion_ros.cli.interruption import Interruption

_Corners = tuple[float, float, float, float, float, float]
_TO_HELP = "The file to write; for nav2 and colmap, the folder."
_FORMAT_HELP = (
    "ply, pcd, las, glb, obj, svg, dxf, nav2, colmap, esdf (.npz) or bt. Unless given: PATH's "
    "suffix."
)
_CROP_HELP = "Keep what lies between these corners, in the map's frame. `inf` leaves a side open."
_RESOLUTION_HELP = "The spacing of points, or the side of a texel, a grid's cell or a voxel."
_PART_HELP = "Of maps that never merged: 1 is the one with most frames."


def export(
    saved_map: options.SavedMap,
    to: Annotated[Path, Option("--to", "-o", metavar="PATH", help=_TO_HELP, readable=False)],
    format: Annotated[str | None, Option(metavar="NAME", help=_FORMAT_HELP)] = None,
    crop: Annotated[_Corners | None, Option(metavar="X Y Z X Y Z", help=_CROP_HELP)] = None,
    resolution: Annotated[float | None, Option(metavar="METRES", help=_RESOLUTION_HELP)] = None,
    triangles: Annotated[int, Option(metavar="N", help="The most in a mesh.")] = 200_000,
    part: Annotated[int, Option(metavar="N", help=_PART_HELP)] = 1,
    config_file: options.ConfigFile = None,
    assignments: options.Assignments = None,
) -> None:
    """Write a saved map as a mesh, a cloud, a floor plan, distances, or for Nav2 or COLMAP."""
    from elasticfusion_ros.exporting import export_map
    from elasticfusion_ros.settings import load_config

    given = config_file or assignments
    config = load_config(config_file, assignments=assignments or []) if given else None
    with Interruption():
        written = export_map(
            saved_map,
            to,
            format,
            crop=crop,
            resolution_m=resolution,
            triangles=triangles,
            part=part,
            config=config,
        )
    terminal.show(f"Wrote {', '.join(map(str, written))}")
