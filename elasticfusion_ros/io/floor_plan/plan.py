"""The floor plan of a levelled map."""

from dataclasses import dataclass, replace

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.exports.thinning import taken, thinned
from elasticfusion_ros.io.floor_plan.joining import Ground, joined
from elasticfusion_ros.io.floor_plan.section import (
    CELL_M,
    FLOOR_CELL_M,
    flat,
    floor_of,
    outlines,
    section_of,
)
from elasticfusion_ros.io.floor_plan.tracing import main_direction, squared, trace
from elasticfusion_ros.io.floor_plan.wall import Points, Wall
from elasticfusion_ros.wording import Option

_MAX_POINTS = 600_000
_MIN_FLOOR_M2 = 0.4
_CAMERA_HEIGHTS_M = -0.1, 3.0
_MIN_WALL_M = 1.0
_FURNITURE_LAYERS, _APART_M = 2, 0.15


@dataclass(frozen=True, eq=False)
class FloorPlan:
    """In the map's frame, turned about its origin until the main walls follow x and y."""

    walls: list[Wall]
    floor: list[Points]  # the outlines of the floor that was seen, and of the holes in it
    furniture: list[Points]  # likewise, of the upright surfaces that are no walls
    map_from_plan: complex  # the turn, as a factor
    notes: list[str]  # what a reader of this plan should know


def plan_of(cloud: Cloud, path_positions: Array, crop: Box | None = None) -> FloorPlan:
    """Of the storey whose floor is at z = 0. `path_positions` are the camera's, (n, 3).

    The crop is seen from above, since walls are told by their height over the floor.
    `InputError` if the map has no floor there, or no wall.
    """
    some = thinned(cloud, _MAX_POINTS)
    floor, heights_m = floor_of(some), path_positions[:, 2]
    on_storey = (heights_m > _CAMERA_HEIGHTS_M[0]) & (heights_m < _CAMERA_HEIGHTS_M[1])
    if len(floor) * FLOOR_CELL_M**2 < _MIN_FLOOR_M2:
        raise InputError(
            "The map has no level floor at z = 0, so it has no known vertical and no floor plan: "
            f"map again with the floor in view, or say with {Option.UP} which axis is up."
        )
    if crop:
        some = thinned(taken(cloud, crop.holds(cloud.positions[:, :2])), _MAX_POINTS)
        floor = floor_of(some)
    traced = trace(section := section_of(some))
    if not any(each.wall.length_m >= _MIN_WALL_M for each in traced):
        raise InputError(
            "The crop holds no wall, so it has no floor plan: widen it."
            if crop
            else "The map has no wall, so it has no floor plan: map again with the walls in view "
            "from within 4 m, up to head height."
        )
    main = main_direction([each.wall for each in traced])
    pieces = [squared(each, main) for each in traced]
    walls = joined(pieces, Ground(floor, flat(path_positions[on_storey])))
    notes = [] if on_storey.all() else ["The camera left this storey; only this one is drawn."]
    columns = section.columns
    things = columns.places[
        columns.are_standing & (columns.layers.sum(axis=1) >= _FURNITURE_LAYERS)
    ]
    for wall in walls:
        things = things[wall.distances_m(things) > _APART_M]
    return FloorPlan(
        walls=[_turned(wall, 1 / main) for wall in walls],
        floor=outlines(floor / main, FLOOR_CELL_M),
        furniture=outlines(things / main, CELL_M),
        map_from_plan=main,
        notes=notes,
    )


def _turned(wall: Wall, turn: complex) -> Wall:
    seen = tuple((start * turn, end * turn) for start, end in wall.seen)
    return replace(wall, start=wall.start * turn, end=wall.end * turn, seen=seen)
