"""Robust optimisation of one map's poses: Gauss-Newton with a sparse factorisation.

It uses SciPy, since GTSAM has no wheel for Python 3.10 on ARM. A pose's unknowns are a twist in
its own frame.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import Array, adjoint, cross_matrix
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.pose_graph import Mask, Records

_MAX_STEPS = 12
_SETTLED_M = 5e-4
_CAUCHY_SQUARE = 16.0  # a measurement with this squared error, in sigmas, has half its weight
_SQUARE_RAD = np.radians(5)  # a wall that is farther from the main directions is not one of them
# How the anchor resists a step along the map's axes.
_ANCHOR = np.diag([1e12, 1e12, 1.0, 1.0, 1.0, 1e12])
_FIXED = 1e12 * np.eye(6)


@dataclass(frozen=True, eq=False)
class Solution:
    """Poses, and how badly they fit."""

    poses: Array
    cost: float
    squares: Array  # each edge's squared error, in sigmas


def optimise(
    poses: Array, edges: Records, priors: Records, anchor: int, firm: Mask, is_fixed: bool = False
) -> Solution:
    """The best poses for the edges of one map. `firm` edges are never taken for outliers.

    Priors may tilt and lift the anchor, unless it `is_fixed`.
    """
    poses = poses.copy()
    for _ in range(_MAX_STEPS):
        members, hessian, gradient = linearise(poses, edges, priors, anchor, firm, is_fixed)
        steps = solve(hessian, gradient).reshape(-1, 6)[:-1]
        poses[members] = stepped(poses[members], steps)
        if np.abs(steps).max() < _SETTLED_M:
            break
    return assess(poses, edges, priors, firm)


def linearise(
    poses: Array, edges: Records, priors: Records, anchor: int, firm: Mask, is_fixed: bool
) -> tuple[NDArray[np.intp], sparse.csc_matrix, Array]:
    """The keyframes of the map, and the Hessian and the gradient of their twists.

    One more twist is that of the building, whose heading is unknown too.
    """
    members = np.unique([anchor, *edges["first"], *edges["second"]])
    ends = np.searchsorted(members, np.stack([edges["first"], edges["second"]], axis=1))
    held, tied = np.searchsorted(members, anchor), np.searchsorted(members, priors["keyframe"])
    tied = np.stack([tied, np.full_like(tied, len(members))], axis=1)
    robust, own = ~firm & (edges["kind"] != EdgeKind.ODOMETRY), poses[members]
    errors, jacobians = edge_errors(own[ends], edges["first_from_second"])
    weights = _weights(_squares(errors, edges), robust)[:, None, None] * edges["information"]
    prior_errors, prior_jacobians = errors_of_priors(own[tied[:, 0]], priors)
    prior_weights = _weights(prior_errors**2, True)[:, :, None] * np.eye(4)
    axes, hold = np.kron(np.eye(2), own[held, :3, :3]), _FIXED if is_fixed else _ANCHOR
    return members, *_summed(
        len(members) + 1,
        (ends, errors, jacobians, weights),
        (tied, prior_errors, prior_jacobians, prior_weights),
        (np.array([[held]]), np.zeros((1, 6)), axes[None, None], hold[None]),
    )


def solve(hessian: sparse.csc_matrix, gradient: Array) -> Array:
    """The step of Gauss-Newton."""
    damped, options = hessian + 1e-7 * sparse.identity(len(gradient)), {"SymmetricMode": True}
    factors = splu(damped.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.asarray(-factors.solve(gradient))


def stepped(poses: Array, twists: Array) -> Array:
    """Each pose after a small step in its own frame."""
    moved = poses.copy()
    moved[:, :3, 3] += np.einsum("nij,nj->ni", poses[:, :3, :3], twists[:, :3])
    turned = Rotation.from_matrix(poses[:, :3, :3]) * Rotation.from_rotvec(twists[:, 3:])
    moved[:, :3, :3] = turned.as_matrix()
    return moved


def assess(poses: Array, edges: Records, priors: Records, firm: Mask) -> Solution:
    """The cost of poses as they are."""
    pairs = poses[np.stack([edges["first"], edges["second"]], axis=1)]
    squares = _squares(edge_errors(pairs, edges["first_from_second"])[0], edges)
    of_priors = errors_of_priors(poses[priors["keyframe"]], priors)[0].ravel() ** 2
    robust = ~firm & (edges["kind"] != EdgeKind.ODOMETRY)
    doubted = np.concatenate([squares[robust], of_priors])
    cost = squares[~robust].sum() + _CAUCHY_SQUARE * np.log1p(doubted / _CAUCHY_SQUARE).sum()
    return Solution(poses, float(cost), squares)


def edge_errors(pairs: Array, first_from_second: Array) -> tuple[Array, Array]:
    """For (n, 2, 4, 4) poses, each edge's error as a twist, and its (n, 2, 6, 6) derivatives."""
    if not len(pairs):
        return np.zeros((0, 6)), np.zeros((0, 2, 6, 6))
    second_from_first = np.linalg.inv(pairs[:, 1]) @ pairs[:, 0]
    gaps = np.linalg.inv(second_from_first @ first_from_second)
    turns = Rotation.from_matrix(gaps[:, :3, :3]).as_rotvec()
    cross, by_second = cross_matrix(turns), np.zeros((len(pairs), 6, 6))
    by_second[:, :3, :3] = gaps[:, :3, :3]
    by_second[:, 3:, 3:] = np.eye(3) + cross / 2 + cross @ cross / 12  # the inverse right Jacobian
    by_first = -by_second @ adjoint(second_from_first)
    return np.hstack([gaps[:, :3, 3], turns]), np.stack([by_first, by_second], axis=1)


def errors_of_priors(poses: Array, priors: Records) -> tuple[Array, Array]:
    """In sigmas: the tilt along x and y, and the errors of height and of heading.

    The (n, 2, 4, 6) derivatives are by the pose and by the building's pose.
    """
    rotations, jacobians = poses[:, :3, :3], np.zeros((len(poses), 2, 4, 6))
    ups, walls = (np.einsum("nij,nj->ni", rotations, priors[name]) for name in ("up", "wall"))
    askew = _askew(walls[:, 0] + 1j * walls[:, 1], priors["wall_weight"])
    errors = np.column_stack([ups[:, :2], poses[:, 2, 3] - priors["height_m"], askew])
    jacobians[:, 0, :2, 3:] = -(rotations @ cross_matrix(priors["up"]))[:, :2]
    jacobians[:, 0, 2, :3] = rotations[:, 2]
    is_square = np.abs(askew) < _SQUARE_RAD
    jacobians[is_square, 0, 3, 3:], jacobians[is_square, 1, 3, 5] = rotations[is_square, 2], -1
    names = "up_weight", "up_weight", "height_weight", "wall_weight"
    weights = np.stack([priors[name] for name in names], axis=1)
    return errors * weights, jacobians * weights[:, None, :, None]


def _askew(normals: Array, weights: Array) -> Array:
    """Each wall's angle from the commonest four directions, up to a limit."""
    folded = normals**4  # a fourth power makes the four directions one
    tried = folded[:: len(folded) // 64 + 1, None]
    alike = (np.abs(np.angle(folded * tried.conj())) < 4 * _SQUARE_RAD) * weights**2
    main = alike[alike.sum(axis=1).argmax()] @ folded if len(folded) else 1
    return np.asarray(np.clip(np.angle(folded * np.conj(main)) / 4, -_SQUARE_RAD, _SQUARE_RAD))


def _squares(errors: Array, edges: Records) -> Array:
    return np.asarray(np.einsum("ni,nij,nj->n", errors, edges["information"], errors))


def _weights(squares: Array, robust: Mask | bool) -> Array:
    return np.asarray(1 / (1 + robust * squares / _CAUCHY_SQUARE))


def _summed(
    count: int, *terms: tuple[np.ndarray, Array, Array, Array]
) -> tuple[sparse.csc_matrix, Array]:
    """Each term has the poses that it concerns, its errors, its derivatives and its information."""
    rows, columns, values, gradient = [], [], [], np.zeros((count, 6))
    for poses, errors, jacobians, information in terms:
        weighted = jacobians.swapaxes(2, 3) @ information[:, None]
        np.add.at(gradient, poses, (weighted @ errors[:, None, :, None])[..., 0])
        blocks, unknowns = (
            weighted[:, :, None] @ jacobians[:, None],
            6 * poses[..., None] + range(6),
        )
        rows.append(np.broadcast_to(unknowns[:, :, None, :, None], blocks.shape).ravel())
        columns.append(np.broadcast_to(unknowns[:, None, :, None, :], blocks.shape).ravel())
        values.append(blocks.ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_matrix(entries, (6 * count, 6 * count)), gradient.ravel()
