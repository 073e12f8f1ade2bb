"""Floors, walls and ceilings, and how furniture is set against them."""

from collections.abc import Mapping

from elasticfusion_ros.simulation.furniture import WHITE
from elasticfusion_ros.simulation.paints import BARE, FLOORBOARDS, Colour, Paint, plaster
from elasticfusion_ros.simulation.shapes import Shape, Span, box, place

# Pieces of furniture, by their coordinate along a wall: x or y, whichever the wall follows.
Row = Mapping[float, list[Shape]]

HEIGHT_M = 2.6
# Thick, so that a point which has drifted into a wall is not measured against its far side.
THICKNESS_M = 0.8
CREAM = (226, 216, 196)


def masonry(x: Span, y: Span, colour: Colour = CREAM) -> Shape:
    """A plastered block from floor to ceiling."""
    return box(x, y, (0, HEIGHT_M), plaster(colour))


def shell(x: Span, y: Span, north_colour: Colour = CREAM) -> list[Shape]:
    """The floor, ceiling and four walls round the given space. North is +y."""
    wide_x = (x[0] - THICKNESS_M, x[1] + THICKNESS_M)
    return [
        box(x, y, (-THICKNESS_M, 0), BARE, top=FLOORBOARDS),
        box(x, y, (HEIGHT_M, HEIGHT_M + THICKNESS_M), WHITE),
        masonry(wide_x, (y[1], y[1] + THICKNESS_M), north_colour),
        masonry(wide_x, (y[0] - THICKNESS_M, y[0])),
        masonry((wide_x[0], x[0]), y),
        masonry((x[1], wide_x[1]), y),
    ]


def against(
    facing: str, position: float, extent: Span, row: Row, paint: Paint = WHITE
) -> list[Shape]:
    """A skirting board and furniture on a wall at `position` that faces +x, -x, +y or -y."""
    yaw_deg = {"-y": 0, "+x": 90, "+y": 180, "-x": 270}[facing]
    half_m = abs(extent[1] - extent[0]) / 2
    skirting = [box((-half_m, half_m), (-0.015, 0), (0, 0.09), paint)]
    shapes = []
    for along, piece in [(sum(extent) / 2, skirting), *row.items()]:
        x, y = (along, position) if "y" in facing else (position, along)
        shapes += place(piece, x, y, yaw_deg=yaw_deg)
    return shapes


def line_room(x: Span, y: Span, *, north: Row, east: Row, south: Row, west: Row) -> list[Shape]:
    """Furniture against the four walls round a space."""
    return [
        *against("-y", y[1], x, north),
        *against("-x", x[1], y, east),
        *against("+y", y[0], x, south),
        *against("+x", x[0], y, west),
    ]


def block(
    x: Span, y: Span, colour: Colour, *, north: Row, east: Row, south: Row, west: Row
) -> list[Shape]:
    """A free-standing block with furniture against its four sides."""
    # Reversed spans make the walls of `line_room` face outwards.
    furnishings = line_room(x[::-1], y[::-1], north=south, east=west, south=north, west=east)
    return [masonry(x, y, colour), *furnishings]
