"""The disparity of a rectified pair of grey images.

Semi-global matching (Hirschmüller, Stereo Processing by Semiglobal Matching and Mutual
Information) finds it to the pixel. It draws a slanted wall as stairs and a bare one by guess, and
both would mislead the tracker. So a Gauss-Newton step on the images follows, which tells its own
uncertainty too.
"""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

_REACH = 1 / 6  # the largest disparity, as a share of the width
_BLOCK_PX, _STEP_COST, _JUMP_COST = 7, 200, 2000
_WINDOW_PX, _SMOOTHING_PX, _BLUR_PX = 13, 11, 0.7
_SHARED_PIXELS = 6  # of a window, that have one error between them after the blur
_DAMPING = 0.05  # squared grey levels per pixel
_MAX_SIGMA_PX, _MAX_CHANGE_PX = 0.25, 1.0
_TINY = 1e-6
_Floats = NDArray[np.float32]


def find_disparity(left: NDArray[np.uint8], right: NDArray[np.uint8]) -> _Floats:
    """In pixels, for each of the left image; NaN where there is no sure match."""
    rough = _semi_global(left, right)
    rows, columns = np.indices(left.shape, np.float32)
    is_matched = (rough > 0) & (columns - rough > 1)
    used = is_matched.astype(np.float32)
    smooth = _mean(rough * used, _SMOOTHING_PX) / (_mean(used, _SMOOTHING_PX) + _TINY)

    detail, slope = _detail(left)
    other, other_slope = (
        cv2.remap(each, columns - smooth, rows, cv2.INTER_LINEAR) * used for each in _detail(right)
    )
    detail *= used
    gain = np.abs(detail).sum() / (np.abs(other).sum() + _TINY)  # each camera has its own exposure
    error, other_slope = gain * other - detail, gain * other_slope
    # Noise is not shared by the two images, so it does not pass for texture in this product.
    texture = np.maximum(_mean(slope * other_slope), 0)
    disparity = smooth + _mean(error * (slope + other_slope)) / (2 * (texture + _DAMPING))
    allowed = _MAX_SIGMA_PX**2 * _WINDOW_PX**2 / _SHARED_PIXELS
    is_sure = is_matched & (_mean(error * error) < allowed * texture)
    is_sure &= (np.abs(disparity - rough) < _MAX_CHANGE_PX) & (disparity > 0)
    return np.where(is_sure, disparity, np.nan).astype(np.float32, copy=False)


def _semi_global(left: NDArray[np.uint8], right: NDArray[np.uint8]) -> _Floats:
    """Negative where the match is ambiguous, a speck, or not the same from right to left."""
    count = 16 * max(round(_REACH * left.shape[1] / 16), 1)
    matcher = cv2.StereoSGBM.create(
        numDisparities=count,
        blockSize=_BLOCK_PX,
        P1=_STEP_COST,
        P2=_JUMP_COST,
        disp12MaxDiff=1,
        preFilterCap=31,
        uniquenessRatio=10,
        speckleWindowSize=100,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    # OpenCV leaves out the columns in which it cannot try every disparity.
    wide = [
        cv2.copyMakeBorder(each, 0, 0, count, 0, cv2.BORDER_REPLICATE) for each in (left, right)
    ]
    return np.asarray(matcher.compute(wide[0], wide[1])[:, count:], np.float32) / np.float32(16)


def _detail(grey: NDArray[np.uint8]) -> tuple[Any, Any]:
    """The image less its shading, and that one's slope along the rows."""
    blurred = cv2.GaussianBlur(grey.astype(np.float32), (5, 5), _BLUR_PX)
    detail = blurred - _mean(blurred)
    return detail, cv2.Sobel(detail, -1, 1, 0, ksize=1, scale=0.5)


def _mean(image: Any, side_px: int = _WINDOW_PX) -> Any:
    return cv2.blur(image, (side_px, side_px))
