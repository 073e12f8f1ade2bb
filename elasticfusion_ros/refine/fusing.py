"""Makes a new dense map at the adjusted poses."""

import logging
from collections import deque
from collections.abc import Iterator

import numpy as np

from elasticfusion_ros.backend import Fused
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.graph.loop import RelativePose
from elasticfusion_ros.graph.nearness import keyframe_distances
from elasticfusion_ros.refine.bundle import FINEST_BLUR_PX, Bundle
from elasticfusion_ros.refine.footage import Material
from elasticfusion_ros.refine.hindsight import with_hindsight
from elasticfusion_ros.refine.raw_view import RawView
from elasticfusion_ros.tracking.mending import view_of

_log = logging.getLogger(__name__)
_Recorded = tuple[int, Photo, bool]  # its row, and whether it is to be fused
_NOTABLY_FEWER = 0.9


def fuse_afresh(material: Material, bundle: Bundle, witnesses: list[list[int]]) -> int:
    """Recorded frames are tracked, and fused as often as in a run; elsewhere keyframes are fused.

    `witnesses` are, for each keyframe, itself and those that overlap with it. Gives the
    number of recorded frames.
    """
    backend, route, footage = material.backend, material.route, material.footage
    keyframes, anchors = backend.atlas.keyframes, backend.atlas.graph.poses
    poses, placer = material.poses().copy(), bundle.placer() if footage else None
    tracked: list[int] = []
    maps, interval_s = backend.atlas.graph.maps, backend.config.mapping.fuse_interval_s

    def fused(photo: Photo, pose: Transform, like: int, clock_s: float, alone: bool) -> Fused:
        others = [(keyframes[i], inverse(anchors[i]) @ pose) for i in witnesses[like][alone:]]
        view = with_hindsight(view_of(photo, keyframes[like].noise), others)
        return Fused(view, RelativePose(like, inverse(anchors[like]) @ pose), clock_s, alone)

    def of_frame(item: _Recorded) -> Fused | None:
        assert placer
        row, photo, is_due = item[0], bundle.calibrated(item[1]), item[2]
        mount = np.eye(4) if photo.taken.lead_from_camera is None else photo.taken.lead_from_camera
        pose, clock_s = poses[row] @ mount, route.clocks_s[row]
        is_near = maps == maps[route.keyframes[row]]
        like = int(np.where(is_near, keyframe_distances(anchors, pose), np.inf).argmin())
        pose = placer.place(RawView.of(photo, keyframes[like].noise, FINEST_BLUR_PX), pose, like)
        poses[row] = pose @ inverse(mount)
        tracked.append(row)
        return fused(photo, pose, like, clock_s, False) if is_due else None

    def of_keyframe(index: int) -> Fused:
        stored, clock_s = keyframes[index].photo, keyframes[index].clock_s
        assert stored
        return fused(stored.opened(), anchors[index], index, clock_s, True)

    frames = _due(material.recorded(), route.clocks_s, interval_s)
    views = material.workers.map(
        lambda each: of_keyframe(each) if isinstance(each, int) else of_frame(each),
        _with_keyframes(frames, route.clocks_s, [each.clock_s for each in keyframes]),
    )
    count = material.frames + sum(not any(row in f.rows for f in footage) for row in route.rows)
    with material.progress(views, count, "Fusing") as counted:
        backend.rebuild(filter(None, counted))
    backend.atlas.path.settle(poses, anchors)
    if len(tracked) < _NOTABLY_FEWER * material.frames:
        _log.warning(
            "The recording gave only %d of the map's %d frames, so keyframes stand for the rest: "
            "for a finer surface, give the whole of it.",
            *(len(tracked), material.frames),
        )
    return len(tracked)


def _with_keyframes(
    frames: Iterator[_Recorded], clocks_s: Array, keyframes_s: list[float]
) -> Iterator[_Recorded | int]:
    """In the order of time, with each keyframe whose own frame is not among them."""
    waiting = deque(enumerate(keyframes_s))
    for frame in frames:
        while waiting and waiting[0][1] <= clocks_s[frame[0]]:
            index, clock_s = waiting.popleft()
            if clock_s < clocks_s[frame[0]]:
                yield index
        yield frame
    yield from (index for index, _ in waiting)


def _due(
    photos: Iterator[tuple[int, Photo]], clocks_s: Array, interval_s: float
) -> Iterator[_Recorded]:
    """With whether each is to be fused."""
    last_s: dict[str, float] = {}
    for row, photo in photos:
        name = photo.taken.camera_name
        if is_due := clocks_s[row] - last_s.get(name, -np.inf) >= interval_s:
            last_s[name] = clocks_s[row]
        yield row, photo, is_due
