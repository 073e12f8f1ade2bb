"""Which blocks a camera sees, and over what depths (Kähler et al., section 2.1)."""

import math

from elasticfusion_ros.core.compute.arrays import Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    move,
    plus,
    project,
)
from elasticfusion_ros.maps.tsdf.blocks import SIDE, Keys, corner_of

TILE_PX = 16
_MIDDLE = (SIDE - 1) / 2
_RADIUS = SIDE * math.sqrt(3) / 2


@kernel
def find_visible(
    keys: Keys,
    camera: Pinhole,
    camera_from_voxels: Rigid,
    voxel_m: float,
    horizon_m: Floats2,
    slots: Ints1,
    spans_m: Floats3,
) -> int:
    """List the blocks that are nearer than the horizon of an image tile that they touch.

    Each widens those tiles' spans: the least and the greatest depth at which a ray meets a block.
    """
    count, radius_m = 0, f32(_RADIUS) * voxel_m
    rows, columns = horizon_m.shape
    for slot in range(1, len(keys)):
        middle = plus(corner_of(keys[slot]), (f32(_MIDDLE), f32(_MIDDLE), f32(_MIDDLE)))
        centre = move(camera_from_voxels, middle)
        near_m, far_m = max(centre[2] - radius_m, f32(NEAREST_M)), centre[2] + radius_m
        if far_m < near_m:
            continue
        u, v = project(camera, centre)
        reach = f32(1.2) * radius_m * camera.fx / near_m  # a sphere looks wider off the axis
        if min(u, v) < -reach or max(u - camera.width, v - camera.height) > reach:
            continue
        per_px, seen = f32(1 / TILE_PX), False
        left, right = max(i32((u - reach) * per_px), 0), min(i32((u + reach) * per_px) + 1, columns)
        for row in range(
            max(i32((v - reach) * per_px), 0), min(i32((v + reach) * per_px) + 1, rows)
        ):
            for column in range(left, right):
                if near_m < horizon_m[row, column]:
                    spans_m[0, row, column] = min(spans_m[0, row, column], near_m)
                    spans_m[1, row, column] = max(spans_m[1, row, column], far_m)
                    seen = True
        if seen:
            slots[count] = slot
            count += 1
    return count
