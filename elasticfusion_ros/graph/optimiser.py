"""Robust optimisation of one map's poses: Gauss-Newton with a sparse factorisation.

GTSAM has no wheel for Python 3.10 on ARM. A pose's unknowns are a twist in its own frame.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2, Doubles3
from elasticfusion_ros.core.compute.kernels import inlined, kernel
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.block_system import DAMPING, HELD, BlockSystem, factorised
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
    forgiven: Array  # how much of that the robust loss leaves out of the cost


class _Problem:
    """The keyframes that may move, and the equations of their twists and of the building's."""

    def __init__(
        self, edges: Records, priors: Records, anchor: int, firm: Mask, is_fixed: bool, free: Mask
    ) -> None:
        self._priors, self._anchor = priors, anchor
        self._steps, self._information = (
            edges["first_from_second"].copy(),
            edges["information"].copy(),
        )
        self._robust = _is_robust(edges, firm)
        self._hold = _FIXED if is_fixed else _ANCHOR
        self._ends = np.stack([edges["first"], edges["second"]], axis=1)
        members = np.unique(np.append(self._ends, anchor))
        self.members = members = members[free[members]]
        twists = np.full(len(free), HELD)
        twists[members] = range(len(members))
        tied = np.stack([twists[priors["keyframe"]], np.full(len(priors), len(members))], axis=1)
        ends = np.concatenate([twists[self._ends], tied, [(twists[anchor], HELD)]])
        self._system = BlockSystem(len(members) + 1, ends)

    def linearised(self, poses: Array) -> BlockSystem:
        priors, axes = self._priors, np.zeros((1, 2, 6, 6))
        errors, jacobians = edge_errors(poses[self._ends], self._steps)
        weights = _weights(_squares(errors, self._information), self._robust)
        of_priors = errors_of_priors(poses[priors["keyframe"]], priors)
        axes[0, 0, :3, :3] = axes[0, 0, 3:, 3:] = poses[self._anchor, :3, :3]
        self._system.fill(
            (errors, jacobians, weights[:, None, None] * self._information),
            (*of_priors, _weights(of_priors[0] ** 2, True)[:, :, None] * np.eye(6)),
            (np.zeros((1, 6)), axes, self._hold[None]),
        )
        return self._system


def optimise(
    poses: Array,
    edges: Records,
    priors: Records,
    anchor: int,
    firm: Mask,
    is_fixed: bool = False,
    free: Mask | None = None,
) -> Solution:
    """The best poses for the edges of one map. `firm` edges are never taken for outliers.

    Priors may tilt and lift the anchor, unless it `is_fixed`. Only `free` keyframes move.
    """
    poses, free = poses.copy(), np.ones(len(poses), bool) if free is None else free
    problem = _Problem(edges, priors, anchor, firm, is_fixed, free)
    for _ in range(_MAX_STEPS * bool(len(problem.members))):
        steps = problem.linearised(poses).step()[:-1]
        poses[problem.members] = stepped(poses[problem.members], steps)
        if np.abs(steps).max() < _SETTLED_M:
            break
    return assess(poses, edges, priors, firm)


def linearise(
    poses: Array, edges: Records, priors: Records, anchor: int, firm: Mask, is_fixed: bool
) -> tuple[NDArray[np.intp], sparse.csc_matrix, Array]:
    """The keyframes of the map, and the Hessian and the gradient of their twists.

    One more twist is that of the building, whose heading is unknown too.
    """
    problem = _Problem(edges, priors, anchor, firm, is_fixed, np.ones(len(poses), bool))
    return problem.members, *problem.linearised(poses).equations()


def solve(hessian: sparse.csc_matrix, gradient: Array) -> Array:
    """The step of Gauss-Newton, for equations that have more unknowns than the graph's."""
    damped = hessian + DAMPING * sparse.identity(len(gradient))
    return np.asarray(-factorised(damped).solve(gradient))


def stepped(poses: Array, twists: Array) -> Array:
    """Each pose after a small step in its own frame."""
    moved = poses.copy()
    moved[:, :3, 3] += np.einsum("nij,nj->ni", poses[:, :3, :3], twists[:, :3])
    turned = poses[:, :3, :3] @ Rotation.from_rotvec(twists[:, 3:]).as_matrix()
    # One of Newton's steps towards a rotation, so that rounding errors do not add up.
    moved[:, :3, :3] = 1.5 * turned - 0.5 * turned @ (turned.swapaxes(1, 2).copy() @ turned)
    return moved


def assess(poses: Array, edges: Records, priors: Records, firm: Mask) -> Solution:
    """The cost of poses as they are."""
    pairs = poses[np.stack([edges["first"], edges["second"]], axis=1)]
    squares = _squares(
        edge_errors(pairs, edges["first_from_second"])[0], edges["information"].copy()
    )
    of_priors = errors_of_priors(poses[priors["keyframe"]], priors)[0].ravel() ** 2
    costs = np.where(_is_robust(edges, firm), _cauchy(squares), squares)
    return Solution(poses, float(costs.sum() + _cauchy(of_priors).sum()), squares, squares - costs)


def edge_errors(pairs: Array, first_from_second: Array) -> tuple[Array, Array]:
    """For (n, 2, 4, 4) poses, each edge's error as a twist, and its (n, 2, 6, 6) derivatives."""
    errors, jacobians = np.empty((len(pairs), 6)), np.zeros((len(pairs), 2, 6, 6))
    poses = (
        np.require(each, requirements=("C", "A", "W")).reshape(-1, 4, 4)
        for each in (pairs, first_from_second)
    )
    _edge_errors(next(poses), next(poses), errors, jacobians.reshape(-1, 6, 6))
    return errors, jacobians


@inlined
def _between(first: Doubles2, second: Doubles2, out: Doubles2) -> None:
    """The upper three rows of `inverse(first) @ second`."""
    for i in range(3):
        for j in range(4):
            out[i, j] = 0.0
        for k in range(3):
            for j in range(4):
                out[i, j] += first[k, i] * second[k, j]
            out[i, 3] -= first[k, i] * first[k, 3]


@inlined
def _rotation_vector(turn: Doubles2, out: Doubles1) -> None:
    out[0], out[1], out[2] = (
        turn[2, 1] - turn[1, 2],
        turn[0, 2] - turn[2, 0],
        turn[1, 0] - turn[0, 1],
    )
    cosine = (turn[0, 0] + turn[1, 1] + turn[2, 2] - 1) / 2
    angle = math.atan2(math.sqrt(out[0] ** 2 + out[1] ** 2 + out[2] ** 2) / 2, cosine)
    if cosine < 0:  # towards half a turn, only the symmetric part tells the axis
        most = 0 if turn[0, 0] > turn[1, 1] else 1
        most = most if turn[most, most] > turn[2, 2] else 2
        angle = math.copysign(angle, out[most])
        for i in range(3):
            out[i] = turn[i, most] + turn[most, i] - 2 * cosine * (i == most)
    scale = angle / max(math.sqrt(out[0] ** 2 + out[1] ** 2 + out[2] ** 2), 1e-30)
    for i in range(3):
        out[i] *= scale


@kernel
def _edge_errors(
    poses: Doubles3, first_from_second: Doubles3, errors: Doubles2, jacobians: Doubles3
) -> None:
    step, gap, turn = np.empty((3, 4)), np.empty((3, 4)), np.empty(3)
    for n in range(len(errors)):
        by_first, by_second = jacobians[2 * n], jacobians[2 * n + 1]
        _between(poses[2 * n], poses[2 * n + 1], step)
        _between(first_from_second[n], step, gap)
        _rotation_vector(gap, turn)
        square = turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2
        for i in range(3):
            after, last = (i + 1) % 3, (i + 2) % 3
            errors[n, i], errors[n, 3 + i] = gap[i, 3], turn[i]
            for j in range(3):
                by_second[i, j], by_first[i, j] = gap[i, j], -first_from_second[n, j, i]
                by_second[3 + i, 3 + j] = turn[i] * turn[j] / 12  # the inverse right Jacobian
            by_second[3 + i, 3 + i] += 1 - square / 12
            by_second[3 + i, 3 + after] -= turn[last] / 2
            by_second[3 + i, 3 + last] += turn[after] / 2
            for j in range(3):
                one, two = (j + 1) % 3, (j + 2) % 3
                by_first[i, 3 + j] = (
                    by_first[i, two] * step[one, 3] - by_first[i, one] * step[two, 3]
                )
                for k in range(3):
                    by_first[3 + i, 3 + j] -= by_second[3 + i, 3 + k] * step[j, k]


def errors_of_priors(poses: Array, priors: Records) -> tuple[Array, Array]:
    """In sigmas: the tilt along x and y, the errors of height and of heading, and two zeros.

    The (n, 2, 6, 6) derivatives are by the pose and by the building's pose.
    """
    rotations = poses[:, :3, :3]
    errors, jacobians = np.zeros((len(poses), 6)), np.zeros((len(poses), 2, 6, 6))
    ups, walls = (np.einsum("nij,nj->ni", rotations, priors[name]) for name in ("up", "wall"))
    askew = _askew(walls[:, 0] + 1j * walls[:, 1], priors["wall_weight"])
    by_up, by_height, by_wall = (priors[f"{n}_weight"][:, None] for n in ("up", "height", "wall"))
    errors[:, :2], errors[:, 3] = ups[:, :2] * by_up, askew * priors["wall_weight"]
    errors[:, 2] = (poses[:, 2, 3] - priors["height_m"]) * priors["height_weight"]
    jacobians[:, 0, :2, 3:] = np.cross((priors["up"] * by_up)[:, None], rotations[:, :2])
    jacobians[:, 0, 2, :3] = rotations[:, 2] * by_height
    by_wall = by_wall * (np.abs(askew) < _SQUARE_RAD)[:, None]
    jacobians[:, 0, 3, 3:], jacobians[:, 1, 3, 5:] = rotations[:, 2] * by_wall, -by_wall
    return errors, jacobians


def _askew(normals: Array, weights: Array) -> Array:
    """Each wall's angle from the commonest four directions, up to a limit."""
    folded = normals**4  # a fourth power makes the four directions one
    if not len(folded):
        return np.zeros(0)
    angles = np.angle(folded)
    order = np.argsort(angles)
    round_thrice = (angles[order] + 2 * np.pi * np.array([[-1], [0], [1]])).ravel()
    first, end = np.searchsorted(
        round_thrice, angles[order] + [[-4 * _SQUARE_RAD], [4 * _SQUARE_RAD]]
    )
    below = np.append(0, np.tile(weights[order] ** 2, 3).cumsum())
    best = (below[end] - below[first]).argmax()
    alike = order.take(np.arange(first[best], end[best]), mode="wrap")
    main = weights[alike] ** 2 @ folded[alike]
    return np.asarray(np.clip(np.angle(folded * np.conj(main)) / 4, -_SQUARE_RAD, _SQUARE_RAD))


def _squares(errors: Array, information: Array) -> Array:
    return np.asarray((errors[:, None] @ information @ errors[:, :, None]).ravel())


def _is_robust(edges: Records, firm: Mask) -> Mask:
    return np.asarray(~firm & (edges["kind"] != EdgeKind.ODOMETRY))


def _cauchy(squares: Array) -> Array:
    return np.asarray(_CAUCHY_SQUARE * np.log1p(squares / _CAUCHY_SQUARE))


def _weights(squares: Array, robust: Mask | bool) -> Array:
    return np.asarray(1 / (1 + robust * squares / _CAUCHY_SQUARE))
