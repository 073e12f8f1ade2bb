"""A smooth deformation of the surface."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import kernel
from elasticfusion_ros.core.geometry.transforms import Array, transform_points
from elasticfusion_ros.core.geometry.warp import (
    BLOCK,
    CANDIDATES,
    SCRATCH,
    Nodes,
    find_reach,
    first_candidate,
    warp_block,
    weigh,
)


@dataclass(frozen=True, eq=False)
class TimedPoints:
    """Points of the map. Two passes over one wall differ only in the time of their birth."""

    positions: Array  # (..., 3)
    times_s: Array  # (...)

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, index: int | slice | np.ndarray) -> "TimedPoints":
        return TimedPoints(self.positions[index], self.times_s[index])

    def table(self) -> Array:
        """(..., 4): x, y, z and the time."""
        return np.concatenate([self.positions, self.times_s[..., None]], axis=-1)

    @staticmethod
    def from_table(table: Array) -> "TimedPoints":
        """The inverse of `table`."""
        return TimedPoints(table[..., :3], table[..., 3])

    def placed(self, new_from_old: Array) -> "TimedPoints":
        """The same points in another frame."""
        return TimedPoints(transform_points(new_from_old, self.positions), self.times_s)

    @staticmethod
    def joined(parts: list["TimedPoints"]) -> "TimedPoints":
        """All the points of flat parts, in order."""
        return TimedPoints(
            np.concatenate([np.zeros((0, 3)), *(part.positions for part in parts)]),
            np.concatenate([np.zeros(0), *(part.times_s for part in parts)]),
        )


@dataclass(frozen=True, eq=False)
class Deformation:
    """An affine transform about each node of a graph (journal paper, section 4)."""

    nodes: TimedPoints  # in order of time; at least `warp.CANDIDATES`
    changes: Array  # (n, 3, 4): each node's matrix less the identity, then its translation

    @classmethod
    def at_rest(cls, nodes: TimedPoints) -> "Deformation":
        """The deformation that moves nothing."""
        return cls(nodes, np.zeros((len(nodes), 3, 4)))

    @property
    def matrices(self) -> Array:
        """Each node's 3x3 matrix."""
        return np.asarray(self.changes[:, :, :3] + np.eye(3))

    def is_sound(self) -> bool:
        """Whether it can be applied: whole, finite, and turning nothing inside out."""
        arrays = self.changes, self.nodes.positions, self.nodes.times_s
        if len(self.nodes) < CANDIDATES or not all(np.isfinite(part).all() for part in arrays):
            return False
        return bool((np.abs(np.linalg.det(self.matrices) - 1) < 0.5).all())

    @cached_property
    def for_kernels(self) -> Nodes:
        """The graph as a kernel's argument."""
        normal_matrices = np.zeros_like(self.changes)
        normal_matrices[:, :, :3] = np.linalg.inv(self.matrices).swapaxes(1, 2)
        arrays = self.nodes.times_s, self.nodes.positions, self.changes, normal_matrices
        return Nodes(*(np.ascontiguousarray(array, np.float32) for array in arrays))

    def influence(self, points: TimedPoints) -> tuple[np.ndarray, Array]:
        """For each of n points, its candidate nodes and their weights: two (n, CANDIDATES)."""
        positions = np.ascontiguousarray(points.positions, np.float32).reshape(-1, 3)
        firsts = np.empty(len(positions), np.int32)
        weights = np.empty((len(positions), CANDIDATES), np.float32)
        times_s = points.times_s.astype(np.float32).ravel()
        _influence(self.for_kernels, positions, times_s, firsts, weights)
        shares = weights / weights.sum(axis=1, keepdims=True, dtype=np.float64)
        return firsts[:, None] + np.arange(CANDIDATES), shares

    def warp(self, positions: Floats2, normals: Floats2, born_s: Floats1) -> None:
        """Equations 13 and 14, in place. It is fastest for points in order of birth."""
        _warp(self.for_kernels, positions, normals, born_s)


@kernel
def _warp(nodes: Nodes, positions: Floats2, normals: Floats2, born_s: Floats1) -> None:
    """Algorithm 1, for each run of points that share their candidates."""
    scratch, start = np.zeros(1, SCRATCH), 0
    while start < len(born_s):
        s, first, count = scratch[0], first_candidate(nodes.times_s, born_s[start]), 1
        while count < min(BLOCK, len(born_s) - start) and born_s[start + count] == born_s[start]:
            count += 1
        for i in range(count):
            point, normal = positions[start + i], normals[start + i]
            s.x[i], s.y[i], s.z[i] = point[0], point[1], point[2]
            s.nx[i], s.ny[i], s.nz[i] = normal[0], normal[1], normal[2]
        warp_block(nodes, first, s, count)
        for i in range(count):
            point, normal = positions[start + i], normals[start + i]
            point[0], point[1], point[2] = s.x[i], s.y[i], s.z[i]
            normal[0], normal[1], normal[2] = s.nx[i], s.ny[i], s.nz[i]
        start += count


@kernel
def _influence(
    nodes: Nodes, positions: Floats2, times_s: Floats1, firsts: Ints1, weights: Floats2
) -> None:
    scratch = np.zeros(1, SCRATCH)
    for point in range(len(positions)):
        s, first = scratch[0], first_candidate(nodes.times_s, times_s[point])
        s.x[0], s.y[0], s.z[0] = positions[point, 0], positions[point, 1], positions[point, 2]
        find_reach(nodes, first, s, 1)
        firsts[point] = first
        for candidate in range(CANDIDATES):
            weigh(nodes, first + candidate, s, 1)
            weights[point, candidate] = s.weight[0]
