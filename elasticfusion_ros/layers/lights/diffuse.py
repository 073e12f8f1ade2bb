"""Separates a frame's highlights from its diffuse colour (journal paper, section 7.1.1).

The paper compares each surfel with its pixel while it fuses. Here the frame is compared with the
map's last prediction just before, so fusion needs no change and surfels need no further fields.
"""

from typing import NamedTuple, cast

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Bytes3, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    Rigid,
    as_rigid,
    move,
    project,
    surface_thickness_m,
)
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.layers.lights.mirroring import at_pixel

PIXELS = 160 * 120  # highlights are smooth: this many show them
_MARGIN = 4  # grey levels: the epsilon of equation 28
_RAY_EXCESS = 12  # a pixel that is brighter by less sends no ray
_RAY_CONTRAST = 24  # nor one whose predicted neighbours differ by more (section 7.1.2)
_NEARLY_WHITE = 215  # nor one that is this bright anyway
_NEIGHBOURS = np.ones((3, 3), np.uint8)


class Expected(NamedTuple):
    """The map's colour at a frame's pixels."""

    colour: Bytes3
    grey: Bytes2
    known: Bytes2  # 255 where the map has the same surface, else 0


def expect(view: View, predicted: View, predicted_from_view: Transform) -> Expected:
    """Look up a view's points in a prediction from a nearby pose."""
    assert predicted.colour is not None
    columns, rows = np.empty((2, *view.depth.shape), np.float32)
    known = np.empty(view.depth.shape, np.uint8)
    where = predicted.pinhole, as_rigid(predicted_from_view)
    _find(view.vertices, predicted.depth, *where, columns, rows, known)
    colour = cv2.remap(
        predicted.colour, columns, rows, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
    )
    return Expected(cast(Bytes3, colour), _grey(colour), known)


def measure_exposure(colour: Bytes3, expected: Expected) -> float | None:
    """How much brighter than the map a frame is, for when no tracker has said."""
    live, mapped = _grey(colour)[::3, ::3], expected.grey[::3, ::3]
    usable = (expected.known[::3, ::3] > 0) & (mapped > 20) & (np.maximum(live, mapped) < 240)
    return float(np.median(live[usable] / mapped[usable])) if usable.sum() > 20 else None


def separate(colour: Bytes3, expected: Expected) -> tuple[Bytes3 | None, Bytes2]:
    """The highlights' colour, if any, and their intensity where it is sure enough for a ray."""
    excess = cv2.subtract(_grey(colour), expected.grey)
    # An edge that is slightly out of place must not pass for a highlight.
    contrast = cv2.morphologyEx(expected.grey, cv2.MORPH_GRADIENT, _NEIGHBOURS)
    brighter = (excess > _MARGIN + contrast // 2) & (expected.known > 0)
    shining = cv2.morphologyEx(brighter.view(np.uint8), cv2.MORPH_OPEN, _NEIGHBOURS)
    if not cv2.countNonZero(shining):
        return None, np.zeros_like(expected.grey)
    highlights = cv2.subtract(colour, expected.colour, np.zeros_like(colour), shining)
    sure = (excess >= _RAY_EXCESS) & (contrast <= _RAY_CONTRAST) & (expected.grey < _NEARLY_WHITE)
    return cast(Bytes3, highlights), cast(Bytes2, excess * ((shining > 0) & sure))


def _grey(colour: "cv2.typing.MatLike") -> Bytes2:  # OpenCV 4.6 has no `typing`
    return cast(Bytes2, cv2.cvtColor(colour, cv2.COLOR_RGB2GRAY))


@kernel
def _find(
    vertices: Floats3,
    depth: Floats2,
    camera: Pinhole,
    motion: Rigid,
    columns: Floats2,
    rows: Floats2,
    known: Bytes2,
) -> None:
    for v in range(known.shape[0]):
        for u in range(known.shape[1]):
            point = move(motion, at_pixel(vertices, v, u))
            x, y = project(camera, point)
            column = min(max(x, f32(0)), camera.width - f32(1))
            row = min(max(y, f32(0)), camera.height - f32(1))
            gap_m = (
                point[2] - depth[np.uint64(i32(row + f32(0.5))), np.uint64(i32(column + f32(0.5)))]
            )
            same = (vertices[2, v, u] > f32(0)) & (
                abs(gap_m) < surface_thickness_m(camera, point[2])
            )
            columns[v, u], rows[v, u] = column, row
            known[v, u] = 255 if same & (column == x) & (row == y) else 0
