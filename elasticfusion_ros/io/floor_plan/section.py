"""A map seen from above: its floor, and its upright surfaces in columns."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.level import AXES, angle_deg
from elasticfusion_ros.io.floor_plan.wall import Points

CELL_M, FLOOR_CELL_M = 0.05, 0.1
LAYER_M = 0.1
_BAND_M = 0.15, 2.5  # above the skirting, and below the next storey
LAYERS = round(_BAND_M[1] / LAYER_M) + 1
_LINTEL_M = 1.9
_UPRIGHT, _LEVEL = math.sin(math.radians(25)), math.cos(math.radians(25))
_FLOOR_WITHIN_M, _TILT_DEG = 0.08, 4.0
_MAX_CELLS, _MIN_OUTLINE = 2000, 16  # across a map; half cells round a thing worth drawing
_SECTORS = 8  # of facing, so that a thin wall's two sides stay apart

Rows = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Columns:
    """One row for each cell of the plane and each way that a surface faces in it."""

    places: Points
    facings: Points  # of length 1
    counts: Array  # of points, which are densest where the camera came closest
    layers: NDArray[np.bool_]  # (n, layers) whether there is surface at each height from the floor

    def __getitem__(self, rows: Rows) -> "Columns":
        return Columns(self.places[rows], self.facings[rows], self.counts[rows], self.layers[rows])

    @property
    def are_standing(self) -> NDArray[np.bool_]:
        """Not so a lintel, which would close the doorway beneath it."""
        return np.asarray(self.layers[:, : round(_LINTEL_M / LAYER_M)].any(axis=1))


@dataclass(frozen=True, eq=False)
class Section:
    """The points of the upright surfaces, and the columns that they form."""

    places: Points
    layers: Rows
    rows: Rows  # of `columns`
    columns: Columns


def section_of(cloud: Cloud) -> Section:
    """Of the storey whose floor is at z = 0."""
    heights_m = cloud.positions[:, 2]
    kept = (np.abs(cloud.normals[:, 2]) < _UPRIGHT) & (heights_m > _BAND_M[0])
    kept &= heights_m < _BAND_M[1]
    places, facings = flat(cloud.positions[kept]), flat(cloud.normals[kept])
    layers = (heights_m[kept] / LAYER_M).astype(np.intp)
    sectors = np.rint(np.angle(facings) * _SECTORS / math.tau).astype(np.int64) % _SECTORS
    rows = groups(_cells(places, CELL_M) * _SECTORS + sectors)
    counts = np.bincount(rows).astype(np.float64)
    filled = np.zeros((len(counts), LAYERS), bool)
    reach_m = np.minimum(cloud.radii[kept], LAYER_M)  # a sparse map has large points
    for height_m in heights_m[kept] + [[-1], [0], [1]] * reach_m:
        filled[rows, (height_m.clip(*_BAND_M) / LAYER_M).astype(np.intp)] = True
    columns = Columns(
        means(rows, places), np.exp(1j * np.angle(means(rows, facings))), counts, filled
    )
    return Section(places, layers, rows, columns)


def floor_of(cloud: Cloud) -> Points:
    """A point for each cell in which there is floor at z = 0. No points if that floor slopes."""
    kept = (cloud.normals[:, 2] > _LEVEL) & (np.abs(cloud.positions[:, 2]) < _FLOOR_WITHIN_M)
    kept &= angle_deg(cloud.normals[kept].sum(axis=0, dtype=np.float64), AXES["z"]) < _TILT_DEG
    places = flat(cloud.positions[kept])
    return means(groups(_cells(places, FLOOR_CELL_M)), places)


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


def groups(keys: NDArray[np.int64]) -> Rows:
    """The same number for the same key, counting from 0."""
    return np.unique(keys, return_inverse=True)[1]


def means(rows: Rows, values: Points) -> Points:
    """For each of the `groups`."""
    sums = np.bincount(rows, values.real) + 1j * np.bincount(rows, values.imag)
    return np.asarray(sums / np.bincount(rows))
