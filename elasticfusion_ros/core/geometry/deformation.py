"""A deformation of the map, and how it moves whatever is anchored there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import kernel
from elasticfusion_ros.core.geometry.transforms import Array, fit_transform
from elasticfusion_ros.core.geometry.warp import (
    CANDIDATES,
    SCRATCH,
    Nodes,
    find_reach,
    first_candidate,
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

    @staticmethod
    def stacked(sets: list["TimedPoints"]) -> "TimedPoints":
        """Sets of one size, along a new first axis."""
        times_s = np.array([each.times_s for each in sets], np.float64)
        positions = np.array([each.positions for each in sets], np.float64)
        return TimedPoints(positions.reshape(*times_s.shape, 3), times_s)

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

    @classmethod
    def piecewise(cls, starts_s: ArrayLike, new_from_old: Array) -> "Deformation":
        """Rigid moves, each of all that was born from its start on; the first, of all before too.

        Each gets nodes of its own: half of a point's candidates at its start and half at its end.
        """
        edges_s = np.nextafter(np.asarray(starts_s, np.float32), np.float32(-np.inf))
        edges_s = np.array([edges_s[0] - 1, *edges_s[1:], np.finfo(np.float32).max], np.float64)
        times_s = np.repeat(np.column_stack([edges_s[:-1], edges_s[1:]]), CANDIDATES // 2)
        changes = np.repeat((new_from_old - np.eye(4))[:, :3], CANDIDATES, axis=0)
        return cls(TimedPoints(np.zeros((len(times_s), 3)), times_s), changes)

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

    def move(self, points: TimedPoints) -> TimedPoints:
        """Equation 13."""
        nodes, weights = self.influence(points)
        # About the origin, each node's change is one 3x4 matrix, and matrices can be blended.
        about_origin = self.changes.copy()
        about_origin[:, :, 3] -= np.einsum(
            "nij,nj->ni", self.changes[:, :, :3], self.nodes.positions
        )
        blended = np.zeros((len(nodes), 3, 4))
        for node, weight in zip(nodes.T, weights.T, strict=True):
            blended += weight[:, None, None] * about_origin[node]
        positions = points.positions.reshape(-1, 3)
        shifts = np.einsum("nij,nj->ni", blended[:, :, :3], positions) + blended[:, :, 3]
        return TimedPoints((positions + shifts).reshape(points.positions.shape), points.times_s)

    def carry(self, anchors: TimedPoints) -> tuple[TimedPoints, Array]:
        """Move n sets of points, (n, k, 3), and give the rigid `new_from_old` of each set.

        A camera pose is anchored by points that it saw, so it follows the surface that it was
        tracked against, even when that was mapped long before.
        """
        moved = self.move(anchors)
        return moved, fit_transform(moved.positions, anchors.positions)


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
