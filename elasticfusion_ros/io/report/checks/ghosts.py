"""Surface in the final map where its keyframes saw free space."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.overlap import CLEARANCE, tolerance_m
from elasticfusion_ros.io.report.checks.thumbnails import Thumbnails

_KEYFRAMES_AT_ONCE = 16
_MIN_POINTS = 100


def find_ghosts(evidence: Evidence, views: Thumbnails) -> tuple[Array, float]:
    """The points that more keyframes saw through than saw, and their share of those in view."""
    members, surface = evidence.members, evidence.surface
    centre = evidence.poses[members[0], :3, 3]  # given poses may be too far out for float32
    points = (surface - centre).T.astype(np.float32)
    seen, through = np.zeros((2, len(surface)), np.intp)
    for some in np.array_split(members, len(members) // _KEYFRAMES_AT_ONCE + 1):
        turns = evidence.poses[some, :3, :3].swapaxes(1, 2).astype(np.float32)
        eyes = (evidence.poses[some, :3, 3:] - centre[:, None]).astype(np.float32)
        own = turns @ (points - eyes)
        pixels, depth_m = views.project(some, own)[2], own[:, 2]
        margin_m, measured_m = CLEARANCE * tolerance_m(depth_m), views.depth_m.take(pixels)
        nearest_m = views.nearest_m.take(pixels)
        seen += ((measured_m > 0) & (np.abs(measured_m - depth_m) < margin_m)).sum(axis=0)
        through += ((nearest_m > 0) & (nearest_m - depth_m > margin_m)).sum(axis=0)
    is_ghost = through > seen
    return surface[is_ghost], float(
        is_ghost.sum() / max(np.count_nonzero(seen + through), _MIN_POINTS)
    )
