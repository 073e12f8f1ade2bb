"""Colour images that say little about the scene: dark, dotted or stalled ones."""

from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.colour import sampled

_SAMPLE_PX, _FLAT_GREY = 16, 5
_CHANGE, _CHANGED_SHARE = 0.02, 0.1  # of a depth, and of the pixels
_DARK_GREY, _DARK_SHARE = 20, 0.97
_DOT_PX, _DOT_CONTRAST = 7, 6  # at working resolution: wider than a dot; and in grey levels
_TILES, _DOTTED_TILES = 4, 0.6
_MIN_DOT_SHARE, _DOTS_PER_PIT = 0.02, 2
_WIDER_THAN_A_DOT = np.ones((_DOT_PX, _DOT_PX), np.uint8)


class Stall:
    """Notices a colour stream that repeats one image while depth goes on."""

    def __init__(self) -> None:
        self._colour: Bytes3 | None = None
        self._depth, self._colour_stamp = np.zeros(0), cast(float | None, None)

    def holds(self, frame: Frame) -> bool:
        """Call it for every frame. An image that keeps its own stamp is only old, not stalled."""
        if frame.colour is None:
            return False
        colour = sampled(frame.colour, _SAMPLE_PX)
        depth = frame.depth[::_SAMPLE_PX, ::_SAMPLE_PX]
        if self._colour is None or not np.array_equal(colour, self._colour):
            self._colour, self._depth = colour, depth.copy()
            self._colour_stamp = frame.colour_stamp
            return False
        if frame.colour_stamp is not None and frame.colour_stamp == self._colour_stamp:
            return False
        now, then = np.nan_to_num(np.array([depth, self._depth], np.float64)).clip(0, 65535)
        changed = (np.abs(now - then) > _CHANGE * np.maximum(now, then)) & (now > 0) & (then > 0)
        return bool(changed.mean() > _CHANGED_SHARE and colour.std(axis=(0, 1)).max() > _FLAT_GREY)


def is_dark(colour: Bytes3) -> bool:
    """Whether the image holds little but noise."""
    grey = cv2.cvtColor(sampled(colour, 8), cv2.COLOR_RGB2GRAY)
    return bool(np.count_nonzero(grey < _DARK_GREY) > _DARK_SHARE * grey.size)


def has_dots(colour: Bytes3) -> bool:
    """Whether a grey image is strewn with bright specks. A texture has as many dark ones."""
    sample = sampled(colour, 8)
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
