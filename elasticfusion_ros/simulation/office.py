"""An office floor of 32.4 m by 20.4 m, whose corridors form a graph.

18   +-----------+--------+--------+
13.5 +---twin----+  desks |        |
 9   +-----------+--------+--------+
 4.5 +---twin----+        | lounge |
 0   +-----------+--------+--------+
     0           12       21       30
"""

import functools
import itertools
from dataclasses import replace

import numpy as np

from elasticfusion_ros.simulation import furniture
from elasticfusion_ros.simulation.building import HEIGHT_M, THICKNESS_M, against, masonry
from elasticfusion_ros.simulation.paints import BARE, CARPET_TILES, CEILING_TILES, plaster
from elasticfusion_ros.simulation.person import pacer
from elasticfusion_ros.simulation.scene import Mover, Scene
from elasticfusion_ros.simulation.shapes import Shape, Span, box, one_piece, place

Junction = tuple[float, float]
Corridor = tuple[Junction, Junction]

_WEST_ROWS, _EAST_ROWS, _EAST_COLUMNS = (0, 4.5, 9, 13.5, 18), (0, 9, 18), (12, 21, 30)
# Centre lines, each towards +x or +y.
CORRIDORS: tuple[Corridor, ...] = (
    *(((0, y), (12, y)) for y in _WEST_ROWS),
    *(((x, a), (x, b)) for x in (0, 12) for a, b in itertools.pairwise(_WEST_ROWS)),
    *(((a, y), (b, y)) for y in _EAST_ROWS for a, b in itertools.pairwise(_EAST_COLUMNS)),
    *(((x, a), (x, b)) for x in (21, 30) for a, b in itertools.pairwise(_EAST_ROWS)),
)
# Westwards, where both end at a T-junction.
TWINS: tuple[Corridor, Corridor] = (((12, 4.5), (0, 4.5)), ((12, 13.5), (0, 13.5)))
TWIN_OFFSET_M = 9.0

_HALF_WIDTH_M = 1.2
_X, _Y = (-_HALF_WIDTH_M, 30 + _HALF_WIDTH_M), (-_HALF_WIDTH_M, 18 + _HALF_WIDTH_M)
_WALL = (200, 198, 190)
_wall = functools.partial(against, paint=plaster((104, 104, 110)))  # with dark skirting
_FOOTPATH_M = 0.84  # to the left of a centre line; whatever stands out is on the right
_WALKED: tuple[Corridor, ...] = (
    ((0, 0), (12, 0)),
    ((0, 9), (12, 9)),
    ((12, 9), (21, 9)),
    ((12, 18), (21, 18)),
    ((21, 0), (21, 9)),
    ((30, 9), (30, 18)),
)
_SHIRTS = ((204, 58, 52), (60, 110, 170), (226, 222, 210), (70, 130, 90), (50, 50, 56))
# The first `Shape.design` of each thing that is repeated.
_SLAB, _BLOCK, _DOOR, _TWIN_WALL = 0, 10, 20, 100


@functools.cache
def office_floor() -> Scene:
    """Mostly bare corridors, two furnished open areas, and six people."""
    lamps = [position for corridor in CORRIDORS for position in _lamp_positions(corridor)]
    lamps += [(x, y) for x in (15, 18) for y in (12, 15)]
    lamps += [(x, y) for x in (24, 27) for y in (3, 6)]
    panels = [shape for x, y in lamps for shape in place(furniture.light_panel(), x, y, HEIGHT_M)]
    # The building comes first, so that the ray caster can skip what it hides.
    shapes = [*_structure(), *_wall_fittings(), *_desks(), *_lounge(), *panels]
    lights = [(x, y, HEIGHT_M - 0.45) for x, y in lamps]
    return Scene(shapes, lights, _people(), light_cell_m=0.2)


def _alike(shapes: list[Shape], first_design: int) -> list[Shape]:
    return [replace(shape, design=first_design + index) for index, shape in enumerate(shapes)]


def _between(low: float, high: float) -> Span:
    """From wall to wall between two centre lines."""
    return low + _HALF_WIDTH_M, high - _HALF_WIDTH_M


def _structure() -> list[Shape]:
    """Floor, ceiling and walls. Their patterns repeat from one twin to the other."""
    shapes = []
    for index, y in enumerate(itertools.pairwise(_WEST_ROWS)):
        shapes += _alike([masonry(_between(0, 12), _between(*y), _WALL)], _BLOCK + index % 2)
    shapes += [
        masonry(_between(12, 21), _between(0, 9), _WALL),
        masonry(_between(21, 30), _between(9, 18), (170, 188, 196)),
    ]
    for y in itertools.pairwise((_Y[0], *_EAST_ROWS, _Y[1])):
        band = [
            box(_X, y, (-THICKNESS_M, 0), BARE, top=CARPET_TILES),
            # Only a top can have a paint of its own, so the ceiling is a floor upside down.
            *place(
                [box(_X, (-y[1], -y[0]), (-THICKNESS_M, 0), BARE, top=CEILING_TILES)],
                z=HEIGHT_M,
                tilt_deg=180,
            ),
            masonry((_X[0] - THICKNESS_M, _X[0]), y, _WALL),
            masonry((_X[1], _X[1] + THICKNESS_M), y, _WALL),
        ]
        shapes += _alike(band, _SLAB)
    wide_x = (_X[0] - THICKNESS_M, _X[1] + THICKNESS_M)
    outer = ((_Y[0] - THICKNESS_M, _Y[0]), (_Y[1], _Y[1] + THICKNESS_M))
    return shapes + [masonry(wide_x, y, _WALL) for y in outer]


def _wall_fittings() -> list[Shape]:
    """Skirting, doors and the little that hangs on the walls."""
    door = _alike(furniture.office_door(), _DOOR)
    poster, notices = furniture.picture(0.6, 0.8, 1.35), furniture.noticeboard(1.1)
    red, files = furniture.extinguisher(), furniture.cabinet(2, 1.1, plaster((150, 156, 162)))
    plant, cartons = furniture.plant(), furniture.cartons()
    west, middle, east = _between(0, 12), _between(12, 21), _between(21, 30)
    south, north = _between(0, 9), _between(9, 18)
    twin = [
        *_wall("-y", 5.7, west, {2.8: door, 5.0: poster, 7.6: door}),
        *_wall("+y", 3.3, west, {2.2: red, 3.9: door, 6.3: files, 9.0: door}),
    ]
    twin = _alike(twin, _TWIN_WALL)
    shapes = [
        *twin,
        *place(twin, y=TWIN_OFFSET_M),
        *_wall("+y", _Y[0], _X, {3: door, 6.5: cartons, 9: door, 15: door, 18: red, 21: poster}),
        *_wall("-y", _Y[1], _X, {2: poster, 5: door, 9.5: door, 12: notices, 17: door, 26: door}),
        *_wall("+x", _X[0], _Y, {0: door, 1.5: poster, 9: notices, 10.5: door, 16.4: red}),
        *_wall("-x", _X[1], _Y, {0.4: plant, 4.5: poster, 9: door, 12: red, 15: door}),
        *_wall("-y", 1.2, west, {4.4: door, 7: notices}),
        *_wall("+y", 7.8, west, {2.4: door, 5.2: door, 8.6: red}),
        *_wall("-y", 10.2, west, {6.4: door, 9.3: poster}),
        *_wall("+y", 16.8, west, {3.2: files, 7.4: door}),
        *_wall("-y", 1.2, middle, {14.6: poster, 17.5: door}),
        *_wall("+y", 7.8, middle, {14.8: door, 17: files, 18.8: red}),
        *_wall("-x", 13.2, south, {2.6: door, 4.5: poster, 6.6: plant}),
        *_wall("+x", 19.8, south, {3: door, 6: notices}),
        *_wall("-y", 10.2, east, {24: notices, 27: door}),
        *_wall("+y", 16.8, east, {23.6: door, 26.4: cartons}),
        *_wall("-x", 22.2, north, {11.6: red, 13.2: door, 15.4: files}),
        *_wall("+x", 28.8, north, {12.4: door, 14.8: poster}),
    ]
    for index, y in enumerate(itertools.pairwise(_WEST_ROWS)):
        centre = sum(y) / 2
        shapes += _wall("-x", 1.2, _between(*y), {centre: door} if index == 1 else {})
        shapes += _wall("+x", 10.8, _between(*y), {centre: (red, door, poster, door)[index]})
    return shapes


def _desks() -> list[Shape]:
    """An open-plan office, with a pillar at each corner."""
    corners = itertools.product((13.2, 19.4), (10.2, 16.4))
    shapes = [masonry((x, x + 0.4), (y, y + 0.4), _WALL) for x, y in corners]
    for x in (15.2, 17.8):
        shapes += place(furniture.desk(), x, 12.4) + place(furniture.desk(), x, 14.6, yaw_deg=180)
    shapes += place(furniture.bookcase(1.2, 4, furniture.OAK), 14.2, 13.5, yaw_deg=270)
    return shapes + place(furniture.cabinet(3, 1.2), 18.9, 13.5, yaw_deg=90)


def _lounge() -> list[Shape]:
    """Seats on either side of a partition."""
    return [
        masonry((23.6, 27.4), (4.3, 4.7), (214, 160, 128)),
        *_wall("-y", 4.3, (23.6, 27.4), {25.2: furniture.sofa(3, (72, 104, 140))}),
        *_wall("+y", 4.7, (23.6, 27.4), {24.6: furniture.bookcase(1.2, 4)}),
        *place(furniture.picture(1.3, 0.7), 25.4, 4.3),
        *place(furniture.table(1.1, 0.6, 0.42), 25.2, 2.8),
        *place(one_piece(furniture.table(1.4, 0.8, 0.74) + furniture.ornaments(0.74)), 26.8, 7.0),
        *place(furniture.chair(), 25.4, 6.6, yaw_deg=90),
        *place(furniture.plant(), 22.8, 2.2),
        *place(furniture.plant(), 28.2, 4.7),
    ]


def _lamp_positions(corridor: Corridor) -> list[Junction]:
    """An even number, so that the same ones are off in both twins in the evening."""
    start, end = np.array(corridor)
    count = 4 if np.linalg.norm(end - start) > 10 else 2
    return [tuple(start + (end - start) * (index + 0.5) / count) for index in range(count)]


def _people() -> list[Mover]:
    """They keep to one side and turn before the junctions, so no route can meet them."""
    people = []
    for index, corridor in enumerate(_WALKED):
        start, end = np.array(corridor)
        ahead = (end - start) / np.linalg.norm(end - start)
        aside = _FOOTPATH_M * np.array([-ahead[1], ahead[0]])
        ends = start + aside + 1.9 * ahead, end + aside - 1.9 * ahead
        people += pacer(*ends, 1.15 + 0.06 * index, _SHIRTS[index % len(_SHIRTS)])
    return people
