"""Brings the surface to a graph that was changed by hand or offline."""

import numpy as np

from elasticfusion_ros.backend import Backend, Fused
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.graph.edge import LEVER_M
from elasticfusion_ros.graph.loop import RelativePose

_BENT_M = 0.03  # a volume that is off by less is truer than one of keyframes alone


def mend(backend: Backend, pieces: np.ndarray) -> None:
    """Move the surface, and fuse afresh only what cannot follow, since that is coarser.

    `pieces` are the graph's maps as they were when the store last followed it.
    """
    model, misled = backend.model, sorted(backend.closures.misled)
    backend.closures.misled.clear()
    if (misled and not model.is_deformable) or (
        model.is_rigid and _bend_m(backend, pieces) > _BENT_M
    ):
        backend.rebuild(
            Fused(each.full_view(), RelativePose(index, np.eye(4)), each.clock_s, True)
            for index, each in enumerate(backend.atlas.keyframes)
        )
    else:
        backend.catch_up()
        backend.fuse_afresh(misled, fully=True)


def _bend_m(backend: Backend, pieces: np.ndarray) -> float:
    """How far a keyframe's surface would be out of place, if each piece moved with its first."""
    graph, standing = backend.atlas.graph, backend.layout.standing
    _, firsts, groups = np.unique(pieces * len(pieces) + graph.maps, True, True)
    moves = np.array([graph.poses[first] @ inverse(standing[first]) for first in firsts])
    gaps = moves[groups] @ standing - graph.poses
    return float(np.linalg.norm(gaps @ (0, 0, LEVER_M, 1), axis=1).max())


def drop_loop(backend: Backend, edge: int) -> str:
    """Retract a loop that stands, and say what came of it. The surface is yet to follow."""
    before = len(np.unique(backend.atlas.graph.maps))
    others = backend.closures.drop(edge)
    told = f"Dropped loop {edge}"
    if others:
        told += f", and {len(others)} that rested on it"
    if len(np.unique(backend.atlas.graph.maps)) > before:
        told += ": nothing else joined its two maps, which are apart again"
    return f"{told}."
