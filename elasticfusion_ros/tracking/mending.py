"""Resamples a frame's images to those of one pinhole at one instant: the depth's middle row's."""

from typing import Any, cast

import cv2
import numpy as np

from elasticfusion_ros.core.calibration import IDEAL, Optics
from elasticfusion_ros.core.compute.arrays import Bytes2, Bytes3, Doubles3, Floats1, Floats2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, narrowed
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.colour import Picture, corner_of, sample_row, shrink_colour
from elasticfusion_ros.core.geometry.projection import (
    DepthNoise,
    Pinhole,
    Rigid,
    as_pinhole,
    back_project,
    move,
    rigid,
)
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.photo import Photo

TYPICAL_DEPTH_M = 2.0  # stands in for a depth that is not known
_SAME_SURFACE = 0.0075  # as a share of the depth
_FADE_PX = 15
_MIN_KEPT = 0.5  # of the inverse of a reading, by its bias


def mended_depth(
    camera: Camera, depth_m: Floats2, readout: Array, optics: Optics, bias_per_m: Array | None
) -> Floats2:
    """`readout` is the camera's motion from the top row to the bottom, as a twist."""
    if bias_per_m is not None and bias_per_m.any():
        rows, columns = map(_between_nodes, bias_per_m.shape, depth_m.shape)
        bias: Any = rows @ bias_per_m.astype(np.float32) @ columns.T
        depth_m = depth_m / np.maximum(1 + bias * depth_m, np.float32(_MIN_KEPT))
    if (optics == IDEAL and not readout.any()) or min(depth_m.shape) < 2:
        return depth_m
    mended_m = np.empty(depth_m.shape, np.float32)
    _resample_depth(*_rays(camera, depth_m, readout, np.eye(4), optics), mended_m)
    return mended_m


def mended_colour(
    camera: Camera,
    depth_m: Floats2,
    colour: Bytes3,
    readout: Array,
    optics: Optics,
    depth_from_colour: Transform | None,
) -> tuple[Bytes3, Bytes2 | None]:
    """The colour at each pixel of mended depth; and, through a lens, the pixels that have none.

    `depth_from_colour` is how the camera moved between the middle rows of its two images.
    """
    is_in_place = optics == IDEAL and depth_from_colour is None and not readout.any()
    if is_in_place or min(depth_m.shape) < 2:
        return colour, None
    moved = np.eye(4) if depth_from_colour is None else depth_from_colour
    mended, unseen = np.empty(colour.shape, np.uint8), np.empty(depth_m.shape, np.uint8)
    unseen = unseen[:0] if optics == IDEAL else unseen
    rays = _rays(camera, depth_m, readout, moved, optics)
    _resample_colour(*rays, np.ascontiguousarray(colour), mended, unseen)
    return mended, unseen if len(unseen) else None


def faded(colour: Bytes3, unseen: Bytes2) -> tuple[Bytes3, Bytes2]:
    """Blurs colour towards its end, where an edge would move with the camera; and widens that."""
    seen = (unseen == 0).astype(np.float32)
    share = (2 * cv2.blur(seen, (_FADE_PX,) * 2, borderType=cv2.BORDER_REPLICATE) - 1).clip(0)
    blend = cv2.blendLinear(colour, cv2.blur(colour, (4 * _FADE_PX,) * 2), share, 1 - share)
    return cast(Bytes3, blend), (share < 0.5).astype(np.uint8) * np.uint8(255)


def view_of(photo: Photo, noise: DepthNoise) -> View:
    """A photo, mended, at working resolution. Pixels that have no colour are masked."""
    depth_m = _depth_of(photo)
    if photo.colour is None:
        return View.from_depth(photo.taken.depth_camera, depth_m, None, noise)
    small = shrink_colour(photo.colour, photo.taken.factor)
    colour, unseen = _colour_of(photo, photo.taken.depth_camera, depth_m, small)
    view = View.from_depth(photo.taken.depth_camera, depth_m, colour, noise)
    return View(view.camera, view.vertices, view.normals, colour, unseen, noise)


def picture_of(photo: Photo) -> Bytes3 | None:
    """A photo's colour, mended, at full size."""
    if photo.colour is None:
        return None
    camera, depth_m = photo.taken.camera, _depth_of(photo)
    # Holes take the depth round them, or their parallax would tear the picture.
    known = (depth_m > 0).astype(np.float32)
    blurred = (cv2.GaussianBlur(each, (0, 0), 4) for each in (depth_m, known))
    around_m = (next(blurred) + 1e-3 * TYPICAL_DEPTH_M) / (next(blurred) + 1e-3)
    filled_m = cv2.resize(np.where(depth_m > 0, depth_m, around_m), (camera.width, camera.height))
    return _colour_of(photo, camera, np.asarray(filled_m, np.float32), photo.colour)[0]


def _depth_of(photo: Photo) -> Floats2:
    taken, known = photo.taken, photo.taken.calibration
    readout = known.depth_readout_s * taken.velocity
    return mended_depth(taken.depth_camera, photo.depth_m, readout, known.depth, known.bias_per_m)


def _colour_of(
    photo: Photo, camera: Camera, depth_m: Floats2, colour: Bytes3
) -> tuple[Bytes3, Bytes2 | None]:
    taken, known = photo.taken, photo.taken.calibration
    lag = (taken.colour_lag_s + known.colour_lag_s) * taken.velocity
    readout, moved = known.colour_readout_s * taken.velocity, from_twist(lag) if lag.any() else None
    return mended_colour(camera, depth_m, colour, readout, known.colour, moved)


def _between_nodes(nodes: int, pixels: int) -> Floats2:
    """(pixels, nodes): the weights of linear interpolation."""
    places = np.linspace(0, nodes - 1, pixels, dtype=np.float32)
    return cast(Floats2, (1 - np.abs(places[:, None] - np.arange(nodes, dtype="f4"))).clip(0))


def _rays(
    camera: Camera, depth_m: Floats2, readout: Array, wanted_from_middle: Transform, optics: Optics
) -> tuple[Pinhole, Optics, Doubles3, Floats2]:
    """The arguments of `_trace_row`. The lens has a pose for the top row and for the bottom."""
    ends = np.array([wanted_from_middle @ from_twist(end * readout) for end in (-0.5, 0.5)])
    ends[:, :3, 3] += ends[:, :3, :3] @ (optics.x_m, optics.y_m, optics.z_m)
    ends[:] = inverse(ends[0]), inverse(ends[1])
    lens, depth_m = Optics(*narrowed(optics)), np.ascontiguousarray(depth_m, np.float32)
    return as_pinhole(camera), lens, ends, depth_m


@inlined
def shown_at(camera: Pinhole, lens: Optics, x: float, y: float) -> tuple[float, float]:
    """The pixel of the ray that leaves the lens with these tangents."""
    square = x * x + y * y
    stretch = lens.zoom * (f32(1) + square * (lens.k1 + square * lens.k2))
    column = camera.cx + camera.fx * (stretch * x + lens.right)
    return column, camera.cy + camera.fy * (stretch * y + lens.down)


@inlined
def _recorded_at(
    camera: Pinhole, lens: Optics, lens_from_wanted: Rigid, u: float, v: float, z: float
) -> tuple[float, float, float]:
    """The recorded pixel of a wanted one, and the depth there."""
    x, y, depth = move(lens_from_wanted, back_project(camera, u, v, z))
    per_z = f32(1) / max(depth, f32(0.1) * z)
    column, row = shown_at(camera, lens, x * per_z, y * per_z)
    return column, row, depth


@inlined
def _trace_row(
    camera: Pinhole, lens: Optics, ends: Doubles3, row_m: Floats1, v: int, blend: Any, out: Floats2
) -> float:
    """For each pixel: where it was recorded, and the factor of the depth there; and its offset.

    Each row has its own pose, between those of the top and the bottom.
    """
    recorded, typical_m = f32(v), f32(TYPICAL_DEPTH_M)
    for _ in range(2):  # a row's time is that of the row in which it was recorded
        share = recorded / (camera.height - 1)
        for i in range(12):
            top, bottom = ends[0, i // 4, i % 4], ends[1, i // 4, i % 4]
            blend[i // 4, i % 4] = top + share * (bottom - top)
        pose = rigid(blend)
        recorded = _recorded_at(camera, lens, pose, camera.cx, f32(v), typical_m)[1]
    us, vs, scales = out[0], out[1], out[2]
    for u in range(len(row_m)):
        z = row_m[u] if row_m[u] > f32(0) else typical_m
        us[u], vs[u], depth = _recorded_at(camera, lens, pose, f32(i32(u)), f32(v), z)
        scales[u] = z / max(depth - pose.z, f32(0.1) * z)
    return pose.z


@kernel
def _resample_depth(
    camera: Pinhole, lens: Optics, ends: Doubles3, depth_m: Floats2, out: Floats2
) -> None:
    """A blend of four readings counts only within one surface; elsewhere, the nearest does."""
    height, width = depth_m.shape
    blend, rows = np.empty((3, 4)), np.empty((7, width), np.float32)
    us, vs, scales, firsts = rows[0], rows[1], rows[2], np.empty(width, np.uint32)
    north_west, north_east, south_west, south_east = rows[3], rows[4], rows[5], rows[6]
    north, south, half = depth_m.ravel(), depth_m[1:].ravel(), f32(0.5)
    for v in range(height):
        ahead_m, row = _trace_row(camera, lens, ends, depth_m[v], v, blend, rows), out[v]
        for u in range(width):
            left, top = corner_of(us[u], i32(width)), corner_of(vs[u], i32(height))
            firsts[u], us[u], vs[u] = top * width + left, us[u] - f32(left), vs[u] - f32(top)
        for u in range(width):
            west, east = firsts[u], firsts[u] + np.uint32(1)
            north_west[u], north_east[u] = north[west], north[east]
            south_west[u], south_east[u] = south[west], south[east]
        for u in range(width):
            a, b, c, d = north_west[u], north_east[u], south_west[u], south_east[u]
            right, down = us[u], vs[u]
            upper, lower = a + right * (b - a), c + right * (d - c)
            between = upper + down * (lower - upper)
            z = (a if right < half else b) if down < half else (c if right < half else d)
            z = between if abs(between - z) < f32(_SAME_SURFACE) * z else z
            is_seen = (z > f32(0)) & (max(abs(right - half), abs(down - half)) < f32(1))
            row[u] = max(z - ahead_m, f32(0)) * scales[u] if is_seen else f32(0)


@kernel
def _resample_colour(
    camera: Pinhole,
    lens: Optics,
    ends: Doubles3,
    depth_m: Floats2,
    colour: Picture,
    out: Bytes3,
    unseen: Bytes2,
) -> None:
    width = depth_m.shape[1]
    blend, rows = np.empty((3, 4)), np.empty((3, width), np.float32)
    us, vs, scratch = rows[0], rows[1], np.empty((7, width), np.uint32)
    for v in range(len(depth_m)):
        _trace_row(camera, lens, ends, depth_m[v], v, blend, rows)
        sample_row(colour, us, vs, scratch, out[v].ravel())
        for u in range(width if len(unseen) else 0):
            is_seen = (min(us[u], vs[u]) > f32(-1)) & (us[u] < camera.width)
            unseen[v, u] = 0 if is_seen & (vs[u] < camera.height) else 255
