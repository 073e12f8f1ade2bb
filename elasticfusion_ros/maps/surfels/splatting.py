"""Prediction of a view by splatting surfels (Whelan et al., journal version, section 3).

A splat is a tent as wide as the surfel. Each pixel takes the weighted mean of the splats on its
front surface: letting the nearest win would add half a pixel of noise to every prediction.
"""

from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats1, Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, narrowed, u32
from elasticfusion_ros.core.compute.lanes import add_scaled, put
from elasticfusion_ros.core.compute.workers import Tickets, Workers, take_ticket
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    as_rigid,
    dot,
    move,
    project,
    rotate,
    surface_thickness_m,
    unit,
)
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    Chunks,
    Summaries,
    colour,
    in_rows,
    list_chosen,
    normal,
    position,
)
from elasticfusion_ros.maps.surfels.prefetch import prefetch
from elasticfusion_ros.maps.surfels.store import SurfelStore

WIDEST_REACH_PX = 4
_WEIGHT, _X, _Y, _Z, _NX, _NY, _NZ, _RED, _GREEN, _BLUE = range(10)
SUMS = 12  # padded to whole vectors
_NOTHING = (np.float32(0),) * SUMS
_LOOK_AHEAD, _CACHE_LINE = 6, 64  # surfels; bytes
_FIELDS = ("x", "y", "z", "nx", "ny", "nz", "u", "v", "weight", "thickness_m")
_SCRATCH = np.dtype(
    [("side", "i4", CHUNK), ("listed", "i4", CHUNK), *((name, "f4", CHUNK) for name in _FIELDS)]
)


class Selection(NamedTuple):
    """Which surfels are drawn."""

    min_confidence: float
    seen_from_s: float
    seen_before_s: float


class Canvas(NamedTuple):
    """The images that splats are drawn over."""

    vertices: Floats3
    normals: Floats3
    colour: Bytes3
    born_s: Floats2  # of the youngest surfel at each pixel


def splat(
    store: SurfelStore,
    slots: Ints1,
    selection: Selection,
    camera_from_map: Transform,
    background: View,
    background_born_s: float,
    workers: Workers,
    sums: Floats2,
) -> TimedView:
    """Draw surfels over a copy of `background`, with its camera.

    `sums` has `SUMS` zeros for each pixel at least, and is left so.
    """
    size = background.depth.shape
    canvas = Canvas(
        np.empty((3, *size), np.float32),
        np.empty((3, *size), np.float32),
        np.zeros((*size, 3), np.uint8) if background.colour is None else background.colour.copy(),
        np.full(size, background_born_s, np.float32),
    )
    view = background.pinhole, as_rigid(camera_from_map)
    selection = Selection(*narrowed(selection))
    arrays = store.chunks, store.summaries, slots
    behind = np.ascontiguousarray(background.vertices), np.ascontiguousarray(background.normals)
    workers.share(_draw_bands, *arrays, selection, *view, canvas, *behind, sums, workers.threads)
    rgb = None if background.colour is None else canvas.colour
    drawn = View(background.camera, canvas.vertices, canvas.normals, rgb, None, background.noise)
    return TimedView(drawn, canvas.born_s)


@inlined
def _project_chunk(
    chunk: Any, selection: Selection, camera: Pinhole, pose: Rigid, top: int, bottom: int, s: Any
) -> None:
    """A surfel that is not drawn in these rows gets a side of -1."""
    for i in range(CHUNK):
        point, facing = move(pose, position(chunk, i)), rotate(pose, normal(chunk, i))
        u, v = project(camera, point)
        z = max(point[2], f32(NEAREST_M))
        # Surfels stand 0.7 radii apart, or half that on a slope, and tents must only meet.
        radius_px = chunk.radius_m[i] * camera.fx / z
        side = f32(2) * np.floor(max(f32(0.4) * radius_px + f32(0.6), f32(1)))
        # Coarse ones have no such margin, so their tents follow their distance closely.
        apart_px = f32(0.7) * f32(chunk.spacing[i]) * radius_px * max(abs(facing[2]), f32(0.5))
        side = max(side, np.floor(apart_px + f32(1.3)) if chunk.spacing[i] > 1 else side)
        side = min(side, f32(2 * WIDEST_REACH_PX))
        half = f32(0.5) * side
        drawn = (point[2] > f32(NEAREST_M)) & (dot(facing, point) < f32(0))
        drawn &= (u >= f32(0)) & (u < camera.width - f32(1))
        drawn &= (v >= f32(0)) & (v < camera.height - f32(1))
        drawn &= (v > f32(top - 1) - half) & (v < f32(bottom) + half)
        drawn &= chunk.confidence[i] >= selection.min_confidence
        drawn &= chunk.seen_s[i] >= selection.seen_from_s
        drawn &= chunk.seen_s[i] < selection.seen_before_s
        s.x[i], s.y[i], s.z[i] = point
        s.nx[i], s.ny[i], s.nz[i] = facing
        s.u[i], s.v[i], s.side[i] = u, v, i32(side) if drawn else i32(-1)
        s.weight[i] = chunk.weight[i] / (half * half * half * half)
        s.thickness_m[i] = f32(0.01) + surface_thickness_m(camera, z)


@borrowing
def _deposit(
    sums: Floats2, births: Floats1, pixel: int, weight: float, values: Any, limits: Any
) -> None:
    """Join the pixel's surface, replace it by a nearer one, or stay hidden behind it."""
    at, (near_m, far_m, born_s) = np.uint64(pixel), limits
    total, depths = sums[at, _WEIGHT], sums[at, _Z]
    if far_m * total < depths:
        put(sums, pixel, _NOTHING)
    is_seen = near_m * total <= depths
    # At a tent's rim, rounding may make the weight negative.
    add_scaled(sums, pixel, max(weight, f32(1e-12)) if is_seen else f32(0), values)
    if is_seen:
        births[at] = born_s


@borrowing
def _draw_tent(
    sums: Floats2, births: Floats1, span: Any, at: Any, values: Any, limits: Any
) -> None:
    """`span` has the first and the end of its columns, from its corner, and its height."""
    corner, width, right_px, down_px, half, peak = at
    for row in range(span[2]):
        # Each row runs the same instructions in any band, so that it rounds alike.
        if not 0 <= corner + span[0] + row * width < len(sums):
            continue
        weight = peak * (half - abs(down_px + f32(row)))
        for column in range(span[0], span[1]):
            tent = weight * (half - abs(right_px + f32(column)))
            _deposit(sums, births, corner + row * width + column, tent, values, limits)


@borrowing
def _draw_chunk(
    chunk: Any,
    s: Any,
    count: int,
    top: int,
    width: int,
    sums: Floats2,
    births: Floats1,
) -> None:
    for index in range(count):
        i = u32(s.listed[u32(min(index + _LOOK_AHEAD, count - 1))])
        ahead = 4 * SUMS * ((i32(s.v[i]) - top) * width + i32(s.u[i]))
        for row in range(2):
            prefetch(sums, ahead + 4 * SUMS * width * row)
            prefetch(sums, ahead + 4 * SUMS * width * row + _CACHE_LINE)
        i = u32(s.listed[u32(index)])
        u, v, side = s.u[i], s.v[i], s.side[i]
        limits = s.z[i] - s.thickness_m[i], s.z[i] + s.thickness_m[i], chunk.born_s[i]
        surface = (f32(1), s.x[i], s.y[i], s.z[i], s.nx[i], s.ny[i], s.nz[i])
        values = surface + colour(chunk, i) + (f32(0), f32(0))
        half = f32(0.5) * f32(side)
        left, first = i32(u + half) + 1 - side, i32(v + half) + 1 - side
        is_inside = (left >= 0) & (left + side <= width)
        at = (first - top) * width + left, width, f32(left) - u, f32(first) - v, half, s.weight[i]
        # Nearly all have one of these two sizes, whose loops the compiler unrolls.
        if is_inside & (side == 2):
            _draw_tent(sums, births, (0, 2, 2), at, values, limits)
        elif is_inside & (side == 3):
            _draw_tent(sums, births, (0, 3, 3), at, values, limits)
        else:
            span = max(-left, 0), min(width - left, side), np.intp(side)
            _draw_tent(sums, births, span, at, values, limits)


@borrowing
def _resolve(
    sums: Floats2,
    top: int,
    bottom: int,
    canvas: Canvas,
    back_vertices: Floats3,
    back_normals: Floats3,
) -> None:
    vertices, normals, rgb, born_s = canvas
    width = born_s.shape[1]
    for v in range(top, bottom):
        row = np.uint64(v)
        for column in range(width):
            pixel, u = np.uint64((v - top) * width + column), np.uint64(column)
            if sums[pixel, _WEIGHT] > f32(0):
                mean = f32(1) / sums[pixel, _WEIGHT]
                facing = unit(
                    (mean * sums[pixel, _NX], mean * sums[pixel, _NY], mean * sums[pixel, _NZ])
                )
                normals[0, row, u], normals[1, row, u], normals[2, row, u] = facing
                for axis in range(3):
                    vertices[axis, row, u] = mean * sums[pixel, _X + axis]
                    rgb[row, u, axis] = i32(mean * sums[pixel, _RED + axis] + f32(0.5))
            else:
                for axis in range(3):
                    vertices[axis, row, u] = back_vertices[axis, row, u]
                    normals[axis, row, u] = back_normals[axis, row, u]
            put(sums, np.intp(pixel), _NOTHING)


@kernel
def _draw_bands(
    tickets: Tickets,
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    selection: Selection,
    camera: Pinhole,
    camera_from_map: Rigid,
    canvas: Canvas,
    back_vertices: Floats3,
    back_normals: Floats3,
    all_sums: Floats2,
    bands: int,
) -> None:
    """A chunk that spans two bands is projected twice. No pixel's sum depends on their number."""
    height, width = canvas.born_s.shape
    scratch = np.zeros(1, _SCRATCH)
    while True:
        band = take_ticket(tickets)
        if band >= bands:
            break
        top, bottom = band * height // bands, (band + 1) * height // bands
        sums = all_sums[top * width : bottom * width]
        births = canvas.born_s[top:bottom].ravel()
        first, last = f32(top - WIDEST_REACH_PX - 1), f32(bottom + WIDEST_REACH_PX + 1)
        chosen = [
            slot for slot in slots if in_rows(summaries[slot], camera, camera_from_map, first, last)
        ]
        for index, slot in enumerate(chosen):
            chunk, s = chunks[slot], scratch[0]
            _project_chunk(chunk, selection, camera, camera_from_map, top, bottom, s)
            count = list_chosen(s.side, s.listed, chunks, chosen[min(index + 1, len(chosen) - 1)])
            _draw_chunk(chunk, s, count, top, width, sums, births)
        _resolve(sums, top, bottom, canvas, back_vertices, back_normals)
