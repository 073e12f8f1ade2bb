"""A person who walks through a scene."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.simulation.paints import fabric, plaster
from elasticfusion_ros.simulation.scene import Mover
from elasticfusion_ros.simulation.shapes import box, cylinder, placement, sphere

_STRIDE_M = 1.3
_SWING_DEG = 20.0


def walker(x: float, times_s: Sequence[float], ys: Sequence[float]) -> list[Mover]:
    """Someone 1.75 m tall who walks parallel to the y axis, and is at `ys` at those times."""
    y_at = PchipInterpolator(times_s, ys)

    def world_from_joint(side_m: float, height_m: float, swing: int, time_s: float) -> Transform:
        y = float(y_at(np.clip(time_s, times_s[0], times_s[-1])))
        tilt_deg = swing * _SWING_DEG * math.sin(2 * math.pi * y / _STRIDE_M)
        return placement(x + side_m, y, height_m, tilt_deg=tilt_deg)

    shirt, trousers, skin = fabric((204, 58, 52)), fabric((52, 66, 108)), plaster((214, 164, 132))
    trunk = [
        box((-0.19, 0.19), (-0.12, 0.12), (0.86, 1.48), shirt),
        cylinder(0, 0, (1.48, 1.58), 0.05, skin),
        sphere(0, 0, 1.64, 0.11, skin),
    ]
    leg = [cylinder(0, 0, (-0.9, 0), 0.085, trousers)]
    arm = [cylinder(0, 0, (-0.56, 0), 0.05, shirt), sphere(0, 0, -0.6, 0.05, skin)]
    return [
        Mover(trunk, partial(world_from_joint, 0, 0, 0)),
        *(Mover(leg, partial(world_from_joint, 0.1 * side, 0.9, side)) for side in (-1, 1)),
        *(Mover(arm, partial(world_from_joint, 0.24 * side, 1.45, -side)) for side in (-1, 1)),
    ]
