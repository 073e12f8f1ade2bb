"""What a loop closure does to sparse surfels: it moves them, and finds the old ones in view."""

from typing import Any

from elasticfusion_ros.core.compute.arrays import Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.correction import Births, any_chosen, stretch_at
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    Vector,
    dot,
    minus,
    move,
    plus,
    project,
    rigid,
    rotate,
    unit,
)
from elasticfusion_ros.maps.directional.store import Surfels
from elasticfusion_ros.maps.directional.symmetric import (
    matrix,
    set_matrix,
    set_vector,
    turned,
    vector,
)

_BEHIND_M = 0.1


@inlined
def _times(x: Vector, y: Vector, z: Vector, a: Vector) -> Vector:
    return dot(x, a), dot(y, a), dot(z, a)


@inlined
def _carry(surfel: Any, position: Vector, turn: Any) -> None:
    """Move a surfel's position, normal and statistics by one rigid transform."""
    x, y, z, before = vector(turn[0]), vector(turn[1]), vector(turn[2]), vector(surfel.position)
    for place in (surfel.position, surfel.drawn_position, surfel.observed, surfel.first_position):
        set_vector(place, plus(position, _times(x, y, z, minus(vector(place), before))))
    for normal in (surfel.normal, surfel.drawn_normal):
        set_vector(normal, unit(_times(x, y, z, vector(normal))))
    set_vector(surfel.normal_sum, _times(x, y, z, vector(surfel.normal_sum)))
    set_matrix(surfel.information, turned(matrix(surfel.information), x, y, z))


@kernel
def move_surfels(surfels: Surfels, moving: Births, new_from_old: Floats3) -> None:
    """Move each surfel rigidly with the keyframe that owns it."""
    for surfel in surfels:
        stretch = stretch_at(moving, surfel.born_s)
        if any_chosen(moving, stretch, stretch):
            motion = new_from_old[moving.owners[stretch]]
            _carry(surfel, move(rigid(motion), vector(surfel.position)), motion)


@kernel
def find_unhidden(
    surfels: Surfels,
    depth: Floats2,
    camera: Pinhole,
    camera_from_map: Rigid,
    margin: float,
    found: Ints1,
) -> int:
    """The surfels that face the camera, not behind `depth`, in the image or a margin round it."""
    count = 0
    for index, surfel in enumerate(surfels):
        point = move(camera_from_map, vector(surfel.position))
        u, v = project(camera, point)
        column = min(max(u, f32(2)), camera.width - f32(3))
        row = min(max(v, f32(2)), camera.height - f32(3))
        outside = max(abs(u - column) / camera.width, abs(v - row) / camera.height)
        if point[2] > f32(NEAREST_M) and outside <= margin and surfel.confidence > 0:
            surface_m = depth[max(i32(row), 0), max(i32(column), 0)]
            hidden = f32(0) < surface_m < point[2] * (f32(1) - outside) - f32(_BEHIND_M)
            if not hidden and dot(rotate(camera_from_map, vector(surfel.normal)), point) < f32(0):
                found[count] = index
                count += 1
    return count
