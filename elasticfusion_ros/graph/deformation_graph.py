"""Optimisation of the deformation graph (Whelan et al., journal version, sections 4.1 and 4.3).

A node's unknowns are its 3x4 change, column by column. Every term but the rotation term is linear
in them, and treats x, y and z alike: one sparse matrix over four unknowns a node serves all three.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array

NEIGHBOURS = 4
ROTATION_WEIGHT, REGULARISATION_WEIGHT, CONSTRAINT_WEIGHT = 1.0, 10.0, 100.0
SMOOTHNESS_WEIGHT, PIN_WEIGHT = 100.0, 10.0
_ACROSS_BREAKS = 0.01  # nodes on either side of a break in odometry are neighbours in time only
_MAX_STEPS = 5
_SETTLED_M = 2e-4
_DAMPING = 1e-6  # holds a direction that no term does, such as about a line of nodes
_UPPER = np.triu_indices(3)
_UPPER_SCALE = np.where(_UPPER[0] == _UPPER[1], 1.0, 2**0.5)  # each off-diagonal counts twice


@dataclass(frozen=True, eq=False)
class Solution:
    """A deformation, and how hard it was to reach."""

    deformation: Deformation
    constraint_error_m: float  # root mean square over the relative constraints
    strain: float  # the most that a node pulls on its neighbours, as a share of their distance


def neighbours(count: int) -> np.ndarray:
    """(count, 4): the two nodes before and the two after in time, shifted at the ends."""
    own = np.arange(count)[:, None]
    run = np.clip(own - NEIGHBOURS // 2, 0, count - NEIGHBOURS - 1) + np.arange(NEIGHBOURS + 1)
    return np.asarray(run[run != own].reshape(count, NEIGHBOURS))


class GraphProblem:
    """Equation 22: the ends of each relative constraint meet, and the nodes are lightly pinned."""

    def __init__(
        self, nodes: TimedPoints, pairs: tuple[TimedPoints, TimedPoints], segments: np.ndarray
    ) -> None:
        """`segments` numbers each node's piece of odometry."""
        self._rest = Deformation.at_rest(nodes)
        self._regularisation, self._edge_lengths_m = self._edges(segments)
        self._constraints = self._shifts(pairs[0]) - self._shifts(pairs[1])  # equation 20
        self._wanted = pairs[1].positions - pairs[0].positions
        self._linear = sparse.vstack(
            [
                REGULARISATION_WEIGHT**0.5 * self._regularisation,
                SMOOTHNESS_WEIGHT**0.5 * self._turns(segments),
                PIN_WEIGHT**0.5 * self._shifts(nodes),  # equation 19
                CONSTRAINT_WEIGHT**0.5 * self._constraints,
            ],
            format="csr",
        )
        at_rest = np.zeros((self._linear.shape[0] - len(self._wanted), 3))
        self._targets = np.concatenate([at_rest, CONSTRAINT_WEIGHT**0.5 * self._wanted])

    def residuals(self, unknowns: Array) -> Array:
        """The weighted residuals of all terms, for (nodes, 4, 3) unknowns, flat or not."""
        linear = self._linear @ unknowns.reshape(-1, 3) - self._targets
        return np.concatenate([_rotation_residuals(unknowns), linear.ravel()])

    def jacobian(self, unknowns: Array) -> sparse.csr_matrix:
        """The derivative of `residuals` by the flat unknowns."""
        linear = sparse.kron(self._linear, sparse.identity(3))
        return sparse.vstack([_rotation_jacobian(unknowns), linear], format="csr")

    def solve(self) -> Solution | None:
        """Gauss-Newton with a sparse factorisation. None for a singular system or a NaN."""
        unknowns = np.zeros(12 * len(self._rest.nodes))
        if not (np.isfinite(self._linear.data).all() and np.isfinite(self._targets).all()):
            return None
        factors = None
        for _ in range(_MAX_STEPS):
            jacobian = self.jacobian(unknowns)
            # Only the rotation term's Jacobian changes, and little unless nodes turn far.
            if factors is None or np.abs(unknowns.reshape(-1, 4, 3)[:, :3]).max() > 0.05:
                hessian = jacobian.T @ jacobian + _DAMPING * sparse.identity(len(unknowns))
                try:
                    factors = splu(
                        hessian.tocsc(),
                        permc_spec="MMD_AT_PLUS_A",
                        diag_pivot_thresh=0,
                        options={"SymmetricMode": True},
                    )
                except RuntimeError:
                    return None
            step = factors.solve(jacobian.T @ self.residuals(unknowns))
            unknowns -= step
            if not np.abs(step).max() > _SETTLED_M:
                break
        return self._solution(unknowns)

    def _solution(self, unknowns: Array) -> Solution | None:
        changes = np.ascontiguousarray(unknowns.reshape(-1, 4, 3).swapaxes(1, 2))
        deformation = Deformation(self._rest.nodes, changes)
        if not np.isfinite(changes).all():
            return None
        misses = self._constraints @ unknowns.reshape(-1, 3) - self._wanted
        pulls_m = np.linalg.norm(self._regularisation @ unknowns.reshape(-1, 3), axis=1)
        matrices = deformation.matrices
        stretch = np.abs(np.linalg.svd(matrices, compute_uv=False) - 1).max()
        strain = max(stretch, (pulls_m / np.maximum(self._edge_lengths_m, 1)).max())
        return Solution(deformation, float(np.sqrt(3 * np.mean(misses**2))), float(strain))

    def _rows(self, positions: Array, nodes: np.ndarray, weights: Array) -> sparse.csr_matrix:
        """Row i gives the shift of position i: the weighted sum of its nodes' affine changes."""
        offsets = positions[:, None] - self._rest.nodes.positions[nodes]
        values = np.concatenate([offsets, np.ones((*nodes.shape, 1))], axis=2) * weights[..., None]
        columns = 4 * nodes[..., None] + np.arange(4)
        starts = np.arange(len(nodes) + 1) * 4 * nodes.shape[1]
        shape = len(nodes), 4 * len(self._rest.nodes)
        rows = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), shape)
        rows.eliminate_zeros()
        return rows

    def _shifts(self, points: TimedPoints) -> sparse.csr_matrix:
        return self._rows(points.positions, *self._rest.influence(points))

    def _edges(self, segments: np.ndarray) -> tuple[sparse.csr_matrix, Array]:
        """Equation 17: a node should move its neighbour as the neighbour moves itself."""
        positions = self._rest.nodes.positions
        others = neighbours(len(positions)).ravel()
        owners = np.repeat(np.arange(len(positions)), NEIGHBOURS)
        signs = np.outer(
            np.where(segments[owners] == segments[others], 1, _ACROSS_BREAKS), [1.0, -1.0]
        )
        rows = self._rows(positions[others], np.stack([owners, others], axis=1), signs)
        return rows, np.linalg.norm(positions[others] - positions[owners], axis=1)

    def _turns(self, segments: np.ndarray) -> sparse.csr_matrix:
        """Beyond the paper: successive nodes turn alike.

        Equation 17 alone lets the map hinge wherever a few nodes happen to stand in a line, and
        the whole correction gathers there.
        """
        links = np.where(np.diff(segments) == 0, 1, _ACROSS_BREAKS)
        steps = sparse.diags([links, -links], [0, 1], shape=(len(links), len(segments)))
        return sparse.kron(steps, np.eye(4)[:3], format="csr")


def _columns(unknowns: Array) -> Array:
    """Each node's matrix, transposed: [node, j] is its column j."""
    return np.asarray(unknowns.reshape(-1, 4, 3)[:, :3] + np.eye(3))


def _rotation_residuals(unknowns: Array) -> Array:
    """Equation 16: the six distinct entries of R'R - I."""
    columns = _columns(unknowns)
    excess = columns @ columns.swapaxes(1, 2) - np.eye(3)
    return np.asarray(ROTATION_WEIGHT**0.5 * _UPPER_SCALE * excess[:, _UPPER[0], _UPPER[1]]).ravel()


def _rotation_jacobian(unknowns: Array) -> sparse.bsr_matrix:
    columns = _columns(unknowns)
    blocks = np.zeros((len(columns), 6, 4, 3))
    for row, (j, k) in enumerate(zip(*_UPPER, strict=True)):
        blocks[:, row, j] += columns[:, k]
        blocks[:, row, k] += columns[:, j]
    blocks *= ROTATION_WEIGHT**0.5 * _UPPER_SCALE[:, None, None]
    diagonal = np.arange(len(columns) + 1)
    return sparse.bsr_matrix((blocks.reshape(-1, 6, 12), diagonal[:-1], diagonal))
