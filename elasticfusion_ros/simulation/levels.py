"""Floors that do not stay level. Each is a passage along x, whose floor changes at x = `EDGE_M`."""

import math

from elasticfusion_ros.simulation.building import HEIGHT_M
from elasticfusion_ros.simulation.paints import BARE
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import Shape, box, place

EDGE_M = 2.0
_X, _Y, _DEEPEST_M = (-4.0, 5.5), (-1.5, 1.5), -4.0
_TREAD_M, _RISER_M = 0.28, 0.17


def stairs_down(steps: int = 10) -> Scene:
    """A flight as wide as the passage, and a landing at its foot."""
    return _passage(
        [
            box((EDGE_M, _X[1] if n == steps else EDGE_M + n * _TREAD_M), _Y, z, BARE)
            for n in range(1, steps + 1)
            for z in [(_DEEPEST_M, -n * _RISER_M)]
        ]
    )


def ramp(slope: float) -> Scene:
    """It rises by `slope` per metre, or falls if that is negative."""
    slab = [box(_Y, (0, _X[1]), (-1, 0), BARE)]
    return _passage(place(slab, EDGE_M, 0, yaw_deg=-90, tilt_deg=math.degrees(math.atan(slope))))


def _passage(beyond: list[Shape]) -> Scene:
    z = _DEEPEST_M, HEIGHT_M
    walls = [box(_X, ys, z, BARE) for ys in ((_Y[0] - 1, _Y[0]), (_Y[1], _Y[1] + 1))]
    ends = [box(xs, _Y, z, BARE) for xs in ((_X[0] - 1, _X[0]), (_X[1], _X[1] + 1))]
    floor = box((_X[0], EDGE_M), _Y, (_DEEPEST_M, 0), BARE)
    ceiling = box(_X, _Y, (HEIGHT_M, HEIGHT_M + 1), BARE)
    return Scene([floor, ceiling, *walls, *ends, *beyond])
