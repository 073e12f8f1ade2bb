"""An occupancy grid as the two files that Nav2's map server loads."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.grid import FREE, OCCUPIED, OccupancyGrid
from elasticfusion_ros.io.exports.export import Writers

GRID_FILE, GRID_IMAGE_FILE = "grid.yaml", "grid.pgm"
_FREE_GREY, _OCCUPIED_GREY, UNKNOWN_GREY = 254, 0, 205


def grid_image(cells: NDArray[np.int8]) -> NDArray[np.uint8]:
    """The grid as a grey image, with the greatest y at the top."""
    greys = np.select(
        [cells == FREE, cells == OCCUPIED], [_FREE_GREY, _OCCUPIED_GREY], UNKNOWN_GREY
    )
    return greys[::-1].astype(np.uint8)


def grid_writers(grid: OccupancyGrid) -> Writers:
    """The writers of the grid's image and YAML file, by file name."""
    image = b"P5\n%d %d\n255\n" % grid.cells.shape[::-1] + grid_image(grid.cells).tobytes()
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
