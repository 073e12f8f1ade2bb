"""Joining two islands of a map, once a place has been recognised across them."""

import numpy as np

from elasticfusion_ros.exchange.loops import Closure, ClosureKind, ModelViews
from elasticfusion_ros.exchange.runs import Runs
from elasticfusion_ros.geometry.deformation import Deformation
from elasticfusion_ros.geometry.transforms import Transform, inverse
from elasticfusion_ros.loops.recognition import Recognition


def join(views: ModelViews, found: Recognition) -> Closure:
    """The newer island moves, so that the older keeps its frame."""
    assert views.map_from_camera is not None
    runs, seen_s = views.runs, found.keyframe.clock_s
    poses = {runs.islands[-1]: views.map_from_camera}
    poses[int(runs.island_at(seen_s))] = found.map_from_camera
    older, newer = sorted(poses)
    deformation = _moving(runs, newer, poses[older] @ inverse(poses[newer]))
    return Closure(ClosureKind.JOIN, views.revision, views.pose, poses[older], seen_s, deformation)


def _moving(runs: Runs, island: int, new_from_old: Transform) -> Deformation:
    """A rigid move of one island, as a deformation, so that all that is anchored there follows."""
    moves = [new_from_old if each == island else np.eye(4) for each in runs.islands]
    return Deformation.piecewise(runs.starts_s, np.array(moves))
