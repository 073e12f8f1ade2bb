"""Optimisation of the graph of submaps (Kähler et al., section 3.4)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.deformation import Deformation
from elasticfusion_ros.core.geometry.transforms import Array, from_twist
from elasticfusion_ros.graph.closure import ClosureKind, SubmapClosure
from elasticfusion_ros.graph.snapshot import MapView
from elasticfusion_ros.graph.submap_graph import PoseGraph

LEVER_M = 2.0  # a turn counts as the shift of a surface this far from the camera
_MAX_STEPS = 10
_SETTLED = 1e-7
_NOT_WORTH_MOVING_M = 0.002
_JUST_AFTER_S = 5e-4


def include_edge(seen: MapView, graph: PoseGraph) -> SubmapClosure:
    """The closure that moves each submap to where all edges agree best."""
    assert graph.partner is not None
    pose = seen.map_from_camera
    kind = ClosureKind.GLOBAL if graph.recognised else ClosureKind.LOCAL
    partner_s, poses = float(graph.born_s[graph.partner]), optimise(graph)
    if np.abs(poses - graph.poses).max() < _NOT_WORTH_MOVING_M:
        return SubmapClosure(seen.revision, seen.pose, pose, None, kind, partner_s)
    moves = poses @ np.linalg.inv(graph.poses)
    own = moves[graph.primary]
    # Submaps that are born before the closure is applied hang on the primary one.
    starts_s = np.append(graph.born_s, seen.pose.clock_s + _JUST_AFTER_S)
    deformation = Deformation.piecewise(starts_s, np.array([*moves, own]))
    return SubmapClosure(seen.revision, seen.pose, own @ pose, deformation, kind, partner_s)


def optimise(graph: PoseGraph) -> Array:
    """Equation 7 by sparse Gauss-Newton. The oldest submap of each connected part stays put."""
    poses, count = graph.poses.copy(), len(graph.poses)
    links = sparse.coo_matrix((np.ones(len(graph.pairs)), tuple(graph.pairs.T)), (count, count))
    held = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    free = np.setdiff1d(np.arange(count), held)
    columns = (6 * free[:, None] + np.arange(6)).ravel()
    for _ in range(_MAX_STEPS if len(free) else 0):
        residuals, jacobian = linearised(graph, poses)
        jacobian = jacobian.tocsc()[:, columns]
        steps = spsolve((jacobian.T @ jacobian).tocsc(), -(jacobian.T @ residuals)).reshape(-1, 6)
        for submap, step in zip(free, steps, strict=True):
            poses[submap, :3, :3] = from_twist(step)[:3, :3] @ poses[submap, :3, :3]
            poses[submap, :3, 3] += step[:3]
        if np.abs(steps).max() < _SETTLED:
            break
    return poses


def linearised(graph: PoseGraph, poses: Array) -> tuple[Array, sparse.bsr_matrix]:
    """How far apart the two ends of each link put its site, and the derivative of that.

    A submap's unknowns are a shift and a turn about its own origin, along the map's axes. The
    misfit is taken at the site, so that it does not depend on where that origin is.
    """
    ends = poses[graph.pairs] @ graph.sites
    turns = Rotation.from_matrix(ends[:, 1, :3, :3] @ ends[:, 0, :3, :3].swapaxes(1, 2))
    residuals = np.hstack([ends[:, 1, :3, 3] - ends[:, 0, :3, 3], LEVER_M * turns.as_rotvec()])
    arms = ends[..., :3, 3] - poses[graph.pairs][..., :3, 3]
    blocks = np.zeros((len(ends), 2, 6, 6))
    blocks[..., :3, :3], blocks[..., 3:, 3:] = np.eye(3), LEVER_M * np.eye(3)
    blocks[..., :3, 3:] = np.cross(arms[..., None, :], np.eye(3))
    blocks[:, 0] *= -1
    layout = blocks.reshape(-1, 6, 6), graph.pairs.ravel(), 2 * np.arange(len(ends) + 1)
    return residuals.ravel(), sparse.bsr_matrix(layout, (6 * len(ends), 6 * len(poses)))
