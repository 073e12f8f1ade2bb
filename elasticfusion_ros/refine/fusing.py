"""Makes a new dense map at the adjusted poses."""

import heapq

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.backend import Fused
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.graph.loop import RelativePose
from elasticfusion_ros.refine.bundle import FINEST_BLUR_PX, Bundle
from elasticfusion_ros.refine.footage import Material
from elasticfusion_ros.refine.hindsight import with_hindsight
from elasticfusion_ros.refine.raw_view import RawView
from elasticfusion_ros.tracking.mending import view_of

_Timed = tuple[float, Fused | None]


def fuse_afresh(material: Material, bundle: Bundle, witnesses: list[list[int]]) -> None:
    """Recorded frames are tracked, and fused as often as in a run; elsewhere keyframes are fused.

    `witnesses` are, for each keyframe, itself and those that overlap with it.
    """
    backend, route, footage = material.backend, material.route, material.footage
    keyframes, anchors = backend.atlas.keyframes, backend.atlas.graph.poses
    poses, placer = material.poses().copy(), bundle.placer() if footage else None
    due = _due(route.clocks_s, backend.config.mapping.fuse_interval_s)

    def fused(photo: Photo, pose: Transform, owner: int, clock_s: float, alone: bool) -> Fused:
        others = [(keyframes[i], inverse(anchors[i]) @ pose) for i in witnesses[owner][alone:]]
        view = with_hindsight(view_of(photo, keyframes[owner].noise), others)
        return Fused(view, RelativePose(owner, inverse(anchors[owner]) @ pose), clock_s, alone)

    def of_frame(item: tuple[int, Photo]) -> _Timed:
        row, photo, owner = item[0], bundle.calibrated(item[1]), int(route.keyframes[item[0]])
        assert placer
        view = RawView.of(photo, keyframes[owner].noise, FINEST_BLUR_PX)
        poses[row], clock_s = placer.place(view, poses[row], owner), route.clocks_s[row]
        return clock_s, fused(photo, poses[row], owner, clock_s, False) if due[row] else None

    def of_keyframe(index: int) -> _Timed:
        stored, clock_s = keyframes[index].photo, keyframes[index].clock_s
        assert stored
        return clock_s, fused(stored.opened(), anchors[index], index, clock_s, True)

    alone = [i for i, row in enumerate(route.rows) if not any(row in f.rows for f in footage)]
    frames = material.workers.map(of_frame, material.recorded())
    views = heapq.merge(frames, material.workers.map(of_keyframe, alone), key=lambda e: e[0])
    with material.progress(views, len(alone) + material.frames, "Fusing") as counted:
        backend.rebuild(each for _, each in counted if each)
    backend.atlas.path.settle(poses, anchors)


def _due(clocks_s: Array, interval_s: float) -> NDArray[np.bool_]:
    due, last_s = np.zeros(len(clocks_s), bool), -np.inf
    for row, clock_s in enumerate(clocks_s):
        if clock_s - last_s >= interval_s:
            due[row], last_s = True, clock_s
    return due
