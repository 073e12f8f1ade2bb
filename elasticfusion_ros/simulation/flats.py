"""Places for a robot on wheels. Each is built once."""

import functools

from elasticfusion_ros.simulation.building import HEIGHT_M, against, line_room, masonry, shell
from elasticfusion_ros.simulation.furniture import (
    OAK,
    WALNUT,
    WHITE,
    bookcase,
    cabinet,
    cartons,
    chair,
    door,
    ornaments,
    picture,
    plant,
    rug,
    screen,
    sofa,
    table,
    window,
)
from elasticfusion_ros.simulation.paints import BARE, COLLAGE, fabric
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import Shape, box, one_piece, place

_PARTITION = (176, 198, 186)
_LIGHT_HEIGHT_M = 2.1


@functools.cache
def flat() -> Scene:
    """8 m by 5.4 m: a living room about the origin, with doorways to a bedroom and a kitchen."""
    x, y = (-2.2, 5.8), (-2.7, 2.7)
    partitions = [
        *(masonry((2.0, 2.15), ys, _PARTITION) for ys in ((-2.7, -1.5), (-0.5, 0.4), (1.4, 2.7))),
        masonry((2.15, 5.8), (-0.12, 0.03), _PARTITION),
        *against("-x", 2.0, (-2.7, -1.5), {-2.15: bookcase(0.8, 4)}),
        *against("-x", 2.0, (-0.5, 0.4), {-0.05: picture(0.5, 0.7, 1.0)}),
        *against("-x", 2.0, (1.4, 2.7), {2.2: plant()}),
        *against("+y", 0.03, (2.15, 5.8), {3.6: picture(0.8, 0.6, 1.0), 5.2: cartons()}),
        *against("-y", -0.12, (2.15, 5.8), {3.2: picture(0.7, 0.6, 1.0), 4.6: chair()}),
    ]
    furnishings = line_room(
        x,
        y,
        north={
            -0.3: sofa(3, (72, 104, 140)) + picture(1.3, 0.7),
            2.75: cabinet(2, 1.8),
            4.6: one_piece(_bed()),
        },
        east={0.9: bookcase(0.7, 3, OAK), -1.2: window()},
        south={
            -1.6: door(),
            0.1: one_piece(cabinet(3, 0.5, WALNUT) + screen(0.9, 0.5)),
            3.2: one_piece(cabinet(4, 0.9, WHITE) + ornaments(0.9)),
            5.1: one_piece(table(1.2, 0.75, 0.74) + ornaments(0.74)),
        },
        west={-1.3: window(), 0.6: bookcase(1.2, 5, OAK), 2.1: cartons()},
    )
    loose = [*place(rug(2.0, 1.3), -0.2, 1.6), *place(cartons(), -0.9, -1.1, yaw_deg=30)]
    lights = [(at_x, at_y, _LIGHT_HEIGHT_M) for at_x, at_y in ((0, 0), (4, 1.3), (4, -1.4))]
    return Scene(shell(x, y, (214, 160, 128)) + partitions + furnishings + loose, lights)


@functools.cache
def bare_corridor() -> Scene:
    """2 m wide along x, in one flat colour, with both ends out of any sensor's range."""
    x = (-30, 30)
    return Scene(
        [
            *(box(x, (-1, 1), z, BARE) for z in ((-1, 0), (HEIGHT_M, HEIGHT_M + 1))),
            *(box(x, ys, (-1, HEIGHT_M + 1), BARE) for ys in ((-2, -1), (1, 2))),
        ]
    )


def _bed() -> list[Shape]:
    return [
        box((-1.0, 1.0), (-1.1, 0), (0, 0.3), WALNUT),
        box((-0.97, 0.97), (-1.08, -0.02), (0.3, 0.48), fabric((150, 90, 110)), front=COLLAGE),
        box((1.0, 1.05), (-1.1, 0), (0, 0.9), WALNUT),
    ]
