"""Depth images that hold something other than z, which bends every flat surface.

On a plane, 1 / z is linear in the pixel. Each reading of the images is tried on rows of three
pixels, and the one that makes clearly more of them straight is taken.
"""

from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.checks.thumbnails import HEIGHT, WIDTH, Floats, Indices, Thumbnails

_KEYFRAMES = 16
_SPACINGS_PX = 10, 16  # short rows fit on small surfaces, and long ones rise above more noise
_STRAIGHT, _TELLING = 0.004, 0.01  # as shares of the depth: a row must tell the readings apart
_MIN_ROWS, _CLEARLY = 200, 1.5
_RAY_LENGTHS = (
    "Flat surfaces are bent, and would be flat if the depth images held the length of each ray. "
    "They must hold z, the distance along the camera's axis: divide each pixel by "
    "sqrt(1 + ((u - cx) / fx)^2 + ((v - cy) / fy)^2)."
)
_DISPARITIES = (
    "Flat surfaces are bent, and would be flat if the depth images held disparity, inverse depth "
    "or a renderer's z-buffer. They must hold z: convert them, as z = fx * baseline / disparity."
)


def check_depth_shape(views: Thumbnails, among: Indices) -> Finding | None:
    """Look at the images of these keyframes. It needs no poses."""
    chosen = among[spread(len(among), _KEYFRAMES)]
    depth_m = np.where(views.depth_m[chosen] > 0, views.depth_m[chosen], np.float32(np.nan))
    v, u = np.mgrid[:HEIGHT, :WIDTH].reshape(2, -1)
    rays = views.back_project(chosen, u, v, np.ones((len(chosen), len(u)), np.float32))
    lengths = np.linalg.norm(rays, axis=1).reshape(depth_m.shape)
    as_z, best, message = _bends(np.reciprocal(depth_m)), _CLEARLY, None
    for text, linear in (_RAY_LENGTHS, lengths / depth_m), (_DISPARITIES, depth_m):
        bends = _bends(linear)
        is_telling = np.abs(bends - as_z) > _TELLING
        usual, other = (np.sum(is_telling & (np.abs(each) < _STRAIGHT)) for each in (as_z, bends))
        if (odds := other / max(usual, _MIN_ROWS / _CLEARLY)) > best:
            best, message = odds, text
    return Finding(Cause.DEPTH_SHAPE, message) if message else None


def _bends(images: Floats) -> Floats:
    """How far the middle of each row of three, across or down, is from the mean of its ends."""
    blurred = gaussian_filter(images, (0, 1.5, 1.5), mode="constant", cval=np.nan, truncate=1.5)
    # Beside a hole, a blur would bend a slanted plane.
    smooth, bends = np.where(np.isnan(blurred), images, blurred), []
    for each, step in product((smooth, smooth.swapaxes(1, 2)), _SPACINGS_PX):
        ends = each[..., : -2 * step] + each[..., 2 * step :]
        bends.append((2 * each[..., step:-step] / ends - 1).ravel())
    return np.concatenate(bends)
