"""Triangles, and what follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Ints1, Ints2
from elasticfusion_ros.core.geometry.transforms import Array

_SMOOTHING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Surface:
    """As a `Mesh`, without colours."""

    vertices: Floats2
    triangles: Ints2

    @cached_property
    def area_vectors(self) -> Floats2:
        """Each triangle's normal times its area."""
        first, second, third = (self.vertices[each] for each in self.triangles.T)
        return np.asarray(np.cross(second - first, third - first) / 2, np.float32)

    @cached_property
    def areas_m2(self) -> Floats1:
        """Of each triangle."""
        return np.asarray(np.linalg.norm(self.area_vectors, axis=1))

    @cached_property
    def vertex_normals(self) -> Floats2:
        """Of unit length, even where the triangles cancel."""
        return _unit(self._incidence.T @ self.area_vectors)

    @cached_property
    def broad_normals(self) -> Floats2:
        """Of the surface round each triangle, without the sensor's noise."""
        vectors = self.area_vectors
        for _ in range(_SMOOTHING_ROUNDS):
            vectors = self._incidence @ (self._incidence.T @ vectors)
            vectors = _unit(vectors) * self.areas_m2[:, None]
        return _unit(vectors)

    @cached_property
    def _incidence(self) -> csr_array:
        corners, shape = self.triangles.ravel(), (len(self.triangles), len(self.vertices))
        starts = np.arange(0, len(corners) + 1, 3)
        return csr_array((np.ones(len(corners), np.float32), corners, starts), shape)

    def part(self, kept: NDArray[np.bool_]) -> "Surface":
        """Some of the triangles, and no vertex but theirs."""
        triangles, is_used = self.triangles[kept], np.zeros(len(self.vertices), bool)
        is_used[triangles] = True
        return Surface(self.vertices[is_used], (np.cumsum(is_used, dtype=np.int32) - 1)[triangles])

    def pieces(self) -> Ints1:
        """For each triangle, the number of the connected piece that it is in."""
        ends = self.triangles[:, :2].ravel(), self.triangles[:, 1:].ravel()
        return np.asarray(linked(*ends, len(self.vertices))[self.triangles[:, 0]])


def linked(firsts: Ints1, seconds: Ints1, count: int) -> Ints1:
    """For each of so many vertices, a number that it shares with all that edges join it to."""
    links = coo_array((np.ones(len(firsts), bool), (firsts, seconds)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def sums_of(rows: np.ndarray, groups: np.ndarray, count: int) -> Array:
    """(count, columns): the sum of the rows in each group."""
    return np.column_stack([np.bincount(groups, column, count) for column in rows.T]).astype(float)


def _unit(vectors: Floats2) -> Floats2:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(
        np.where(lengths > 1e-15, vectors / lengths.clip(1e-15), (0, 0, 1)), np.float32
    )
