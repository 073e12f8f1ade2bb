"""Merging two maps, once a place has been recognised across them."""

import numpy as np

from elasticfusion_ros.core.geometry.deformation import Deformation
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.graph.closure import Closure, ClosureKind
from elasticfusion_ros.graph.snapshot import MapView


def merge(seen: MapView, other_from_camera: Transform, partner_s: float) -> Closure:
    """The newer map moves rigidly, so that the older keeps its frame."""
    sessions = seen.sessions
    poses = {sessions.maps[-1]: seen.map_from_camera}
    poses[int(sessions.map_at(partner_s))] = other_from_camera
    older, newer = sorted(poses)
    older_from_newer = poses[older] @ inverse(poses[newer])
    moves = [older_from_newer if each == newer else np.eye(4) for each in sessions.maps]
    deformation = Deformation.piecewise(sessions.starts_s, np.array(moves))
    where = seen.revision, seen.pose, poses[older]
    return Closure(*where, deformation, ClosureKind.MERGE, partner_s)
