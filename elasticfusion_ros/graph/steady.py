"""Keeping a loaded map where it is. Users have set goals and drawn zones in it."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, inverse
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.optimiser import Solution, assess, optimise
from elasticfusion_ros.graph.pose_graph import EDGE, Mask, Records

_WORTH_MOVING_M = 0.05
_MAX_ADDED_COST = 40.0  # in squared sigmas: well below what gets a loop refused
_RIGID = 1e10 * np.eye(6)


def optimise_steadily(
    poses: Array, edges: Records, priors: Records, anchor: int, firm: Mask, loaded: int
) -> Solution:
    """As `optimise`, but the `loaded` keyframes stay put unless they are clearly out of place.

    Each visit's optimum differs by a few centimetres, and is no truer than the last. The anchor is
    a loaded keyframe.
    """
    free = optimise(poses, edges, priors, anchor, firm, is_fixed=True)
    if np.linalg.norm((free.poses - poses)[:loaded, :3, 3], axis=1).max() > _WORTH_MOVING_M:
        return free
    members = np.union1d(edges["first"], edges["second"])
    held = members[(members < loaded) & (members != anchor)]
    pins = np.zeros(len(held), EDGE)
    pins["first"], pins["second"], pins["kind"] = anchor, held, EdgeKind.ODOMETRY
    pins["first_from_second"], pins["information"] = inverse(poses[anchor]) @ poses[held], _RIGID
    firmly = np.append(firm, np.ones(len(pins), bool))
    steady = optimise(poses, np.append(edges, pins), priors, anchor, firmly, is_fixed=True).poses
    steady[:loaded] = poses[:loaded]
    solution = assess(steady, edges, priors, firm)
    return solution if solution.cost < free.cost + _MAX_ADDED_COST else free
