"""A map seen from above: its floor, and its upright surfaces in columns."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.floor_plan.wall import Points

CELL_M, FLOOR_CELL_M = 0.05, 0.1
LAYER_M = 0.1
_BAND_M = 0.15, 2.0  # above skirting and below lintels, so that an open door is a gap
_UPRIGHT, _LEVEL = math.sin(math.radians(25)), math.cos(math.radians(25))
_FLOOR_WITHIN_M = 0.08
_MAX_CELLS, _MIN_OUTLINE = 2000, 16  # across a map; half cells round a thing worth drawing
_SECTORS = 8  # of facing, so that a thin wall's two sides stay apart


@dataclass(frozen=True, eq=False)
class Columns:
    """One row for each cell of the plane and each way that a surface faces in it."""

    places: Points
    facings: Points  # of length 1
    counts: Array  # of points, which are densest where the camera came closest
    layers: NDArray[np.bool_]  # (n, layers) whether there is surface at each height from the floor

    def __getitem__(self, rows: NDArray[np.bool_]) -> "Columns":
        return Columns(self.places[rows], self.facings[rows], self.counts[rows], self.layers[rows])


def columns_of(cloud: Cloud) -> Columns:
    """Of the upright surfaces."""
    heights_m = cloud.positions[:, 2]
    kept = (np.abs(cloud.normals[:, 2]) < _UPRIGHT) & (heights_m > _BAND_M[0])
    kept &= heights_m < _BAND_M[1]
    places, facings = flat(cloud.positions[kept]), flat(cloud.normals[kept])
    sectors = np.rint(np.angle(facings) * _SECTORS / math.tau).astype(np.int64) % _SECTORS
    rows = np.unique(_cells(places, CELL_M) * _SECTORS + sectors, return_inverse=True)[1]
    counts, facing = np.bincount(rows).astype(np.float64), _sums(rows, facings)
    layers = np.zeros((len(counts), round(_BAND_M[1] / LAYER_M) + 1), bool)
    layers[rows, (heights_m[kept] / LAYER_M).astype(np.intp)] = True
    return Columns(_sums(rows, places) / counts, facing / np.abs(facing), counts, layers)


def floor_of(cloud: Cloud) -> Points:
    """A point for each cell in which there is floor, at z = 0."""
    kept = (cloud.normals[:, 2] > _LEVEL) & (np.abs(cloud.positions[:, 2]) < _FLOOR_WITHIN_M)
    places = flat(cloud.positions[kept])
    rows = np.unique(_cells(places, FLOOR_CELL_M), return_inverse=True)[1]
    return np.asarray(_sums(rows, places) / np.bincount(rows))


def outlines(places: Points, cell_m: float) -> list[Points]:
    """Polygons round the cells that hold a point, and round the holes among them."""
    if not len(places):
        return []
    cell_m = max(cell_m, np.ptp(places.real) / _MAX_CELLS, np.ptp(places.imag) / _MAX_CELLS)
    corner = complex(places.real.min(), places.imag.min()) - 3 * cell_m * (1 + 1j)
    cells = (places - corner) / cell_m
    x, y = np.rint(cells.real).astype(np.intp), np.rint(cells.imag).astype(np.intp)
    image = np.zeros((y.max() + 4, x.max() + 4), np.uint8)
    image[y, x] = 1
    # A contour runs through the pixels' centres: a thing one cell thick needs finer ones.
    closed = cv2.morphologyEx(image, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    found = cv2.findContours(closed.repeat(2, 0).repeat(2, 1), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
    kept = (cv2.approxPolyDP(each, 0.9, True) for each in found[0] if len(each) >= _MIN_OUTLINE)
    return [corner + cell_m * (flat(each[:, 0] - 0.5) / 2) for each in kept if len(each) > 2]


def flat(vectors: NDArray[np.floating]) -> Points:
    """The x and y of each row."""
    return np.asarray(vectors[:, 0] + 1j * vectors[:, 1], np.complex128)


def _cells(places: Points, cell_m: float) -> NDArray[np.int64]:
    x, y = (np.floor(each / cell_m).astype(np.int64) for each in (places.real, places.imag))
    return np.asarray((x << 28) + y)


def _sums(rows: NDArray[np.intp], values: Points) -> Points:
    return np.asarray(np.bincount(rows, values.real) + 1j * np.bincount(rows, values.imag))
