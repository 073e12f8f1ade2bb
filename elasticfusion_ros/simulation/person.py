"""People who walk through a scene."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.simulation.paints import Colour, fabric, plaster
from elasticfusion_ros.simulation.scene import Mover
from elasticfusion_ros.simulation.shapes import box, cylinder, placement, sphere

_STRIDE_M = 1.3
_SWING_DEG = 20.0
_TURNING_S = 2.0


def walker(x: float, times_s: Sequence[float], ys: Sequence[float]) -> list[Mover]:
    """Someone 1.75 m tall who walks parallel to the y axis, and is at `ys` at those times."""
    y_at = PchipInterpolator(times_s, ys)

    def world_from_joint(side_m: float, height_m: float, swing: int, time_s: float) -> Transform:
        y = float(y_at(np.clip(time_s, times_s[0], times_s[-1])))
        tilt_deg = swing * _SWING_DEG * math.sin(2 * math.pi * y / _STRIDE_M)
        return placement(x + side_m, y, height_m, tilt_deg=tilt_deg)

    return _figure(world_from_joint, (204, 58, 52))


def turner(x: float, y: float, period_s: float, shirt: Colour) -> list[Mover]:
    """Someone who turns round on the spot."""

    def world_from_joint(side_m: float, height_m: float, _swing: int, time_s: float) -> Transform:
        world_from_body = placement(x, y, height_m, yaw_deg=90 + 360 * time_s / period_s)
        return world_from_body @ placement(side_m, 0, 0)

    return _figure(world_from_joint, shirt)


def pacer(start: Array, end: Array, top_speed_m_per_s: float, shirt: Colour) -> list[Mover]:
    """Someone who walks to and fro between two points of the floor, turning round at each."""
    (start_x, start_y), (span_x, span_y) = start.tolist(), (end - start).tolist()
    length_m = math.hypot(span_x, span_y)
    walking_s = math.pi / 2 * length_m / top_speed_m_per_s  # they ease in and out on a cosine

    def world_from_joint(side_m: float, height_m: float, swing: int, time_s: float) -> Transform:
        lap, lap_s = divmod(time_s, walking_s + _TURNING_S)
        done = (1 - math.cos(math.pi * min(lap_s / walking_s, 1))) / 2
        share = 1 - done if lap % 2 else done
        half_turns = lap + max(lap_s - walking_s, 0) / _TURNING_S
        yaw = math.atan2(span_y, span_x) + math.pi * (half_turns - 0.5)
        strides = round(length_m / _STRIDE_M) * done
        tilt = math.radians(swing * _SWING_DEG) * math.sin(math.tau * strides)
        # Written out, since `placement` for every limb would take as long as the rendering.
        cos, sin, cos_tilt, sin_tilt = math.cos(yaw), math.sin(yaw), math.cos(tilt), math.sin(tilt)
        return np.array(
            [
                (cos, -sin * cos_tilt, sin * sin_tilt, start_x + share * span_x + cos * side_m),
                (sin, cos * cos_tilt, -cos * sin_tilt, start_y + share * span_y + sin * side_m),
                (0, sin_tilt, cos_tilt, height_m),
                (0, 0, 0, 1),
            ]
        )

    return _figure(world_from_joint, shirt)


def _figure(
    world_from_joint: Callable[[float, float, int, float], Transform], shirt_colour: Colour
) -> list[Mover]:
    """A trunk and four limbs. A joint has an offset to the side, a height and a sign of swing."""
    shirt, trousers, skin = fabric(shirt_colour), fabric((52, 66, 108)), plaster((214, 164, 132))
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
