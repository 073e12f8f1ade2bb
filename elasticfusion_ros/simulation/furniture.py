"""Furniture. Each piece stands on z = 0, centred on x = 0, with its back on y = 0, facing -y."""

import itertools

import numpy as np

from elasticfusion_ros.simulation.paints import (
    BOOKS,
    COLLAGE,
    NOTICES,
    RUG,
    Colour,
    Paint,
    fabric,
    plaster,
    wood,
)
from elasticfusion_ros.simulation.shapes import Shape, Span, box, cylinder, one_piece, place, sphere

OAK = wood((196, 156, 108))
WALNUT = wood((118, 80, 54))
WHITE = plaster((236, 234, 226))
METAL = plaster((62, 62, 68))
_LEAVES = Paint(colour=(72, 124, 62), mottling=0.2, texel_m=0.006)
_CARDBOARD = wood((184, 148, 104))


def _centred(width_m: float) -> Span:
    return -width_m / 2, width_m / 2


def sofa(seats: int, colour: Colour) -> list[Shape]:
    """With a patterned cushion at one end. One seat makes an armchair."""
    cloth, half = fabric(colour), 0.3 * seats
    cushion = box(_centred(0.38), (-0.1, 0), (0, 0.38), fabric((220, 204, 170)), front=COLLAGE)
    shapes = [
        box((-half, half), (-0.82, -0.04), (0.06, 0.3), cloth),
        box((-half, half), (-0.2, -0.04), (0.3, 0.78), cloth),
        *place([cushion], half - 0.27, -0.44, 0.44, yaw_deg=-10, tilt_deg=-20),
    ]
    for left in np.arange(seats) * 0.6 - half:
        shapes.append(box((left + 0.01, left + 0.59), (-0.86, -0.2), (0.3, 0.44), cloth))
        back = box((left + 0.02, left + 0.58), (-0.13, 0), (0, 0.46), cloth)
        shapes += place([back], y=-0.22, z=0.44, tilt_deg=-10)
    for x in (-half - 0.09, half + 0.09):
        shapes.append(box((x - 0.09, x + 0.09), (-0.84, -0.04), (0, 0.54), cloth))
        shapes += place([cylinder(0, 0, (0.03, 0.85), 0.1, cloth)], x, z=0.54, tilt_deg=90)
    return one_piece(shapes)


def table(width_m: float, depth_m: float, height_m: float, paint: Paint = OAK) -> list[Shape]:
    """A top on four round legs."""
    underside_m, leg_x = height_m - 0.04, width_m / 2 - 0.06
    feet = itertools.product((-leg_x, leg_x), (-0.06, 0.06 - depth_m))
    top = box(_centred(width_m), (-depth_m, 0), (underside_m, height_m), paint)
    return one_piece([top, *(cylinder(x, y, (0, underside_m), 0.025, paint) for x, y in feet)])


def chair() -> list[Shape]:
    """A dining chair."""
    back = box(_centred(0.44), (-0.04, 0), (0.46, 0.9), WALNUT)
    return one_piece([*table(0.44, 0.44, 0.46, WALNUT), back])


def bookcase(width_m: float, shelves: int, paint: Paint = WALNUT) -> list[Shape]:
    """Shelves that are partly filled."""
    half, height_m = width_m / 2, 0.36 * shelves + 0.08
    shapes = [
        box((-half, half), (-0.03, 0), (0, height_m), paint),
        box((-half - 0.03, -half), (-0.32, 0), (0, height_m), paint),
        box((half, half + 0.03), (-0.32, 0), (0, height_m), paint),
    ]
    for shelf in range(shelves + 1):
        z = 0.36 * shelf + 0.08
        shapes.append(box((-half, half), (-0.32, -0.03), (z - 0.03, z), paint))
        if shelf < shelves:
            gap_m = width_m * (0.03, 0.25, 0.1, 0.35)[shelf % 4]
            row = (gap_m - half, half) if shelf % 2 else (-half, half - gap_m)
            shapes.append(box(row, (-0.26, -0.03), (z, z + 0.26), _CARDBOARD, front=BOOKS))
    return one_piece(shapes)


def cabinet(doors: int, height_m: float, paint: Paint = OAK) -> list[Shape]:
    """A cupboard with doors 45 cm wide."""
    shapes = [box(_centred(0.45 * doors + 0.02), (-0.38, 0), (0, height_m), paint)]
    for x in 0.45 * (np.arange(doors) - (doors - 1) / 2):
        shapes.append(box((x - 0.21, x + 0.21), (-0.4, -0.38), (0.07, height_m - 0.03), paint))
        shapes.append(sphere(x + 0.15, -0.415, 0.7 * height_m, 0.02, METAL))
    return one_piece(shapes)


def picture(width_m: float, height_m: float, z: float = 1.45, art: Paint = COLLAGE) -> list[Shape]:
    """A framed picture whose centre hangs at height `z`."""
    frame = box(_centred(width_m + 0.08), (-0.03, 0), _centred(height_m + 0.08), WALNUT)
    canvas = box(_centred(width_m), (-0.035, -0.03), _centred(height_m), WHITE, front=art)
    return place([frame, canvas], z=z)


def noticeboard(width_m: float) -> list[Shape]:
    """Sheets of paper pinned to cork."""
    return picture(width_m, 0.7, 1.4, NOTICES)


def door(paint: Paint = WHITE) -> list[Shape]:
    """A closed, panelled door in its frame."""
    return [
        box(_centred(1.0), (-0.03, 0), (0, 2.1), WALNUT),
        box(_centred(0.84), (-0.05, -0.03), (0.01, 2.02), paint),
        *(box(_centred(0.56), (-0.065, -0.05), z, OAK) for z in ((0.2, 0.9), (1.15, 1.85))),
        sphere(0.35, -0.08, 1.02, 0.03, METAL),
    ]


def office_door() -> list[Shape]:
    """A closed, flush door in a steel frame, with a handle and a name plate."""
    return [
        box(_centred(1.04), (-0.03, 0), (0, 2.12), plaster((104, 108, 116))),
        box(_centred(0.9), (-0.04, -0.03), (0.01, 2.05), OAK),
        box((0.26, 0.4), (-0.06, -0.04), (1.02, 1.05), METAL),
        box(_centred(0.22), (-0.045, -0.04), (1.5, 1.6), WHITE),
    ]


def extinguisher() -> list[Shape]:
    """On the wall, under its sign."""
    red = plaster((200, 36, 32))
    return [
        cylinder(0, -0.09, (0.5, 0.98), 0.075, red),
        box(_centred(0.1), (-0.11, -0.07), (0.98, 1.08), METAL),
        box(_centred(0.18), (-0.005, 0), (1.3, 1.48), red),
    ]


def light_panel() -> list[Shape]:
    """It hangs under z = 0. Its paint is brighter than white, so it saturates when it is lit."""
    paint = Paint(colour=(400, 400, 390), mottling=0, texel_m=0.2)
    return [box(_centred(0.6), _centred(0.6), (-0.03, 0), paint)]


def window() -> list[Shape]:
    """Frosted panes between curtains, over a radiator."""
    glass, curtain = Paint(colour=(196, 224, 250), texel_m=0.04), fabric((190, 128, 72))
    return [
        box(_centred(1.2), (-0.02, 0), (1.0, 2.1), glass),
        box(_centred(1.3), (-0.14, 0), (0.96, 1.0), WHITE),
        box(_centred(0.05), (-0.05, 0), (1.0, 2.1), WHITE),
        *(box(_centred(1.2), (-0.045, 0), (z, z + 0.05), WHITE) for z in (1.6, 2.1)),
        *(cylinder(x, -0.08, (0.15, 0.8), 0.04, WHITE) for x in np.linspace(-0.45, 0.45, 10)),
        *(
            cylinder(side * x, -0.07, (0.3, 2.25), 0.06, curtain)
            for side, x in itertools.product((-1, 1), (0.66, 0.76, 0.86))
        ),
    ]


def plant() -> list[Shape]:
    """A clipped shrub in a pot."""
    shapes = [
        cylinder(0, -0.26, (0, 0.34), 0.16, fabric((178, 98, 66))),
        cylinder(0, -0.26, (0.34, 0.7), 0.02, WALNUT),
        sphere(0, -0.26, 0.82, 0.23, _LEAVES),
        sphere(0.1, -0.3, 1.06, 0.16, _LEAVES),
        sphere(-0.12, -0.22, 1.02, 0.14, _LEAVES),
    ]
    return one_piece(shapes)


def standard_lamp() -> list[Shape]:
    """It is switched off."""
    return [
        cylinder(0, -0.25, (0, 0.03), 0.15, METAL),
        cylinder(0, -0.25, (0.03, 1.35), 0.018, METAL),
        cylinder(0, -0.25, (1.35, 1.65), 0.19, fabric((240, 222, 178))),
    ]


def screen(width_m: float, z: float) -> list[Shape]:
    """A monitor on a surface at height `z`."""
    return [
        cylinder(0, -0.18, (z, z + 0.02), 0.1, METAL),
        box(_centred(0.06), (-0.17, -0.14), (z, z + 0.2), METAL),
        box(_centred(width_m), (-0.21, -0.17), (z + 0.1, z + 0.1 + 0.56 * width_m), METAL),
    ]


def ornaments(z: float) -> list[Shape]:
    """A vase, a ball and a book on a surface at height `z`."""
    book = box(_centred(0.2), _centred(0.26), (z, z + 0.04), WHITE, top=COLLAGE)
    return [
        cylinder(-0.24, -0.18, (z, z + 0.24), 0.055, fabric((48, 110, 150))),
        sphere(-0.06, -0.24, z + 0.07, 0.07, fabric((216, 150, 56))),
        *place([book], 0.2, -0.2, yaw_deg=20),
    ]


def desk() -> list[Shape]:
    """With a monitor and a chair."""
    on_top = place(screen(0.55, 0.74), x=-0.35) + place(ornaments(0.74), 0.38, -0.15)
    return one_piece(table(1.5, 0.7, 0.74) + on_top) + place(chair(), -0.2, -1.0, yaw_deg=168)


def cartons() -> list[Shape]:
    """Two boxes, stacked askew."""
    lower = box(_centred(0.55), _centred(0.36), (0, 0.42), _CARDBOARD, front=NOTICES)
    upper = box(_centred(0.38), _centred(0.28), (0.42, 0.72), _CARDBOARD, front=COLLAGE)
    return one_piece(place([lower], y=-0.22, yaw_deg=5) + place([upper], y=-0.22, yaw_deg=-18))


def rug(width_m: float, depth_m: float) -> list[Shape]:
    """Patchwork."""
    return [box(_centred(width_m), (-depth_m, 0), (0, 0.012), plaster(RUG.colour), top=RUG)]
