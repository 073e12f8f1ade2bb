"""Sparse normal equations in blocks of 6x6, and their Cholesky factorisation.

SciPy orders the unknowns and finds the fill-in, on a matrix with one number for each block. Its
own factorisation of the whole matrix takes several times as long as the kernel here.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2, Doubles3, Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import inlined, kernel
from elasticfusion_ros.core.geometry.transforms import Array

DAMPING = 1e-7
HELD = -1  # in place of a twist that is no unknown
Terms = tuple[Array, Array, Array]  # (n, 6) errors, (n, 2, 6, 6) derivatives, and information


def factorised(matrix: sparse.spmatrix) -> SuperLU:
    """Of a positive definite matrix, in an order that keeps the factors sparse."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


class BlockSystem:
    """For a number of twists, and measurements that each concern two of them.

    It holds the lower triangle column by column, in the order of elimination.
    """

    def __init__(self, count: int, ends: NDArray[np.intp]) -> None:
        """`ends` are the (n, 2) twists of each measurement."""
        first, second = ends[ends.min(axis=1) != HELD].T
        every = np.arange(count)
        # Barely dominant, so that no number of the fill-in underflows to zero.
        degrees = np.bincount(np.append(first, second), minlength=count) + 1e-6
        at = np.concatenate([first, second, every]), np.concatenate([second, first, every])
        values = np.append(np.full(2 * len(first), -1.0), degrees)
        factors = factorised(sparse.csc_matrix((values, at), (count, count)))
        lower = factors.L
        lower.sort_indices()
        self._places = np.asarray(factors.perm_c, np.int32)
        self._starts, self._rows = lower.indptr.astype(np.int32), lower.indices.astype(np.int32)
        self._ends = np.append(self._places, np.int32(HELD))[ends]
        self._blocks, self._gradient = np.empty((len(self._rows), 6, 6)), np.empty((count, 6))

    def fill(self, *groups: Terms) -> None:
        """From all measurements, in the order of their ends."""
        self._blocks[:], self._gradient[:], done = 0, 0, 0
        for errors, jacobians, information in groups:
            terms = self._ends[done:], errors, jacobians.reshape(-1, 6, 6), information
            _add(*terms, self._starts, self._rows, self._blocks, self._gradient)
            done += len(errors)

    def step(self) -> Array:
        """The (count, 6) step of Gauss-Newton. It uses the equations up."""
        _factorise(self._starts, self._rows, self._blocks)
        _substitute(self._starts, self._rows, self._blocks, self._gradient)
        return -self._gradient[self._places]

    def equations(self) -> tuple[sparse.csc_matrix, Array]:
        """The Hessian and the gradient."""
        blocks = self._blocks.swapaxes(1, 2).copy()
        blocks[self._starts[:-1]] /= 2
        upper = sparse.bsr_matrix((blocks, self._rows, self._starts), (self._gradient.size,) * 2)
        order = (6 * self._places[:, None] + np.arange(6)).ravel()
        return (upper + upper.T).tocsr()[order].tocsc()[:, order], self._gradient.ravel()[order]


@inlined
def _add_product(out: Doubles2, sign: float, left: Doubles2, right: Doubles2) -> None:
    """`out += sign * left @ right.T`."""
    for i in range(6):
        a, b, c, d, e, f = left[i, 0], left[i, 1], left[i, 2], left[i, 3], left[i, 4], left[i, 5]
        for j in range(6):
            half = a * right[j, 0] + b * right[j, 1] + c * right[j, 2]
            out[i, j] += sign * (half + d * right[j, 3] + e * right[j, 4] + f * right[j, 5])


@kernel
def _add(
    ends: Ints2,
    errors: Doubles2,
    jacobians: Doubles3,
    information: Doubles3,
    starts: Ints1,
    rows: Ints1,
    blocks: Doubles3,
    gradient: Doubles2,
) -> None:
    turned, weighted = np.empty((2, 6, 6)), np.empty((6, 6))
    for n in range(len(errors)):
        for i in range(6):
            for j in range(6):
                turned[0, i, j], turned[1, i, j] = (
                    jacobians[2 * n, j, i],
                    jacobians[2 * n + 1, j, i],
                )
        for side in range(2):
            own, other = ends[n, side], ends[n, 1 - side]
            if own == HELD:
                continue
            for i in range(6):
                for j in range(6):
                    weighted[i, j] = 0.0
            _add_product(weighted, 1.0, turned[side], information[n])
            for i in range(6):
                for j in range(6):
                    gradient[own, i] += weighted[i, j] * errors[n, j]
            _add_product(blocks[starts[own]], 1.0, weighted, turned[side])
            if HELD < other < own:
                at = starts[other]
                while rows[at] != own:
                    at += 1
                _add_product(blocks[at], 1.0, weighted, turned[1 - side])


@inlined
def _divide(row: Doubles1, root: Doubles2, count: int) -> None:
    """Forward substitution of the first numbers of a row. A root's diagonal is kept inverted."""
    for j in range(count):
        total = row[j]
        for k in range(j):
            total -= row[k] * root[j, k]
        row[j] = total * root[j, j]


@kernel
def _factorise(starts: Ints1, rows: Ints1, blocks: Doubles3) -> None:
    for column in range(len(starts) - 1):
        first, end = starts[column], starts[column + 1]
        root = blocks[first]
        for i in range(6):
            _divide(root[i], root, i)
            rest = root[i, i] + DAMPING
            for k in range(i):
                rest -= root[i, k] * root[i, k]
            root[i, i] = 1 / math.sqrt(max(rest, DAMPING))
        for below in range(first + 1, end):
            for i in range(6):
                _divide(blocks[below, i], root, 6)
        for right in range(first + 1, end):
            at = starts[rows[right]]
            for left in range(right, end):
                while rows[at] != rows[left]:
                    at += 1
                _add_product(blocks[at], -1.0, blocks[left], blocks[right])


@kernel
def _substitute(starts: Ints1, rows: Ints1, blocks: Doubles3, values: Doubles2) -> None:
    for column in range(len(values)):
        _divide(values[column], blocks[starts[column]], 6)
        for at in range(starts[column] + 1, starts[column + 1]):
            for i in range(6):
                for j in range(6):
                    values[rows[at], i] -= blocks[at, i, j] * values[column, j]
    for column in range(len(values) - 1, -1, -1):
        for at in range(starts[column] + 1, starts[column + 1]):
            for i in range(6):
                for j in range(6):
                    values[column, j] -= blocks[at, i, j] * values[rows[at], i]
        root = blocks[starts[column]]
        for i in range(5, -1, -1):
            values[column, i] *= root[i, i]
            for j in range(i):
                values[column, j] -= root[i, j] * values[column, i]
