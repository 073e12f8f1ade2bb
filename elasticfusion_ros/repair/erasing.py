"""Takes a box out of all that a saved map holds."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.features import Features
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.transforms import Array, Transform, transform_points
from elasticfusion_ros.core.state import nested
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.io.saved_maps import SavedMap
from elasticfusion_ros.io.saved_maps.sessions import Erasure, with_rows
from elasticfusion_ros.refine.blanking import is_in_reach, painted_over, showing, without_box

_MARGIN_M = 0.01  # closing the seams of an exported cloud moves its points a little
_FARTHEST_M = 1e6  # JSON has no infinity


def erased(backend: Backend, chosen: int, boxes: list[Box]) -> SavedMap:
    """The map without boxes in the frame of the `chosen` one of its maps. It uses up `backend`."""
    share = backend.layout.part(chosen)

    def doomed(points: Array, born_s: Any, margin_m: float = 0.0) -> NDArray[np.bool_]:
        inside = [box.holds(points - share.origin, _MARGIN_M + margin_m) for box in boxes]
        return np.asarray(np.any(inside, axis=0) & share.holds(born_s))

    for box in boxes:
        _erase_images(backend, chosen, box)
    lights = backend.lighting.earlier
    backend.lighting.earlier = tuple(x for x in lights if not doomed(x.position[None], x.born_s)[0])
    saved, surface = backend.capture(), backend.model.state_without(doomed)
    return replace(saved, arrays={**saved.arrays, **nested(model=surface)})


def _erase_images(backend: Backend, chosen: int, box: Box) -> None:
    """Those of the keyframes and of the grid; and the sessions learn to spare their recordings."""
    atlas, share = backend.atlas, backend.layout.part(chosen)
    poses = atlas.graph.poses
    depth_m = max(
        backend.config.input.max_depth_m, *(float(k.depth_m.max()) for k in atlas.keyframes)
    )
    for index in np.flatnonzero(share.keyframes & is_in_reach(box, poses, depth_m)):
        atlas.keyframes[index] = _keyframe_without(atlas.keyframes[index], box, poses[index])
    for scan in backend.scans.kept:
        pose = share.in_map(scan.map_from_camera)
        if share.holds(scan.born_s) and is_in_reach(box, pose[None], depth_m)[0]:
            scan.depth_m = scan.depth_m * ~showing(box, scan.camera, scan.depth_m, pose)
    frames = atlas.path.placed(poses, earlier_sessions=True)
    is_near = np.append(share.keyframes, False)[frames.keyframes] & is_in_reach(
        box, frames.poses, depth_m
    )
    table = np.column_stack([frames.stamps, frames.poses[:, :3].reshape(-1, 12).round(6)])
    low_m, high_m = np.clip([box.low_m, box.high_m], -_FARTHEST_M, _FARTHEST_M).tolist()
    sessions, backend.sessions = with_rows(backend.sessions, len(table)), []
    for session, rows in sessions:
        near = np.flatnonzero(is_near[rows.start : rows.stop]) + rows.start
        anchors = table[near[np.diff(frames.keyframes[near], prepend=-1) != 0]].tolist()
        boxes = [Erasure(low_m=low_m, high_m=high_m, anchors=anchors)] if anchors else []
        backend.sessions.append(session.model_copy(update={"erased": session.erased + boxes}))


def _keyframe_without(keyframe: Keyframe, box: Box, pose: Transform) -> Keyframe:
    if keyframe.photo:
        photo = keyframe.photo.opened()
        if (rest := without_box(photo, box, pose)) is not photo:
            keyframe = replace(keyframe, photo=StoredPhoto.of(rest))
    pixels, features = showing(box, keyframe.camera, keyframe.depth_m, pose), keyframe.features
    kept = ~box.holds(transform_points(pose, features.points), _MARGIN_M)
    return replace(
        keyframe,
        depth_m=keyframe.depth_m * ~pixels,
        colour=painted_over(keyframe.colour, pixels)
        if keyframe.colour is not None and pixels.any()
        else keyframe.colour,
        features=Features(features.points[kept], features.descriptors[kept]),
    )
