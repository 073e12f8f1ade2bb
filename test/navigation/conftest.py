"""Small scenes and grids whose truth is plain."""

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid


@pytest.fixture
def mapped():
    """Feeds frames, with or without their poses, to a new Slam."""

    def run(frames, poses=None, load=None, **groups):
        slam = Slam(Config(compute={"threads": 1}, **groups), load=load)
        for index, frame in enumerate(frames):
            slam.process(frame, None if poses is None else poses[index])
        return slam

    return run


@pytest.fixture
def plan():
    """A grid of 5 cm from (kind, x span, y span) rectangles, painted in order on the unknown."""

    def paint(*rectangles):
        grid = OccupancyGrid(np.full((120, 200), UNKNOWN, np.int8), 0.05, (-3.0, -3.0))
        x, y = np.moveaxis(grid.centres_m(np.moveaxis(np.indices((120, 200)), 0, -1)), -1, 0)
        for kind, (west, east), (south, north) in rectangles:
            inside = (x > west) & (x < east) & (y > south) & (y < north)
            grid.cells[inside] = {"free": FREE, "wall": OCCUPIED, "unknown": UNKNOWN}[kind]
        return grid

    return paint
