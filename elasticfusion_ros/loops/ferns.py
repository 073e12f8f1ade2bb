"""Randomised ferns (Whelan et al., journal version, section 6, after Glocker et al.)."""

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.graph.keyframe import Keyframe

FERNS = 500
Code = NDArray[np.uint8]  # four bits for each fern
_SIZE = (40, 30)  # every view is brought to this, so codes do not depend on resolution
_BLUR_PX = 1.5

_random = np.random.default_rng(2015)
_PIXELS = _random.integers(_SIZE[0] * _SIZE[1], size=FERNS)
# Colour is tested in standard deviations from the image's mean, which exposure leaves alone.
_THRESHOLDS = np.column_stack(
    [_random.uniform(-1.2, 1.2, (FERNS, 3)), _random.uniform(0.6, 4.0, FERNS)]
)


def encode(keyframe: Keyframe) -> Code:
    """Each fern tests red, green, blue and depth at one pixel."""
    depth, colour = keyframe.depth_m.astype(np.float32), keyframe.colour
    colour = np.zeros((*depth.shape, 3), np.uint8) if colour is None else colour
    planes = *np.moveaxis(colour, 2, 0), depth, depth > 0
    blurred = np.column_stack([_blurred(each).ravel() for each in planes])
    rgb = (blurred[:, :3] - blurred[:, :3].mean()) / (blurred[:, :3].std() + 1)
    depth_m = blurred[:, 3] / np.maximum(blurred[:, 4], 1e-3)
    bits = np.column_stack([rgb, depth_m])[_PIXELS] > _THRESHOLDS
    return np.asarray(bits @ (1, 2, 4, 8), np.uint8)


def dissimilarity(code: Code, others: Code) -> NDArray[np.float64]:
    """For each row of `others`, the share of ferns that differ from `code`."""
    return np.asarray((others != code).view(np.uint8).sum(axis=1, dtype=np.uint16) / FERNS)


def _blurred(plane: np.ndarray) -> np.ndarray:
    # Plane by plane, since OpenCV 4.5 refuses an image of one pixel with several channels.
    shrunk = cv2.resize(plane.astype(np.float32), _SIZE, interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(shrunk, (0, 0), _BLUR_PX)
