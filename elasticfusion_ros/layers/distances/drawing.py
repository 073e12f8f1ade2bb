"""The kernels that draw one depth image into the voxels.

An occupied voxel keeps one point of its surface, so distances are finer than the voxels, and a
thin thing is not averaged away. The point goes when a later image sees through it.
"""

import math

import numpy as np

from elasticfusion_ros.core.compute.arrays import (
    Bytes1,
    Bytes2,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
)
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    Vector,
    back_project,
    depth_noise_m,
    minus,
    move,
    plus,
    project,
    scaled,
)
from elasticfusion_ros.layers.distances.voxels import (
    FREE,
    OCCUPIED,
    RANGE,
    SIDE,
    STEPS,
    UNKNOWN,
    VOXELS,
    Blocks,
    Directory,
    find,
)

FREE_RANGE_M = 3.0
# Farther, or free space would end before a wall that its distances know nothing of.
SURFACE_RANGE_M = 4.0
_RANGE_STEP_M = 0.02
_READINGS = 12  # the most that a point's past counts for
_MUCH_NEARER = 0.8
_ONE_SURFACE = 1.15  # the greatest ratio of neighbouring readings
_TRUSTED_M, _TRUSTED_BEYOND_M = 2.5, 0.5  # from farther than both, a thin thing may be missed
_DEPTH_OF_NEW_M = 0.5
_OFF_CENTRE_PX = 0.375  # the outermost of four readings
_ORDINARY, _KNOWN_BETTER, _NEW = range(3)  # what a reading is to the field


@kernel
def in_view(
    cells: Ints2,
    side_m: float,
    depth: Floats2,
    camera: Pinhole,
    camera_from_map: Rigid,
    seen: Bytes1,
) -> None:
    """Flag the cubes that an image may tell something of."""
    radius_m, half = f32(0.87) * side_m, f32(0.5)
    for index in range(len(cells)):
        cell = f32(cells[index, 0]) + half, f32(cells[index, 1]) + half, f32(cells[index, 2]) + half
        x, y, z = move(camera_from_map, scaled(cell, side_m))
        near_m, far_m = max(z - radius_m, f32(NEAREST_M)), z + radius_m
        if far_m < near_m or near_m > f32(SURFACE_RANGE_M):
            continue
        left, right = _span(x, radius_m, near_m, far_m, camera.fx, camera.cx, camera.width)
        top, bottom = _span(y, radius_m, near_m, far_m, camera.fy, camera.cy, camera.height)
        for v in range(top, bottom):
            for u in range(left, right):
                reading_m = depth[u32(v), u32(u)]
                is_drawn = (reading_m < f32(SURFACE_RANGE_M)) | (near_m < f32(FREE_RANGE_M))
                seen[index] |= (reading_m >= near_m) & is_drawn
            if seen[index]:
                break


@inlined
def _span(
    across_m: float,
    radius_m: float,
    near_m: float,
    far_m: float,
    focal: float,
    centre: float,
    size: float,
) -> tuple[int, int]:
    """The pixels that a ball may cover along one axis of the image."""
    low_m, high_m = across_m - radius_m, across_m + radius_m
    one = focal * min(low_m / near_m, low_m / far_m) + centre + f32(0.5)
    other = focal * max(high_m / near_m, high_m / far_m) + centre + f32(0.5)
    first, end = min(one, other), max(one, other) + f32(1)
    return i32(min(max(first, f32(0)), size)), i32(min(max(end, f32(0)), size))


@kernel
def draw(
    directory: Directory,
    blocks: Blocks,
    rows: Ints1,
    serial: int,
    depth: Floats2,
    camera: Pinhole,
    voxels_from_camera: Rigid,
    camera_from_voxels: Rigid,
) -> None:
    """Draw into those of the `rows` that lack this scan. The transforms also change the unit."""
    points = np.empty((depth.shape[0], depth.shape[1], 3), np.float32)
    kinds = np.zeros(depth.shape, np.uint8)
    _read(directory, blocks, depth, camera, voxels_from_camera, points, kinds)
    open_to = _open_to(depth, camera)
    for row in rows:
        if blocks.drawn_to[row] < serial:
            _carve(blocks, row, depth, open_to, kinds, camera, camera_from_voxels)
    _mark(directory, blocks, serial, depth, points, kinds)
    for row in rows:
        blocks.drawn_to[row] = max(blocks.drawn_to[row], serial)


@inlined
def _towards_nearer(before_m: float, own_m: float, after_m: float, noise_m: float) -> float:
    """Where in its pixel a scan's reading lies: being the nearest, it is at the nearer side."""
    if min(before_m, after_m) <= f32(0):
        return f32(0)
    fall_m, next_fall_m = before_m - own_m, own_m - after_m
    if fall_m * next_fall_m <= f32(0):
        return f32(0)
    slope_m = fall_m if abs(fall_m) < abs(next_fall_m) else next_fall_m
    return f32(_OFF_CENTRE_PX) * slope_m / (abs(slope_m) + f32(0.25) * noise_m)


@inlined
def _read(
    directory: Directory,
    blocks: Blocks,
    depth: Floats2,
    camera: Pinhole,
    pose: Rigid,
    points: Floats3,
    kinds: Bytes2,
) -> None:
    """Place each reading, and compare it with the surfaces along its ray, within its noise."""
    states, marks, (height, width) = blocks.states, blocks.marks, depth.shape
    for v in range(height):
        for u in range(width):
            z = depth[v, u]
            if z <= f32(0) or z >= f32(SURFACE_RANGE_M):
                continue
            noise_m = depth_noise_m(camera, z)
            du = _towards_nearer(
                depth[v, max(u - 1, 0)], z, depth[v, min(u + 1, width - 1)], noise_m
            )
            dv = _towards_nearer(
                depth[max(v - 1, 0), u], z, depth[min(v + 1, height - 1), u], noise_m
            )
            point = move(pose, back_project(camera, f32(u) + du, f32(v) + dv, z))
            points[v, u, 0], points[v, u, 1], points[v, u, 2] = point
            row, index = find(directory, *_voxel(point))
            if row < 0 or states[row, index] >= OCCUPIED:
                continue
            kind = _NEW if states[row, index] == FREE else _ORDINARY
            per_m = scaled(minus(point, (pose.x, pose.y, pose.z)), f32(1) / z)
            step_m = f32(1) / max(abs(per_m[0]), abs(per_m[1]), abs(per_m[2]))
            steps = i32(f32(4) * noise_m / step_m) + 1
            for step in range(-steps, steps + 1):
                row, index = find(
                    directory, *_voxel(plus(point, scaled(per_m, f32(step) * step_m)))
                )
                if row >= 0 and states[row, index] >= OCCUPIED:
                    kind = _ORDINARY
                    if f32(marks[row, index, RANGE]) * f32(_RANGE_STEP_M) < f32(_MUCH_NEARER) * z:
                        kind = _KNOWN_BETTER
                        break
            kinds[v, u] = kind


@inlined
def _voxel(point: Vector) -> tuple[int, int, int]:
    return math.floor(point[0]), math.floor(point[1]), math.floor(point[2])


@inlined
def _open_to(depth: Floats2, camera: Pinhole) -> Floats1:
    """How far each pixel's ray is free. Outlines count a pixel wider: cameras often trim them."""
    height, width = depth.shape
    open_to = np.empty(depth.size, np.float32)
    for v in range(height):
        for u in range(width):
            own_m = z = depth[v, u]
            for i in range(max(v - 1, 0), min(v + 2, height)):
                for j in range(max(u - 1, 0), min(u + 2, width)):
                    other_m = depth[u32(i), u32(j)]
                    z = min(z, other_m) if 0 < f32(_ONE_SURFACE) * other_m < own_m else z
            z = min(z, f32(SURFACE_RANGE_M))
            open_to[v * width + u] = min(z - depth_noise_m(camera, z), f32(FREE_RANGE_M))
    return open_to


@inlined
def _carve(
    blocks: Blocks,
    row: int,
    depth: Floats2,
    open_to: Floats1,
    kinds: Bytes2,
    camera: Pinhole,
    pose: Rigid,
) -> None:
    """Free what the rays pass through. What has newly come hides space that may be its inside."""
    states, marks, half = blocks.states[row], blocks.marks[row], f32(0.5)
    cell = f32(blocks.cells[row, 0]), f32(blocks.cells[row, 1]), f32(blocks.cells[row, 2])
    corner = scaled(cell, f32(SIDE))
    pixels, depths_m = np.empty(VOXELS, np.int32), np.empty(VOXELS, np.float32)
    for index in range(VOXELS):
        i = i32(index)
        centre = f32(i32(i >> 6)) + half, f32(i32(i >> 3 & 7)) + half, f32(i32(i & 7)) + half
        point = move(pose, plus(corner, centre))
        u, v = project(camera, point)
        inside = (u > -half) & (u < camera.width - half) & (point[2] > f32(NEAREST_M))
        inside &= (v > -half) & (v < camera.height - half)
        pixel = i32(i32(v + half) * i32(camera.width) + i32(u + half))
        pixels[index], depths_m[index] = pixel if inside else i32(-1), point[2]
    readings_m, kind_of = depth.ravel(), kinds.ravel()
    is_changed = False
    for index in range(VOXELS):
        before = states[index]
        if before >= OCCUPIED:
            mark = (
                f32(marks[index, 0]) + half,
                f32(marks[index, 1]) + half,
                f32(marks[index, 2]) + half,
            )
            point = move(pose, plus(corner, scaled(mark, f32(1 / STEPS))))
            seen_from_m = f32(marks[index, RANGE]) * f32(_RANGE_STEP_M)
            if not _sees_through(point, seen_from_m, depth, camera):
                continue
            states[index] = UNKNOWN
        if pixels[index] >= 0:
            z, pixel = depths_m[index], u32(pixels[index])
            if z < open_to[pixel]:
                states[index] = FREE
            elif kind_of[pixel] == _NEW and 0 < z - readings_m[pixel] < f32(_DEPTH_OF_NEW_M):
                states[index] = UNKNOWN
        is_changed |= states[index] != before
    blocks.is_changed[row] |= is_changed


@inlined
def _sees_through(point: Vector, seen_from_m: float, depth: Floats2, camera: Pinhole) -> bool:
    """The four rays round the point must pass it by more than their noise.

    A nearer view of a smooth surface needs no margin, since it brings better points of its own.
    Otherwise the foremost errors of all views would stay, and make each distance too short.
    """
    u, v = project(camera, point)
    z = point[2]
    if z < f32(NEAREST_M) or z > max(f32(_TRUSTED_M), seen_from_m + f32(_TRUSTED_BEYOND_M)):
        return False
    if min(u, v) < f32(0) or u >= camera.width - f32(1) or v >= camera.height - f32(1):
        return False
    left, top = u32(u), u32(v)
    a, b = depth[top, left], depth[top, left + u32(1)]
    c, d = depth[top + u32(1), left], depth[top + u32(1), left + u32(1)]
    least_m = min(a, b, c, d)
    if z > seen_from_m or max(a, b, c, d) > f32(_ONE_SURFACE) * least_m:
        return bool(least_m > z + f32(0.005) + f32(1.5) * depth_noise_m(camera, z))
    upper_m, lower_m = a + (u - f32(left)) * (b - a), c + (u - f32(left)) * (d - c)
    return bool(upper_m + (v - f32(top)) * (lower_m - upper_m) > z)


@inlined
def _mark(
    directory: Directory,
    blocks: Blocks,
    serial: int,
    depth: Floats2,
    points: Floats3,
    kinds: Bytes2,
) -> None:
    """A voxel's point is a running mean, weighted by the inverse of each reading's variance."""
    states, marks, drawn_to = blocks.states, blocks.marks, blocks.drawn_to
    for v in range(depth.shape[0]):
        for u in range(depth.shape[1]):
            z = depth[v, u]
            if z <= f32(0) or z >= f32(SURFACE_RANGE_M) or kinds[v, u] == _KNOWN_BETTER:
                continue
            row, index = find(
                directory, *_voxel((points[v, u, 0], points[v, u, 1], points[v, u, 2]))
            )
            if row < 0 or drawn_to[row] >= serial:
                continue
            readings, own_range = max(states[row, index] - FREE, 0), z / f32(_RANGE_STEP_M)
            ratio = own_range / max(f32(marks[row, index, RANGE]), f32(1))
            share = f32(1) / (f32(1) + f32(readings) * (ratio * ratio) * (ratio * ratio))
            for axis in range(4):
                old = f32(marks[row, index, axis])
                new = own_range
                if axis != RANGE:
                    new = f32(math.floor(points[v, u, axis] * f32(STEPS)) & (SIDE * STEPS - 1))
                marks[row, index, axis] = i32(old + share * (new - old) + f32(0.5))
                blocks.is_changed[row] |= f32(marks[row, index, axis]) != old
            states[row, index] = FREE + min(readings + 1, _READINGS)
            blocks.is_changed[row] |= readings == 0
