"""Weighted projective integration (Newcombe et al., section 3.3)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats1, Floats2, Floats3, Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.compute.workers import Tickets, take_ticket
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    Vector,
    depth_noise_m,
    dot,
    move,
    plus,
    project,
    rotate,
    scaled,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.tsdf.blocks import (
    COLOUR_STEPS,
    DISTANCE_STEPS,
    DISTANCE_ZERO,
    SIDE,
    VOID,
    VOXELS,
    WEIGHT_STEPS,
    Grid,
    Keys,
    channels,
    corner_of,
    decoded,
    floored,
    key_of,
    slot_at,
)
from elasticfusion_ros.maps.tsdf.visibility import TILE_PX

MIN_SLOPE = 0.25  # a surface seen more obliquely is taken to be at this cosine
_SLOPE_STEPS = 100.0
_NARROWEST_BAND, _WIDEST_BAND = 3.0, 12.0  # voxels
_COLOUR_MEMORY = 8.0  # views: colour follows the exposure sooner than shape follows a change
_EDGE_PX = 5
_BLOCKS_PER_TICKET = 32
_OFFSETS = ("dx", "dy", "dz")
_SCRATCH = np.dtype(
    [
        *((name, "i4", VOXELS) for name in ("pixel", "look")),
        *((name, "f4", VOXELS) for name in (*_OFFSETS, "z", "depth")),
    ]
)


class Update(NamedTuple):
    """The weights with which a view is integrated."""

    voxel_m: float
    views: float  # the view counts as this many
    max_weight: float  # equation 13, in views
    paints: float  # 1 if it has colour
    min_gap: float  # in bands: only voxels this far before the surface are changed


@dataclass(frozen=True, eq=False)
class Readings:
    """A view as voxels look it up. Its first pixel is empty, and stands for all outside it."""

    camera: Camera
    depth_m: Floats2
    looks: Ints2  # red, green and blue, then the slope: distance from the surface per unit of z
    coloured: bool
    pinhole: Pinhole

    @classmethod
    def of(cls, view: View) -> "Readings":
        depth_m, looks = view.depth.copy(), np.empty(view.depth.shape, np.int32)
        colour = np.zeros((*looks.shape, 3), np.uint8) if view.colour is None else view.colour
        _pack_looks(view.vertices, view.normals, np.ascontiguousarray(colour), looks)
        depth_m[0, 0] = 0
        return cls(view.camera, depth_m, looks, view.colour is not None, view.pinhole)

    @cached_property
    def farthest_m(self) -> Floats2:
        """The greatest depth in each tile of the image."""
        widest = cv2.dilate(self.depth_m, np.ones((TILE_PX, TILE_PX), np.uint8), anchor=(0, 0))
        return np.ascontiguousarray(widest[::TILE_PX, ::TILE_PX], np.float32)

    @property
    def wary(self) -> "Readings":
        """The readings with each depth lowered to the minimum near it, so no edge looks free."""
        nearest_m = cv2.erode(self.depth_m, np.ones((_EDGE_PX, _EDGE_PX), np.uint8))
        return replace(self, depth_m=np.asarray(nearest_m, np.float32))


@inlined
def slope_of(vertex: Vector, normal: Vector) -> float:
    """How far from its surface a point is that lies one unit of z before a vertex, on its ray."""
    return max(-dot(normal, vertex) / max(vertex[2], f32(NEAREST_M)), f32(MIN_SLOPE))


@inlined
def band_of(camera: Pinhole, z: float, voxel_m: float) -> float:
    """The truncation, in voxels. It grows with the sensor's noise."""
    wanted = f32(2) + f32(2) * depth_noise_m(camera, z) / voxel_m
    return min(max(wanted, f32(_NARROWEST_BAND)), f32(_WIDEST_BAND))


@inlined
def blend_into(
    block: Any, i: int, distance: float, weight: float, cap: float, rgb: Vector, paints: bool
) -> None:
    """Equations 11 to 13 for one voxel. Weights are in steps; one of 0 changes nothing."""
    distances, weights, colours = block.distance, block.weight, block.colour
    code, held, colour = distances[i], f32(weights[i]), colours[i]
    share = weight / max(held + weight, f32(1))
    mean = decoded(code) + share * (distance - decoded(code))
    updated = i32(mean * f32(DISTANCE_STEPS) + f32(DISTANCE_ZERO + 0.5))

    # Free space adds weight and no colour, so the first colours are counted apart.
    count = i32(colour >> 30)
    share = weight / max(min(held, f32(_COLOUR_MEMORY * WEIGHT_STEPS)) + weight, f32(1))
    share = max(share, (f32(1) if count < 3 else f32(0)) / (f32(count) + f32(1)))
    old = scaled(channels(colour), f32(1) - share)
    red, green, blue = plus(old, scaled(rgb, share * f32(COLOUR_STEPS)))
    mixed = i32(red + f32(0.5)) | i32(green + f32(0.5)) << 10 | i32(blue + f32(0.5)) << 20
    mixed = u32(mixed | min(count + 1, 3) << 30)

    colour = mixed if paints & (weight > f32(0)) else colour
    code = updated if weight > f32(0) else i32(code)
    distances[i], weights[i], colours[i] = code, i32(min(held + weight, max(cap, held))), colour


@kernel
def _pack_looks(vertices: Floats3, normals: Floats3, colour: Bytes3, looks: Ints2) -> None:
    for v in range(looks.shape[0]):
        x, y, z, rgb = vertices[0, v], vertices[1, v], vertices[2, v], colour[v].ravel()
        nx, ny, nz, row = normals[0, v], normals[1, v], normals[2, v], looks[v]
        for u in range(len(row)):
            slope = slope_of((x[u], y[u], z[u]), (nx[u], ny[u], nz[u]))
            steps = i32(min(slope * f32(_SLOPE_STEPS) + f32(0.5), f32(127)))
            red, green, blue = rgb[u32(3 * u)], rgb[u32(3 * u + 1)], rgb[u32(3 * u + 2)]
            row[u] = i32(red) | i32(green) << 8 | i32(blue) << 16 | steps << 24


@kernel
def find_missing(
    grid: Grid,
    vertices: Floats3,
    normals: Floats3,
    camera: Pinhole,
    stride: int,
    voxels_from_camera: Rigid,
    voxel_m: float,
    missing: Keys,
) -> int:
    """The keys, with repeats, of absent blocks on or just beside the surface: three a pixel."""
    count = 0
    for v in range(stride // 2, vertices.shape[1], stride):
        for u in range(stride // 2, vertices.shape[2], stride):
            z = vertices[2, v, u]
            if z <= f32(0):
                continue
            point = move(voxels_from_camera, (vertices[0, v, u], vertices[1, v, u], z))
            normal = rotate(
                voxels_from_camera, (normals[0, v, u], normals[1, v, u], normals[2, v, u])
            )
            reach_m = f32(0.6) * band_of(camera, z, voxel_m) * voxel_m
            for side in range(-1, 2):
                x, y, up = floored(plus(point, scaled(normal, f32(side) * reach_m)))
                if slot_at(grid, x, y, up) == VOID:
                    missing[count] = key_of(x >> 3, y >> 3, up >> 3)
                    count += 1
    return count


@inlined
def _project_block(corner: Vector, camera: Pinhole, s: Any) -> None:
    """Equation 8: the nearest pixel, since interpolation would smear depth edges."""
    for i in range(VOXELS):
        point = corner[0] + s.dx[i], corner[1] + s.dy[i], corner[2] + s.dz[i]
        u, v = project(camera, point)
        inside = (u > f32(0)) & (u < camera.width - f32(1)) & (point[2] > f32(NEAREST_M))
        inside &= (v > f32(0)) & (v < camera.height - f32(1))
        column, row = (i32(u + f32(0.5)), i32(v + f32(0.5))) if inside else (i32(0), i32(0))
        s.pixel[i], s.z[i] = i32(row * i32(camera.width)) + column, point[2]


@inlined
def _update_block(block: Any, camera: Pinhole, update: Update, s: Any) -> None:
    """Equations 6 and 9, with distances measured along the surface's normal."""
    cap = update.max_weight * f32(WEIGHT_STEPS)
    for i in range(VOXELS):
        z, depth, look = s.z[i], s.depth[i], s.look[i]
        slope = f32(i32(look >> 24)) * f32(1 / _SLOPE_STEPS)
        band = band_of(camera, depth, update.voxel_m)
        distance = (depth - z) * slope / update.voxel_m
        # Far behind a surface, a voxel may as well be beside the object as in it.
        trust = min(f32(2) + f32(2) * distance / band, f32(1)) * slope / max(z * z, f32(1))
        weight = f32(i32(update.views * f32(WEIGHT_STEPS) * max(trust, f32(0)) + f32(0.7)))
        weight = weight if (depth > f32(0)) & (distance > update.min_gap * band) else f32(0)
        rgb = f32(i32(look & 255)), f32(i32(look >> 8 & 255)), f32(i32(look >> 16 & 255))
        paints = (distance < band) & (update.paints > f32(0))
        blend_into(
            block, i, min(distance, band_of(camera, z, update.voxel_m)), weight, cap, rgb, paints
        )


@kernel
def integrate_blocks(
    tickets: Tickets,
    grid: Grid,
    slots: Ints1,
    depth_m: Floats1,
    looks: Ints1,
    camera: Pinhole,
    camera_from_voxels: Rigid,
    update: Update,
) -> None:
    """Update each voxel of the given blocks by the pixel that it falls on."""
    scratch = np.zeros(1, _SCRATCH)
    s = scratch[0]
    for i in range(VOXELS):
        offset = f32(i % SIDE), f32(i // SIDE % SIDE), f32(i // SIDE**2)
        s.dx[i], s.dy[i], s.dz[i] = rotate(camera_from_voxels, offset)
    while True:
        first = take_ticket(tickets) * _BLOCKS_PER_TICKET
        if first >= len(slots):
            break
        for slot in slots[first : first + _BLOCKS_PER_TICKET]:
            s = scratch[0]
            _project_block(move(camera_from_voxels, corner_of(grid.keys[slot])), camera, s)
            for i in range(VOXELS):
                s.depth[i], s.look[i] = depth_m[u32(s.pixel[i])], looks[u32(s.pixel[i])]
            _update_block(grid.blocks[slot], camera, update, s)
