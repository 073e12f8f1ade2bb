"""An occupancy grid as the two files that Nav2's map server loads."""

import numpy as np

from elasticfusion_ros.exchange.grid import FREE, OCCUPIED, OccupancyGrid
from elasticfusion_ros.results.export import Writers

GRID_FILE, GRID_IMAGE_FILE = "grid.yaml", "grid.pgm"
_FREE_GREY, _OCCUPIED_GREY, _UNKNOWN_GREY = 254, 0, 205


def grid_writers(grid: OccupancyGrid) -> Writers:
    """By the files' names."""
    cells = grid.cells[::-1]  # an image's top row has the greatest y
    greys = np.select(
        [cells == FREE, cells == OCCUPIED], [_FREE_GREY, _OCCUPIED_GREY], _UNKNOWN_GREY
    )
    image = b"P5\n%d %d\n255\n" % cells.shape[::-1] + greys.astype(np.uint8).tobytes()
    # The unknown grey is an occupancy of 0.19608. The usual free_thresh, 0.25, would make it free.
    description = (
        f"image: {GRID_IMAGE_FILE}\n"
        "mode: trinary\n"
        f"resolution: {grid.resolution_m:.6f}\n"
        f"origin: [{grid.origin_m[0]:.6f}, {grid.origin_m[1]:.6f}, 0.0]\n"
        "negate: 0\n"
        "occupied_thresh: 0.65\n"
        "free_thresh: 0.196\n"
    )
    return {
        GRID_IMAGE_FILE: lambda file: file.write(image),
        GRID_FILE: lambda file: file.write(description.encode()),
    }
