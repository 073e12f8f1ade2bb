"""Keeping a loaded map where it is. Users have set goals and drawn zones in it."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.optimiser import Solution, optimise
from elasticfusion_ros.graph.pose_graph import Mask, Records

_WORTH_MOVING_M = 0.05
_MAX_ADDED_COST = 40.0  # in squared sigmas: well below what gets a loop refused


def optimise_steadily(
    poses: Array,
    edges: Records,
    priors: Records,
    anchor: int,
    firm: Mask,
    loaded: int,
    free: Mask | None = None,
) -> Solution:
    """As `optimise`, but the `loaded` keyframes stay put unless they are clearly out of place.

    Each visit's optimum differs by a few centimetres, and is no truer than the last. The anchor is
    a loaded keyframe.
    """
    best = optimise(poses, edges, priors, anchor, firm, True, free)
    if np.linalg.norm((best.poses - poses)[:loaded, :3, 3], axis=1).max() > _WORTH_MOVING_M:
        return best
    is_new = np.arange(len(poses)) >= loaded
    steady = optimise(
        poses, edges, priors, anchor, firm, True, is_new if free is None else free & is_new
    )
    return steady if steady.cost < best.cost + _MAX_ADDED_COST else best
