"""The disparity of a rectified pair of grey images.

Semi-global matching (Hirschmüller, Stereo Processing by Semiglobal Matching and Mutual
Information) finds it to the pixel. It draws a slanted wall as stairs and a bare one by guess, and
both would mislead the tracker. So a Gauss-Newton step on the images follows, which tells its own
uncertainty too.
"""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

_REACH = 0.145  # the largest disparity, as a share of the width
_BLOCK_PX, _STEP_COST, _JUMP_COST = 7, 200, 2000
_WINDOW_PX, _SHADING_PX, _SMOOTHING_PX, _LAST_SMOOTHING_PX, _BLUR_PX = 13, 11, 11, 5, 0.7
_SHARED_PIXELS = 6  # of a window, that have one error between them after the blur
_STRONG, _BARE, _DAMPING = 1.0, 0.1, 0.02  # slopes, in grey levels per pixel, squared
_MAX_SIGMA_PX, _MAX_CHANGE_PX = 0.25, 1.0
_SIZES = 3  # each half of the last
_STAIR_PX = 0.7  # the most by which a stair lies off its slope
_TINY, _AREA = 1e-6, cv2.INTER_AREA
_Floats = NDArray[np.float32]


def find_disparity(left: NDArray[np.uint8], right: NDArray[np.uint8]) -> _Floats:
    """In pixels, for each of the left image; NaN where there is no sure match."""
    return np.asarray(_filled(left.astype(np.float32), right.astype(np.float32), _SIZES), "f4")


def _filled(left: Any, right: Any, sizes: int) -> Any:
    """Plaster and paint have faint, broad patterns, which rise above the noise at smaller sizes."""
    fine, texture = _match(left, right)
    if sizes == 1:
        return fine
    height, width = left.shape
    half = _half(width), _half(height)
    first, second = (cv2.resize(each, half, interpolation=_AREA) for each in (left, right))
    coarse = cv2.resize(_filled(first, second, sizes - 1) * (width / half[0]), (width, height))
    return np.where(np.isnan(fine) & (texture < _BARE), coarse, fine)


def _half(side_px: int) -> int:
    return (side_px + 1) // 2


def _match(left: Any, right: Any) -> tuple[Any, Any]:
    """The disparity at one size, and how much texture the two images share."""
    rough = _semi_global(left, right)
    rows, columns = map(np.asarray, np.indices(left.shape, np.float32))
    is_matched = (rough > 0) & (columns - rough > 1)
    used = is_matched.astype(np.float32)
    smooth = _smoothed(rough, used, _SMOOTHING_PX)

    detail, slope = _detail(left)
    other, other_slope = (
        cv2.remap(each, columns - smooth, rows, cv2.INTER_LINEAR) for each in _detail(right)
    )
    # Each camera has its own exposure.
    gain = np.abs(detail * used).sum() / (np.abs(other * used).sum() + _TINY)
    error, other_slope = gain * other - detail, gain * other_slope
    # One strong edge would otherwise lend its disparity to all of its window.
    weight = used / (1 + _mean(slope * slope, 3) / _STRONG)
    # Noise is not shared by the two images, so it does not pass for texture in this product.
    texture = np.maximum(_mean(weight * slope * other_slope), 0)
    weighted = weight * error
    disparity = smooth + _mean(weighted * (slope + other_slope)) / (2 * (texture + _DAMPING))

    allowed = _MAX_SIGMA_PX**2 * _WINDOW_PX**2 / _SHARED_PIXELS
    is_sure = is_matched & (_mean(weighted * error) < allowed * texture)
    is_sure &= (np.abs(disparity - rough) < _MAX_CHANGE_PX) & (disparity > 0)
    disparity = _smoothed(disparity, is_sure.astype(np.float32), _LAST_SMOOTHING_PX)
    disparity[~is_sure] = np.nan
    return disparity, texture


def _semi_global(left: Any, right: Any) -> Any:
    """Negative where the match is ambiguous, a speck, or not the same from right to left."""
    height, width = left.shape
    count = 16 * math.ceil(_REACH * width / 16)
    matcher = cv2.StereoSGBM.create(
        numDisparities=count,
        blockSize=_BLOCK_PX,
        P1=_STEP_COST,
        P2=_JUMP_COST,
        disp12MaxDiff=1,
        preFilterCap=31,
        uniquenessRatio=10,
        speckleWindowSize=50,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    # Half the rows take half the time, and cost nothing along them, where disparity is measured.
    flat = [cv2.resize(each, (width, _half(height)), interpolation=_AREA) for each in (left, right)]
    # OpenCV leaves out the columns in which it cannot try every disparity.
    first, second = (
        cv2.copyMakeBorder(cv2.convertScaleAbs(each), 0, 0, count, 0, cv2.BORDER_REPLICATE)
        for each in flat
    )
    found = matcher.compute(first, second)[:, count:].astype(np.float32) / 16
    return cv2.resize(found, (width, height), interpolation=cv2.INTER_NEAREST)


def _detail(grey: Any) -> tuple[Any, Any]:
    """The image less its shading, and that one's slope along the rows."""
    blurred = cv2.GaussianBlur(grey, (5, 5), _BLUR_PX)
    detail = blurred - _mean(blurred, _SHADING_PX)
    return detail, cv2.Sobel(detail, -1, 1, 0, ksize=1, scale=0.5)


def _mean(image: Any, side_px: int = _WINDOW_PX) -> Any:
    return cv2.blur(image, (side_px, side_px))


def _smoothed(disparity: Any, used: Any, side_px: int) -> Any:
    """But for where that would blend two surfaces."""
    mean = _mean(disparity * used, side_px) / (_mean(used, side_px) + _TINY)
    return np.where(np.abs(mean - disparity) < _STAIR_PX, mean, disparity)
