"""Resamples a frame's images to those of one pinhole at one instant: the depth's middle row's."""

from typing import Any, cast

import cv2
import numpy as np

from elasticfusion_ros.core.calibration import IDEAL, Optics
from elasticfusion_ros.core.compute.arrays import Bytes2, Bytes3, Doubles3, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, narrowed
from elasticfusion_ros.core.geometry.camera import Camera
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
from elasticfusion_ros.core.geometry.view import View, shrink_colour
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
    if optics == IDEAL and not readout.any():
        return depth_m
    u, v, scale, ahead_m = _sources(camera, depth_m, readout, np.eye(4), optics)
    nearest, mended_m = cv2.remap(depth_m, u, v, cv2.INTER_NEAREST), np.empty(u.shape, np.float32)
    blended: Any = cv2.remap(depth_m, u, v, cv2.INTER_LINEAR)
    _move_depths(cast(Floats2, nearest), blended, scale, ahead_m, mended_m)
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
    if optics == IDEAL and depth_from_colour is None and not readout.any():
        return colour, None
    moved = np.eye(4) if depth_from_colour is None else depth_from_colour
    u, v, _, _ = _sources(camera, depth_m, readout, moved, optics)
    padded = cv2.cvtColor(colour, cv2.COLOR_RGB2RGBA)  # OpenCV resamples it twice as fast
    padded = cv2.remap(padded, u, v, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    colour = cast(Bytes3, cv2.cvtColor(padded, cv2.COLOR_RGBA2RGB))
    if optics == IDEAL:
        return colour, None
    seen = (u > -1) & (u < camera.width) & (v > -1) & (v < camera.height)
    return colour, (~seen).astype(np.uint8) * np.uint8(255)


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


def _sources(
    camera: Camera, depth_m: Floats2, readout: Array, wanted_from_middle: Transform, optics: Optics
) -> Any:
    """For each pixel: where it was recorded, and the factor and the offset of the depth there."""
    middle_from_lens = from_twist(np.array([optics.x_m, optics.y_m, optics.z_m, 0, 0, 0]))
    ends = [
        inverse(wanted_from_middle @ from_twist(end * readout) @ middle_from_lens)
        for end in (-0.5, 0.5)
    ]
    sources = np.empty((4, camera.height, camera.width), np.float32)
    lens, depth_m = Optics(*narrowed(optics)), np.ascontiguousarray(depth_m, np.float32)
    _trace(as_pinhole(camera), lens, np.array(ends), depth_m, sources)
    return sources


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


@kernel
def _move_depths(
    nearest: Floats2, blended: Floats2, scales: Floats2, aheads_m: Floats2, out: Floats2
) -> None:
    """A blend counts only within one surface."""
    for v in range(out.shape[0]):
        near, blend, scale, ahead_m, row = nearest[v], blended[v], scales[v], aheads_m[v], out[v]
        for u in range(len(row)):
            z, between = near[u], blend[u]
            z = between if abs(between - z) < f32(_SAME_SURFACE) * z else z
            moved = max(z - ahead_m[u], f32(0)) * scale[u]
            row[u] = moved if z > f32(0) else f32(0)


@kernel
def _trace(camera: Pinhole, lens: Optics, ends: Doubles3, depth_m: Floats2, out: Floats3) -> None:
    """Each row has its own pose, between those of the top and the bottom."""
    blend, typical_m = np.empty((4, 4)), f32(TYPICAL_DEPTH_M)
    for v in range(out.shape[1]):
        recorded = f32(v)
        for _ in range(2):  # a row's time is that of the row in which it was recorded
            share = recorded / (out.shape[1] - 1 + 1e-9)
            for i in range(16):
                top, bottom = ends[0, i // 4, i % 4], ends[1, i // 4, i % 4]
                blend[i // 4, i % 4] = top + share * (bottom - top)
            pose = rigid(blend)
            recorded = _recorded_at(camera, lens, pose, camera.cx, f32(v), typical_m)[1]
        row_m, us, vs, scales, aheads_m = depth_m[v], out[0, v], out[1, v], out[2, v], out[3, v]
        for u in range(out.shape[2]):
            z = row_m[u] if row_m[u] > f32(0) else typical_m
            us[u], vs[u], depth = _recorded_at(camera, lens, pose, f32(i32(u)), f32(v), z)
            scales[u], aheads_m[u] = z / max(depth - pose.z, f32(0.1) * z), pose.z
