"""A map's colours in today's light. Old shading on a bare wall would drag the pose along it."""

from dataclasses import replace

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.view import View

_COLUMNS, _BLUR_CELLS = 40, 1.5
_SAME_DEPTH = 0.05  # as a share of it
_DARK_GREY = 0.5  # where nothing is compared, this leaves a factor of 1


def relit(drawn: View, measured: View) -> View:
    """The map's view with the broad shading of a measured one from the same pose.

    Its detail stays, which holds the pose to the map, and so does its mean brightness, by which
    exposure is measured.
    """
    if drawn.colour is None or measured.colour is None:
        return drawn
    is_same = np.abs(drawn.depth - measured.depth) < _SAME_DEPTH * measured.depth
    if measured.masked is not None:
        is_same &= measured.masked == 0
    width, height = drawn.camera.size
    cells = _COLUMNS, max(_COLUMNS * height // width, 1)
    old, new = (
        cv2.GaussianBlur(
            cv2.resize(each.grey * is_same, cells, interpolation=cv2.INTER_AREA),
            (0, 0),
            _BLUR_CELLS,
        )
        for each in (drawn, measured)
    )
    new *= (old.sum() + 1) / (new.sum() + 1)
    factors = cv2.resize((new + _DARK_GREY) / (old + _DARK_GREY), (width, height))
    colour = cv2.multiply(drawn.colour, cv2.merge([factors] * 3), dtype=cv2.CV_8U)
    return replace(drawn, colour=np.asarray(colour, np.uint8))
