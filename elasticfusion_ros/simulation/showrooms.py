"""Rooms with lit lamps and glossy surfaces, and paths that see both."""

import functools
from dataclasses import replace

from elasticfusion_ros.simulation.building import HEIGHT_M, line_room, shell
from elasticfusion_ros.simulation.furniture import (
    METAL,
    WALNUT,
    bookcase,
    cabinet,
    cartons,
    door,
    ornaments,
    picture,
    plant,
    sofa,
    table,
    window,
)
from elasticfusion_ros.simulation.paints import BARE, FLOORBOARDS, Paint
from elasticfusion_ros.simulation.paths import Waypoint
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import MATTE, Gloss, Shape, cylinder, place, sphere

GLOSSES = {
    "matte": MATTE,
    "satin": Gloss(60, 80),
    "glossy": Gloss(110, 250),
    "polished": Gloss(170, 1000),
}
_LAMPS = ((0.1, 1.5, 1.65), (-1.3, 1.8, 1.45), (1.4, 1.3, 1.85))
_LAMP_RADIUS_M, _LAMP_GLOW = 0.1, 600.0
_SCREED = Paint(colour=(130, 130, 136), mottling=0.012, texel_m=0.02)

# Highlights move only when the camera does, so both paths go sideways.
PAST_THE_LAMPS = (
    Waypoint(0, -1.0, -0.9, 85, -6),
    Waypoint(3, 1.0, -0.9, 92, -6),
    Waypoint(4.5, 1.1, -0.8, 92, -35),
    Waypoint(8, -1.1, -0.7, 88, -38),
    Waypoint(10, -0.3, -1.0, 85, -12),
)
OVER_THE_FLOOR = (
    Waypoint(0, -0.8, -1.2, 75, -8),
    Waypoint(3, 0.8, -1.2, 100, -10),
    Waypoint(5, 0.9, -0.9, 105, -52),
    Waypoint(9, -0.9, -0.8, 75, -55),
    Waypoint(12, 0.5, -0.6, 95, -55),
)


@functools.cache
def showroom(lamps: int, gloss: Gloss) -> Scene:
    """A furnished room with one to three hanging lamps. All but the sofa has the given gloss."""
    middle = place(table(1.2, 0.7, 0.45, WALNUT) + ornaments(0.45)[:1], 0.5, 0.9)
    return _lit_room(FLOORBOARDS, middle, lamps, gloss)


@functools.cache
def bare_floor(gloss: Gloss) -> Scene:
    """The same room with one lamp, and nothing on its nearly plain floor."""
    return _lit_room(_SCREED, [], 1, gloss)


def _lit_room(floor: Paint, middle: list[Shape], lamps: int, gloss: Gloss) -> Scene:
    x, y = (-2.6, 2.6), (-2.3, 2.5)
    ground, *walls = shell(x, y, (120, 146, 170))
    furnishings = line_room(
        x,
        y,
        north={
            -2.1: plant(),
            -0.9: cabinet(3, 0.75, WALNUT) + picture(0.6, 0.5),
            0.9: picture(0.5, 0.6) + cartons(),
            1.9: bookcase(0.9, 4),
        },
        east={0.8: window()},
        south={1.5: door()},
        west={},
    )
    hard = [replace(ground, top=floor), *walls, *furnishings, *middle]
    shapes = [replace(shape, gloss=gloss) for shape in hard]
    shapes += place(sofa(2, (150, 70, 60)), x[0], 0.8, yaw_deg=90)
    for lamp_x, lamp_y, lamp_z in _LAMPS[:lamps]:
        globe = sphere(lamp_x, lamp_y, lamp_z, _LAMP_RADIUS_M, BARE)
        cord = cylinder(lamp_x, lamp_y, (lamp_z + _LAMP_RADIUS_M, HEIGHT_M), 0.006, METAL)
        shapes += [replace(globe, glow=_LAMP_GLOW), cord]
    return Scene(shapes, _LAMPS[:lamps])
