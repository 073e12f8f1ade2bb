"""Images whose brightness says more about the light than about the scene."""

from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3

_DARK_GREY, _DARK_SHARE = 20, 0.97
_DOT_PX, _DOT_CONTRAST = 7, 6  # at working resolution: wider than a dot; and in grey levels
_TILES, _DOTTED_TILES = 4, 0.6
_MIN_DOT_SHARE, _DOTS_PER_PIT = 0.02, 2
_WIDER_THAN_A_DOT = np.ones((_DOT_PX, _DOT_PX), np.uint8)


def is_dark(colour: Bytes3) -> bool:
    """Whether the image holds little but noise."""
    grey = cv2.cvtColor(colour[::8, ::8], cv2.COLOR_RGB2GRAY)
    return bool(np.count_nonzero(grey < _DARK_GREY) > _DARK_SHARE * grey.size)


def has_dots(colour: Bytes3) -> bool:
    """Whether a grey image is strewn with bright specks. A texture has as many dark ones."""
    sample = colour[::8, ::8]
    if (sample != sample[..., :1]).any() or min(colour.shape[:2]) < _TILES * _DOT_PX:
        return False
    grey = np.ascontiguousarray(colour[..., 0])
    detail = grey.astype(np.int16) - cv2.medianBlur(grey, _DOT_PX)
    dots, pits = (
        cv2.resize((side > _DOT_CONTRAST).astype("f4"), (_TILES,) * 2, interpolation=cv2.INTER_AREA)
        for side in (detail, -detail)
    )
    return bool(np.mean(dots > _MIN_DOT_SHARE + _DOTS_PER_PIT * pits) >= _DOTTED_TILES)


def without_dots(colour: Bytes3) -> Bytes3:
    """Dots only add light, so an opening leaves the surface between them."""
    opened = cv2.morphologyEx(cv2.blur(colour, (2, 2)), cv2.MORPH_OPEN, _WIDER_THAN_A_DOT)
    return cast(Bytes3, cv2.GaussianBlur(opened, (0, 0), 1.5))
