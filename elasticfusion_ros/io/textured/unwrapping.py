"""Lays a surface out flat: in charts, each seen along one axis, packed in rows.

xatlas stretches less, but takes over a minute for a scanned room.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1, Ints2
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.textured.raster import rasterised
from elasticfusion_ros.io.textured.surface import Surface

_OUTWARDS = np.vstack([np.eye(3), -np.eye(3)])
# For each direction, the rows are a chart's right, down and outwards.
_FRAMES = np.stack([np.roll(_OUTWARDS, 1, 1), np.roll(_OUTWARDS, 2, 1), _OUTWARDS], axis=1)
_MIN_FACING = 0.3  # the cosine at which a large triangle leaves the chart of its neighbours
_SMALL_M2 = 2e-4
_TILE_M = 1.0  # a sprawling chart is cut, or its rectangle would be mostly empty
_GUTTER_PX = 2
_HIDDEN_M = 0.03  # behind another part of its chart
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Unwrapped:
    """A surface that is cut along its charts' edges, and its place in the texture."""

    surface: Surface
    normals: Floats2  # of its vertices, the same on both sides of a cut
    places_px: Floats2  # (n, 2): each vertex's column and row
    texel_m: float
    size_px: tuple[int, int]  # the texture's width and height
    texels: NDArray[np.intp]  # those that show surface, chart by chart, as flat indices
    points: Floats2  # where each of those lies in the map


def unwrapped(surface: Surface, finest_m: float, max_side_px: int) -> Unwrapped:
    """With texels of `finest_m`, or as much larger as it takes to fit."""
    directions = _directions(surface)
    tiles = np.floor(surface.vertices[surface.triangles].mean(axis=1) / _TILE_M)
    tiles[np.arange(len(tiles)), directions % 3] = 0
    kinds = np.unique(np.column_stack([directions, tiles]), axis=0, return_inverse=True)[1].ravel()
    for _ in range(_ROUNDS):
        layout = _Layout(surface, directions, kinds, finest_m, max_side_px)
        if not (hidden := layout.hidden()).any():
            break
        kinds = 2 * kinds + hidden
    return layout.unwrapped(surface.vertex_normals)


def _directions(surface: Surface) -> NDArray[np.intp]:
    facing = surface.area_vectors @ _OUTWARDS.T / surface.areas_m2[:, None]
    is_allowed = (facing > _MIN_FACING) | (surface.areas_m2 < _SMALL_M2)[:, None]
    return np.asarray(np.where(is_allowed, surface.broad_normals @ _OUTWARDS.T, -2).argmax(axis=1))


class _Layout:
    """A chart is a connected piece of triangles of one kind."""

    def __init__(
        self,
        whole: Surface,
        directions: NDArray[np.intp],
        kinds: NDArray[np.intp],
        finest_m: float,
        max_side_px: int,
    ) -> None:
        count = len(whole.vertices)
        keys, corners = np.unique(kinds[:, None] * count + whole.triangles, return_inverse=True)
        self._sources = keys % count
        self._cut = cut = Surface(
            whole.vertices[self._sources], corners.reshape(-1, 3).astype(np.int32)
        )
        self._charts = cut.pieces()
        of_vertex = np.empty(len(keys), np.int32)
        of_vertex[cut.triangles] = self._charts[:, None]
        self._frames = _FRAMES[directions[np.unique(self._charts, return_index=True)[1]]]
        flat_m = np.einsum("nij,nj->ni", self._frames[of_vertex], cut.vertices)
        low_m, high_m = _bounds(flat_m, of_vertex)

        self._texel_m = max(finest_m, float(whole.areas_m2.sum()) ** 0.5 / max_side_px)
        while True:
            sizes_px = np.ceil((high_m - low_m)[:, :2] / self._texel_m) + 1 + 2 * _GUTTER_PX
            corners_px, size_px = _packed(sizes_px.astype(np.int32))
            if max(size_px) <= max_side_px:
                break
            if self._texel_m > _TILE_M:  # the gutters alone are too much
                raise InputError(
                    "The mesh is too intricate for one texture: allow fewer triangles."
                )
            self._texel_m *= max(max(size_px) / max_side_px, 1.01)
        # Where texel (0, 0) lies in each chart's frame. All of the chart has a nearness above 1.
        self._origins_m = low_m - np.column_stack(
            [(corners_px + _GUTTER_PX) * self._texel_m, np.ones(len(low_m))]
        )
        self._scales_m = np.array([self._texel_m, self._texel_m, 1])
        self._places = ((flat_m - self._origins_m[of_vertex]) / self._scales_m).astype(np.float32)
        self._owners, self._nearness = rasterised(self._places, cut.triangles, *size_px)

    def hidden(self) -> NDArray[np.bool_]:
        """The triangles that share their texels with a part of the surface far from them."""
        columns, rows, own = self._places[self._cut.triangles].transpose(2, 0, 1)
        at = np.rint(rows.mean(axis=1)).astype(int), np.rint(columns.mean(axis=1)).astype(int)
        return np.asarray(self._nearness[at] > own.max(axis=1) + _HIDDEN_M + self._texel_m)

    def unwrapped(self, normals: Floats2) -> Unwrapped:
        # A sliver may cover the centre of no texel.
        corners = self._places[self._cut.triangles[:, 0]]
        columns, rows = np.rint(corners[:, :2]).astype(int).T
        bare = np.flatnonzero(self._owners[rows, columns] < 0)
        at = rows[bare], columns[bare]
        self._owners[at], self._nearness[at] = bare, corners[bare, 2]

        texels = np.flatnonzero(self._owners >= 0)
        charts = self._charts[self._owners.ravel()[texels]]
        texels = texels[np.argsort(charts, kind="stable")]
        points, (height, width) = np.empty((len(texels), 3), np.float32), self._owners.shape
        ends = np.cumsum(np.bincount(charts))
        for chart, (start, end) in enumerate(pairwise([0, *ends])):
            rows, columns = np.divmod(texels[start:end], width)
            places = np.column_stack([columns, rows, self._nearness[rows, columns]])
            points[start:end] = (places * self._scales_m + self._origins_m[chart]) @ self._frames[
                chart
            ]
        vertices = normals[self._sources], self._places[:, :2]
        return Unwrapped(self._cut, *vertices, self._texel_m, (width, height), texels, points)


def _bounds(points: Array, groups: Ints1) -> tuple[Array, Array]:
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return np.minimum.reduceat(points[order], starts), np.maximum.reduceat(points[order], starts)


def _packed(sizes_px: Ints2) -> tuple[Ints2, tuple[int, int]]:
    """Rectangles in rows, the tallest first: their corners, and the size of the near square."""
    width = int(max(sizes_px[:, 0].max(), 1.03 * sizes_px.prod(axis=1, dtype=float).sum() ** 0.5))
    order = np.argsort(-sizes_px[:, 1], kind="stable")
    ends = np.cumsum(np.append(0, sizes_px[order, 0]))
    corners, first, top = np.empty_like(sizes_px), 0, 0
    while first < len(order):
        end = int(np.searchsorted(ends, ends[first] + width, "right")) - 1
        corners[order[first:end], 0], corners[order[first:end], 1] = (
            ends[first:end] - ends[first],
            top,
        )
        first, top = end, top + int(sizes_px[order[first], 1])
    return corners, (width, top)
