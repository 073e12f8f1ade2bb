"""Fusion of a view into the surfels (Whelan et al., journal version, section 3; Keller et al.).

It works from the surfels' side: each looks up what was measured where it projects, and claims
those pixels. No index map is rendered. Pixels that stay unclaimed become new surfels.
"""

from typing import Any, NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import (
    Bytes1,
    Bytes2,
    Bytes3,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
)
from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, narrowed, u32
from elasticfusion_ros.core.compute.lanes import CHANNELS, blend, put
from elasticfusion_ros.core.compute.workers import Tickets, Workers, take_ticket
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    Vector,
    as_rigid,
    back_project,
    depth_noise_m,
    dot,
    locate,
    minus,
    move,
    plus,
    rotate,
    scaled,
    surface_thickness_m,
    unit,
)
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    Chunks,
    Summaries,
    colour,
    list_chosen,
    normal,
    position,
    set_colour,
    tidy,
)
from elasticfusion_ros.maps.surfels.density import (
    COARSE,
    DETAILED,
    PLAIN,
    TILE,
    UNSURE,
    detail_of,
    may_be_coarse,
    tiles_of,
    unclaimed_of,
)
from elasticfusion_ros.maps.surfels.prefetch import prefetch
from elasticfusion_ros.maps.surfels.store import SurfelStore

MAX_CONFIDENCE = 100.0
# A surfel that holds so many views as good as the present one is frozen. A mean that went on
# forgetting would follow the tracker's bias, and the whole map would drift.
FROZEN_VIEWS = 30.0
NEARER = 1.4  # a view this much nearer than the one that gave a surfel its radius is better
_FINER = 1.1  # a coarse surfel becomes fine if a view this much nearer shows detail
_OUTDATED_SIGMAS = 6.0
_NORMALS_AGREE = 0.5  # cosine
_TRUSTED_NOISE_PX = 3.0  # at twice this, normals need only point to the same side
_LOOK_AHEAD, _VECTOR = 12, 16  # surfels
_PLAIN_GREY = 160  # stands for no colour
_SURROUNDINGS = np.ones((7, 7), np.uint8)
_BODY_M = 0.3
_CLEAR_M, _NO_READING_M = 0.2, 1e6

_FOUND = ("depth", "nx", "ny", "nz", "red", "green", "blue", "share", "clearance", "detail")
_SCRATCH = np.dtype(
    [
        ("pixel", "i4", CHUNK),
        ("listed", "i4", CHUNK),
        *((name, "f4", CHUNK) for name in ("right", "down", *_FOUND)),
    ]
)


class Observation(NamedTuple):
    """Where and when a view was taken."""

    camera: Pinhole
    camera_from_map: Rigid
    map_from_camera: Rigid
    now_s: float
    active_from_s: float
    stable_confidence: float


def observation_of(
    view: View, map_from_camera: Transform, now_s: float, active_from_s: float, store: SurfelStore
) -> Observation:
    """A view's circumstances as a kernel's argument."""
    poses = as_rigid(inverse(map_from_camera)), as_rigid(map_from_camera)
    rest = narrowed((now_s, active_from_s, store.stable_confidence))
    return Observation(view.pinhole, *poses, *rest)


def fuse(
    store: SurfelStore,
    slots: Ints1,
    view: View,
    at: Observation,
    workers: Workers,
    moving_m: Floats2 | None = None,
) -> None:
    """Update the active surfels in `slots` from the view, and add what they do not cover.

    `moving_m` is the depth, at any size, of what was left out of the view since it moves.
    """
    detail = detail_of(view, _colour_of(view))
    image, claims = update(store, slots, view, at, workers, moving_m, detail)
    unclaimed, chosen = unclaimed_of(claims, detail, view.depth), np.empty((detail.size, 3), "i4")
    count = _choose(unclaimed, detail, image, at.camera, tiles_of(*detail.shape), chosen)
    fresh = store.reserve(count)
    _add(store.chunks, store.summaries, fresh, view.vertices, image, at, chosen[:count])


def update(
    store: SurfelStore,
    slots: Ints1,
    view: View,
    at: Observation,
    workers: Workers,
    moving_m: Floats2 | None = None,
    detail: Bytes2 | None = None,
) -> tuple[Floats3, Bytes3]:
    """The first half of `fuse`. Gives the view with its channels interleaved, and the claims."""
    image = np.empty((*view.depth.shape, CHANNELS), np.float32)
    _interleave(view.depth, view.normals, _colour_of(view), image)
    detail = np.full(view.depth.shape, UNSURE, np.uint8) if detail is None else detail
    measured = image, _clearance_m(view.depth, moving_m), detail.ravel()
    claims = np.zeros((2, *view.depth.shape), np.uint8)
    workers.share(_update, store.chunks, store.summaries, slots, *measured, at, claims)
    return image, claims


def _colour_of(view: View) -> Bytes3:
    if view.colour is None:
        return np.full((*view.depth.shape, 3), _PLAIN_GREY, np.uint8)
    if view.masked is None:
        return view.colour
    return np.where(view.masked[..., None] > 0, np.uint8(_PLAIN_GREY), view.colour)


def _clearance_m(depth_m: Floats2, moving_m: Floats2 | None) -> Floats1:
    """For each pixel, the least depth that was measured round it; 0 if none was.

    Where something moves it is the depth of that body's back, made negative.
    """
    min_m = cv2.erode(np.where(depth_m > 0, depth_m, np.float32(_NO_READING_M)), _SURROUNDINGS)
    clear_m = cv2.threshold(min_m, _NO_READING_M / 2, 0, cv2.THRESH_TOZERO_INV)[1]
    if moving_m is not None:
        near_m = cv2.dilate(moving_m, np.ones((3, 3), np.uint8))
        body_m = cv2.resize(near_m, depth_m.shape[::-1], interpolation=cv2.INTER_NEAREST)
        np.copyto(clear_m, -body_m - _BODY_M, where=(body_m > 0) & (depth_m == 0))
    return np.asarray(clear_m.ravel())


@inlined
def sample_confidence(camera: Pinhole, point: Vector) -> float:
    """exp(-gamma^2 / 2 sigma^2), with sigma 0.6 and gamma 1 in the image's corners."""
    u, v = camera.fx * point[0] / point[2], camera.fy * point[1] / point[2]
    diagonal_px2 = camera.width * camera.width + camera.height * camera.height
    power = (u * u + v * v) * f32(4 / 0.72) / diagonal_px2
    # A series, since calls of exp do not vectorise.
    return f32(1) / (f32(1) + power * (f32(1) + power * (f32(0.5) + power * f32(0.2))))


@inlined
def _sample_weight(camera: Pinhole, confidence: float, z: float) -> float:
    return confidence * f32(1e-4) / (depth_noise_m(camera, z) * depth_noise_m(camera, z))


@inlined
def sample_radius_m(camera: Pinhole, z: float, normal_z: float) -> float:
    """Equation 1, limited to twice the radius of a frontal view."""
    return z * f32(2**0.5) / (camera.fx * max(abs(normal_z), f32(0.5)))


@inlined
def _is_plain(rgb: Vector) -> bool:
    gap = minus(rgb, (f32(_PLAIN_GREY), f32(_PLAIN_GREY), f32(_PLAIN_GREY)))
    return dot(gap, gap) < f32(1e-4)


@inlined
def _towards(old: Vector, new: Vector, share: float) -> Vector:
    return plus(old, scaled(minus(new, old), share))


@kernel
def _interleave(depth: Floats2, normals: Floats3, rgb: Bytes3, out: Floats3) -> None:
    """Pixels with no surface are all zeros, so a blend divided by its last channel skips them."""
    for v in range(depth.shape[0]):
        z, nx, ny, nz = depth[v], normals[0, v], normals[1, v], normals[2, v]
        colours, row = rgb[v].ravel(), out[v]
        for u in range(len(z)):
            valid, first = f32(1) if z[u] > f32(0) else f32(0), np.uint64(3 * u)
            red, green = f32(colours[first]), f32(colours[first + np.uint64(1)])
            blue = f32(colours[first + np.uint64(2)])
            put(
                row, u, (z[u], nx[u], ny[u], nz[u], valid * red, valid * green, valid * blue, valid)
            )


@inlined
def _find_pixels(chunk: Any, at: Observation, s: Any) -> None:
    """-1 for the surfels that are not active, or not on the image."""
    for i in range(CHUNK):
        pixel, s.right[i], s.down[i] = locate(
            at.camera, move(at.camera_from_map, position(chunk, i))
        )
        active = (chunk.confidence[i] > f32(0)) & (chunk.seen_s[i] >= at.active_from_s)
        s.pixel[i], s.share[i], s.clearance[i] = pixel if active else i32(-1), f32(0), f32(0)


@borrowing
def _look_up(image: Floats3, clearance_m: Floats1, detail: Bytes1, s: Any, count: int) -> None:
    """Fills the scratch rows of the listed surfels."""
    for index in range(count):
        ahead = s.pixel[u32(s.listed[u32(min(index + _LOOK_AHEAD, count - 1))])]
        prefetch(image, 4 * CHANNELS * ahead)
        prefetch(image, 4 * CHANNELS * (ahead + image.shape[1]))
        i = u32(s.listed[u32(index)])
        found = blend(image, s.pixel[i], s.right[i], s.down[i])
        s.depth[i], s.nx[i], s.ny[i], s.nz[i] = found[:4]
        s.red[i], s.green[i], s.blue[i], s.share[i] = found[4:]
        s.clearance[i], s.detail[i] = clearance_m[u32(s.pixel[i])], detail[u32(s.pixel[i])]


@inlined
def _average_in(chunk: Any, at: Observation, s: Any, first: int, end: int) -> None:
    """Equations 2 to 5, and free-space removal. Only matched surfels keep their `pixel`."""
    for place in range(first, end):
        i: Any = np.uint64(place)
        x, y, z = move(at.camera_from_map, position(chunk, i))
        point = x, y, max(z, f32(NEAREST_M))
        per_share = f32(1) / max(s.share[i], f32(0.01))
        depth, facing = s.depth[i] * per_share, unit((s.nx[i], s.ny[i], s.nz[i]))
        gap_m = depth - point[2]
        old_normal, new_normal = normal(chunk, i), rotate(at.map_from_camera, facing)
        along_normal_m = dot(facing, point) * gap_m / point[2]

        thickness_m = surface_thickness_m(at.camera, point[2])
        close = (abs(along_normal_m) < thickness_m) & (abs(gap_m) < f32(3) * thickness_m)
        agreement = dot(old_normal, new_normal)
        # Where noise is many pixels deep, normals scatter, and each stray one would add a layer.
        noise_px = depth_noise_m(at.camera, point[2]) * at.camera.fx / point[2]
        trust = min(max(f32(2) - noise_px * f32(1 / _TRUSTED_NOISE_PX), f32(0)), f32(1))
        matched = close & (s.share[i] > f32(0.2)) & (agreement > f32(_NORMALS_AGREE) * trust)
        seen_through = (not close) & (s.share[i] > f32(0.999)) & (gap_m > f32(1.5) * thickness_m)

        confidence = sample_confidence(at.camera, point) if matched else f32(0)
        old, new = chunk.weight[i], _sample_weight(at.camera, confidence, point[2])
        new = new if old < f32(FROZEN_VIEWS) * new else f32(0)
        share = new / (old + new + f32(1e-20))
        # Nothing sees through a far view's error behind a wall, so a much nearer view retires it.
        nearer = chunk.radius_m[i] / sample_radius_m(at.camera, point[2], facing[2])
        noise_m = depth_noise_m(at.camera, point[2] * nearer)
        outdated = (nearer > f32(NEARER)) & (abs(along_normal_m) < f32(_OUTDATED_SIGMAS) * noise_m)
        seen_through |= outdated & (not close) & (s.share[i] > f32(0.999)) & (agreement > f32(0))
        # Someone who stood still at first is in the map, and nothing sees through them.
        seen_through |= point[2] < -s.clearance[i]
        # Along the normal only: sliding on the surface would drag the colour with it.
        moved = plus(position(chunk, i), scaled(old_normal, share * along_normal_m))
        chunk.x[i], chunk.y[i], chunk.z[i] = moved
        chunk.nx[i], chunk.ny[i], chunk.nz[i] = unit(_towards(old_normal, new_normal, share))
        # Where nothing was found the rows are stale, and scaling them again would overflow.
        rgb = s.red[i], s.green[i], s.blue[i]
        s.red[i], s.green[i], s.blue[i] = scaled(rgb, per_share if matched else f32(0))
        chunk.weight[i] = old + new
        chunk.seen_s[i] = at.now_s if matched else chunk.seen_s[i]
        raised = min(chunk.confidence[i] + confidence, f32(MAX_CONFIDENCE))
        # Depth drops out along outlines, and what passed before one would stay there for ever.
        raised -= f32(0.5) if s.clearance[i] > point[2] + f32(_CLEAR_M) + thickness_m else f32(0)
        chunk.confidence[i] = max(f32(0.6) * raised - f32(1) if seen_through else raised, f32(0))
        s.pixel[i], s.share[i] = s.pixel[i] if matched else i32(-1), share
        # Only a nearer view may grade it anew: from afar, every edge seems to reach it.
        is_fine = (s.detail[i] == f32(DETAILED)) & (nearer > f32(_FINER))
        is_coarse = (s.detail[i] == f32(PLAIN)) & (nearer > f32(NEARER))
        is_coarse &= may_be_coarse(at.camera, point, facing)
        spacing = f32(1) if is_fine else f32(COARSE) if is_coarse else f32(0)
        s.detail[i] = spacing  # the new one, if any
    # A loop of its own: with fields of two widths, the compiler cannot rule out overlap.
    for place in range(first, end):
        i = np.uint64(place)
        rgb = s.red[i], s.green[i], s.blue[i]
        # What was first seen in the dark takes its first real colour whole.
        share = f32(1) if _is_plain(colour(chunk, i)) & (s.pixel[i] >= 0) else s.share[i]
        set_colour(chunk, i, _towards(colour(chunk, i), rgb, f32(0) if _is_plain(rgb) else share))


@borrowing
def _claim(chunk: Any, s: Any, count: int, width: int, near: Bytes1, wide: Bytes1) -> None:
    """The marks of `unclaimed_of`. Threads only ever write ones, so their order does not matter."""
    for index in range(count):
        i = u32(s.listed[u32(index)])
        if s.pixel[i] < 0:
            continue
        if s.detail[i] > f32(0):
            chunk.spacing[i] = i32(s.detail[i])
        near[u32(s.pixel[i])] = 1
        if chunk.spacing[i] > 1:
            right, down = i32(s.right[i] > f32(0.5)), i32(s.down[i] > f32(0.5))
            wide[u32(s.pixel[i] + right + width * down)] = 1


@kernel
def _update(
    tickets: Tickets,
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    image: Floats3,
    clearance_m: Floats1,
    detail: Bytes1,
    at: Observation,
    claims: Bytes3,
) -> None:
    scratch, width = np.zeros(1, _SCRATCH), image.shape[1]
    near, wide = claims[0].ravel(), claims[1].ravel()
    while True:
        ticket = take_ticket(tickets)
        if ticket >= len(slots):
            break
        chunk, s = chunks[slots[ticket]], scratch[0]
        _find_pixels(chunk, at, s)
        count = list_chosen(s.pixel, s.listed, chunks, slots[min(ticket + 1, len(slots) - 1)])
        if count == 0:
            continue
        _look_up(image, clearance_m, detail, s, count)
        # Whole vectors, so that the loops need no scalar tail.
        _average_in(chunk, at, s, s.listed[0] & -_VECTOR, (s.listed[count - 1] | _VECTOR - 1) + 1)
        _claim(chunk, s, count, width, near, wide)
        tidy(chunk, summaries[slots[ticket]], at.stable_confidence)


@inlined
def _create(chunk: Any, i: int, point: Vector, measured: Any, at: Observation) -> None:
    facing = measured[1], measured[2], measured[3]
    chunk.x[i], chunk.y[i], chunk.z[i] = move(at.map_from_camera, point)
    chunk.nx[i], chunk.ny[i], chunk.nz[i] = rotate(at.map_from_camera, facing)
    set_colour(chunk, i, (measured[4], measured[5], measured[6]))
    chunk.radius_m[i] = sample_radius_m(at.camera, point[2], facing[2])
    chunk.confidence[i] = sample_confidence(at.camera, point)
    chunk.weight[i] = _sample_weight(at.camera, chunk.confidence[i], point[2])
    chunk.born_s[i] = chunk.seen_s[i] = at.now_s


@kernel
def _choose(
    unclaimed: Bytes2,
    detail: Bytes2,
    image: Floats3,
    camera: Pinhole,
    corners: Ints2,
    chosen: Ints2,
) -> int:
    """Lists the row, column and spacing of each new surfel. A coarse one claims its neighbours."""
    height, count = len(detail), 0
    words = unclaimed.view(np.uint64)
    for tile in range(len(corners)):
        top, left = corners[tile, 0], corners[tile, 1]
        for v in range(top, min(top + TILE, height)):
            if words[u32(v), u32(left // 8)] | words[u32(v), u32(left // 8 + 1)] == 0:
                continue
            for u in range(left, left + TILE):
                if not unclaimed[u32(v), u32(u)]:
                    continue
                point = back_project(camera, f32(u), f32(v), image[v, u, 0])
                facing = image[v, u, 1], image[v, u, 2], image[v, u, 3]
                is_coarse = (detail[v, u] == PLAIN) & may_be_coarse(camera, point, facing)
                chosen[count, 0], chosen[count, 1] = v, u
                chosen[count, 2] = COARSE if is_coarse else 1
                count += 1
                if is_coarse:  # no pixel at the image's rim is plain
                    for row in range(v - COARSE + 1, v + COARSE):
                        for column in range(u - COARSE + 1, u + COARSE):
                            unclaimed[row, column] &= detail[row, column] == DETAILED
    return count


@kernel
def _add(
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    vertices: Floats3,
    image: Floats3,
    at: Observation,
    chosen: Ints2,
) -> None:
    place = int(summaries[slots[0]].count) if len(slots) else 0
    for index in range(len(chosen)):
        v, u = u32(chosen[index, 0]), u32(chosen[index, 1])
        chunk, i = chunks[slots[place // CHUNK]], place % CHUNK
        _create(
            chunk, i, (vertices[0, v, u], vertices[1, v, u], vertices[2, v, u]), image[v, u], at
        )
        chunk.spacing[i] = chosen[index, 2]
        place += 1
    for slot in slots:
        tidy(chunks[slot], summaries[slot], at.stable_confidence)
