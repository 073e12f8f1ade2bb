"""Grey images of more than 8 bits, such as a time-of-flight camera's infrared, as colour."""

from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

SAMPLES = 8  # of a recording
_BRIGHT_PERCENTILE = 90
_MAX_RATIO = 8  # by which a live image may differ from the one that set the scale


class InfraredScale:
    """One curve for all images, so that a surface keeps its brightness from frame to frame.

    Sensors use anything from 8 to 16 of the bits, so the images themselves set the scale:
    the `samples` of a recording, or else the first image.
    """

    def __init__(self, samples: Iterable[NDArray[Any]] = ()) -> None:
        levels = [level for level in map(_bright_level, samples) if level]
        self._is_fixed = bool(levels)
        self._level = float(np.median(levels)) if levels else 0.0

    def to_rgb(self, image: NDArray[Any]) -> NDArray[np.uint8]:
        """An 8-bit colour image is left as it is."""
        if image.dtype == np.uint8:
            return image
        level = 0.0 if self._is_fixed else _bright_level(image)
        if level and not 1 / _MAX_RATIO < self._level / level < _MAX_RATIO:
            self._level = level
        # The curve flattens where a line would clip: near surfaces are many times brighter.
        grey = np.tanh(np.fmax(image, 0, dtype=np.float32) / np.float32(self._level or 1))
        return np.asarray(cv2.cvtColor(cv2.convertScaleAbs(grey, alpha=255), cv2.COLOR_GRAY2RGB))


def _bright_level(image: NDArray[Any]) -> float:
    some = image[::4, ::4]
    lit = some[(some > 0) & np.isfinite(some)]
    return float(np.percentile(lit, _BRIGHT_PERCENTILE)) if len(lit) else 0.0
