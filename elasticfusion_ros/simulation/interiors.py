"""The floor plans of the built-in scenes. Each is built once."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from elasticfusion_ros.simulation.building import against, block, line_room, masonry, shell
from elasticfusion_ros.simulation.furniture import (
    OAK,
    WALNUT,
    WHITE,
    bookcase,
    cabinet,
    cartons,
    chair,
    desk,
    door,
    noticeboard,
    ornaments,
    picture,
    plant,
    rug,
    screen,
    sofa,
    standard_lamp,
    table,
    window,
)
from elasticfusion_ros.simulation.paints import BARE
from elasticfusion_ros.simulation.person import pacer, turner, walker
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import Shape, box, one_piece, place

TWIN_SPACING_M = 5.0
ROOF_TILT_DEG = 35.0  # from upright
_LIGHT_HEIGHT_M = 2.1
_SAGE, _BLUE, _CLAY = (164, 188, 172), (150, 176, 204), (214, 160, 128)


@functools.cache
def living_room() -> Scene:
    """5.2 m by 4.6 m about the origin."""
    x, y = (-2.6, 2.6), (-2.3, 2.3)
    furnishings = line_room(
        x,
        y,
        north={
            -2.2: plant(),
            -1.5: picture(0.4, 0.55),
            0.0: sofa(3, (72, 104, 140)) + picture(1.3, 0.7),
            1.45: standard_lamp(),
            2.1: picture(0.45, 0.6, 1.3) + cartons(),
        },
        east={
            1.0: bookcase(1.1, 5),
            -0.55: one_piece(cabinet(3, 0.75) + ornaments(0.75)) + picture(0.9, 0.6),
            -1.7: plant(),
        },
        south={
            1.5: door(),
            -0.1: one_piece(cabinet(3, 0.5, WALNUT) + screen(0.9, 0.5)),
            -1.5: bookcase(0.9, 3, OAK) + picture(0.7, 0.45, 1.6),
        },
        west={-1.2: desk() + noticeboard(1.0), 0.75: window()},
    )
    loose = [
        *place(rug(2.3, 1.5), 0, 1.55),
        *place(one_piece(table(1.1, 0.5, 0.42, WALNUT) + ornaments(0.42)), 0, 1.15, yaw_deg=4),
        *place(sofa(1, (190, 146, 70)), -2.1, 1.35, yaw_deg=62),
    ]
    lights = [(-0.9, 0.4, _LIGHT_HEIGHT_M), (1.1, -0.3, _LIGHT_HEIGHT_M)]
    return Scene(shell(x, y, _SAGE) + furnishings + loose, lights)


@functools.cache
def attic() -> Scene:
    """The living room's walls, with a roof that slopes down to the north one."""
    x, y = (-2.6, 2.6), (-2.3, 2.3)
    furnishings = line_room(
        x,
        y,
        north={-1.6: cabinet(2, 0.5), 1.5: cabinet(2, 0.5, WALNUT)},
        east={0.4: bookcase(1.1, 4), -1.2: picture(0.9, 0.6)},
        south={1.5: door(), -0.1: cabinet(3, 0.75) + picture(1.2, 0.7), -1.7: noticeboard(0.9)},
        west={-1.0: cabinet(2, 0.9, WALNUT), 0.4: window()},
    )
    roof = [
        box(x, (0, 0.3), (0, 2.6), WHITE),
        *place(picture(1.0, 0.6, 0.5), -1.0),
        *place(picture(0.8, 0.5, 0.6), 0.9),
    ]
    sloping = place(roof, 0, y[1], 0.6, tilt_deg=ROOF_TILT_DEG)
    lights = [(-0.9, -0.4, _LIGHT_HEIGHT_M), (1.1, -0.3, _LIGHT_HEIGHT_M)]
    return Scene(shell(x, y, _SAGE) + furnishings + sloping, lights)


@functools.cache
def visited_room() -> Scene:
    """The living room. Someone crosses its east end, and pauses from 3.5 s to 4.5 s."""
    person = walker(1.35, (1.5, 3.5, 4.5, 6.5), (1.7, 0.0, 0.0, -1.8))
    return replace(living_room(), movers=person)


@functools.cache
def crowded_room() -> Scene:
    """The living room. Three people pace across its middle, and towards its west end."""
    people = [
        *pacer(np.array([0.35, 1.5]), np.array([0.35, -1.1]), 1.0, (204, 58, 52)),
        *pacer(np.array([1.0, -1.5]), np.array([1.0, 0.6]), 0.7, (60, 130, 90)),
        *pacer(np.array([1.8, -0.6]), np.array([-0.1, -0.45]), 0.6, (230, 220, 190)),
    ]
    return replace(living_room(), movers=people)


@functools.cache
def fitting_room() -> Scene:
    """The living room. Someone stands in its middle, and turns round and round."""
    return replace(living_room(), movers=turner(0.45, 0, 6.0, (204, 58, 52)))


@functools.cache
def bare_wall() -> Scene:
    """The plane x = 1.5 m, in one flat colour."""
    return Scene([box((1.5, 2.5), (-6, 6), (-2, 5), BARE)])


@functools.cache
def ring_corridor() -> Scene:
    """2.2 m wide, about a rectangle of 5 m by 4 m."""
    x, y = (-3.6, 3.6), (-3.1, 3.1)
    outer = line_room(
        x,
        y,
        north={
            -2.7: cartons() + picture(0.7, 0.5),
            -1.2: door(),
            0.6: bookcase(1.0, 4),
            2.4: window(),
        },
        east={
            2.2: plant(),
            0.9: noticeboard(1.2),
            -0.6: door(OAK),
            -2.1: cabinet(3, 0.9) + picture(1.0, 0.6),
        },
        south={
            2.6: plant(),
            1.3: picture(1.1, 0.7) + chair(),
            -0.4: cabinet(2, 1.7, WHITE),
            -2.3: door(),
        },
        west={-2.2: cartons() + noticeboard(0.8), -0.4: window(), 2.0: bookcase(1.3, 5, OAK)},
    )
    core = block(
        (-1.4, 1.4),
        (-0.9, 0.9),
        _SAGE,
        north={-0.6: picture(0.8, 0.6), 0.7: noticeboard(0.7)},
        east={0.0: picture(1.0, 0.8, 1.3)},
        south={-0.6: noticeboard(1.0), 0.7: door(WALNUT)},
        west={0.0: picture(0.6, 0.9, 1.3)},
    )
    rugs = place(rug(2.4, 0.9), 0.3, -1.55) + place(rug(1.6, 0.9), -2.05, 0.2, yaw_deg=-90)
    lights = list(itertools.product((-2.3, 2.3), (-1.9, 1.9), [_LIGHT_HEIGHT_M]))
    return Scene(shell(x, y, _CLAY) + outer + core + rugs, lights)


@functools.cache
def hall() -> Scene:
    """8.4 m by 5.4 m, with a block 1 m square on either side of the origin."""
    x, y = (-4.2, 4.2), (-2.7, 2.7)
    shapes = shell(x, y) + line_room(
        x,
        y,
        north={
            -3.2: door(),
            -1.6: noticeboard(1.2) + cartons(),
            0.1: bookcase(1.4, 5),
            1.6: plant(),
            3.0: window(),
        },
        east={
            1.5: one_piece(cabinet(3, 0.8) + ornaments(0.8)) + picture(1.0, 0.6),
            0.0: standard_lamp(),
            -1.5: door(OAK),
        },
        south={
            3.0: bookcase(1.0, 3, OAK),
            1.2: picture(1.3, 0.8) + chair(),
            -0.8: window(),
            -3.0: cabinet(2, 1.6, WALNUT),
        },
        west={-1.5: picture(0.9, 0.9) + cartons(), 0.0: plant(), 1.5: bookcase(1.2, 4, WHITE)},
    )
    for centre, colour in ((-1.5, _BLUE), (1.5, _CLAY)):
        shapes += block(
            (centre - 0.5, centre + 0.5),
            (-0.5, 0.5),
            colour,
            north={centre: picture(0.6, 0.6)},
            east={0.0: noticeboard(0.7)},
            south={centre: picture(0.7, 0.5, 1.3)},
            west={0.0: picture(0.5, 0.8, 1.3)},
        )
    lights = list(itertools.product((-3.0, 0.0, 3.0), (-1.5, 1.5), [_LIGHT_HEIGHT_M]))
    return Scene(shapes + place(rug(1.1, 2.0), 0, 1.0), lights)


def _office() -> list[Shape]:
    """What the twins share, down to the patterns: 4.2 m by 4 m, with a doorway to the south."""
    x, y = (-2.1, 2.1), (-2.0, 2.0)
    shapes = [
        masonry((-2.5, -0.8), (-2.3, -2.0)),
        masonry((0.8, 2.5), (-2.3, -2.0)),
        *against(
            "+x", x[0], y, {-0.8: cabinet(3, 0.9, WHITE) + picture(1.0, 0.6), 0.9: bookcase(1.1, 5)}
        ),
        *against("-y", y[1], x, {-0.6: desk() + noticeboard(1.2), 1.0: cabinet(2, 1.3)}),
        *against("-x", x[1], y, {0.5: window(), -1.3: bookcase(0.8, 3, OAK)}),
        *place(rug(2.2, 1.4), 0, 0.9),
    ]
    return [replace(shape, design=number) for number, shape in enumerate(shapes)]


@functools.cache
def twin_offices() -> Scene:
    """Offices about the origin and `TWIN_SPACING_M` east of it, and a passage to their south."""
    x, y = (-2.1, TWIN_SPACING_M + 2.1), (-4.3, 2.0)
    first = [*_office(), *place(plant(), 1.78, 2.0), *place(picture(0.6, 0.4, 1.7), 1.0, 2.0)]
    second = [
        *_office(),
        *place(cartons(), 1.78, 2.0),
        *place(picture(0.4, 0.5, 1.7), 1.1, 2.0),
        *place(ornaments(0.9), -2.1, -0.8, yaw_deg=90),
        *place(chair(), 1.7, 0.9, yaw_deg=-70),
    ]
    passage = [
        *against(
            "+y",
            y[0],
            x,
            {
                0.0: noticeboard(1.3) + cartons(),
                1.8: door(),
                3.5: bookcase(1.0, 4),
                5.4: picture(1.2, 0.7) + chair(),
            },
        ),
        *against(
            "-y", -2.3, (0.8, TWIN_SPACING_M - 0.8), {1.8: picture(0.7, 0.7), 3.2: noticeboard(0.8)}
        ),
        *against("-x", x[1], (y[0], -2.3), {-3.3: cabinet(2, 0.9, WALNUT) + picture(0.9, 0.6)}),
    ]
    partition = masonry((2.1, TWIN_SPACING_M - 2.1), (-2.0, 2.0))
    shapes = [*shell(x, y, _BLUE), partition, *first, *place(second, TWIN_SPACING_M), *passage]
    lights = list(itertools.product((0.0, TWIN_SPACING_M), (0.2, -3.3), [_LIGHT_HEIGHT_M]))
    return Scene(shapes, lights)
