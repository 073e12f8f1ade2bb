"""Chooses the views that are adjusted together."""

import copy
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.graph.edge import Edge, EdgeKind, drift, information_of
from elasticfusion_ros.graph.nearness import keyframe_distances
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.refine.bundle import Bundle
from elasticfusion_ros.refine.footage import Material

_MIN_VIEWS = 40
_SAME_VIEW = 0.1  # of the spacing of keyframes


def extra_rows(material: Material) -> set[int]:
    """Recorded frames between the keyframes, since a short scan has too few to calibrate by."""
    atlas, chosen, poses = material.backend.atlas, set(), material.poses()
    rows = [row for f in material.footage for row in f.rows if material.route.keyframes[row] >= 0]
    if not rows or len(atlas.keyframes) >= _MIN_VIEWS or material.mounts.names:
        return set()
    apart = np.min([keyframe_distances(poses[rows], each) for each in atlas.graph.poses], axis=0)
    for _ in range(_MIN_VIEWS - len(atlas.keyframes)):
        if apart[farthest := int(apart.argmax())] < _SAME_VIEW:
            break
        chosen.add(rows[farthest])
        apart = np.minimum(apart, keyframe_distances(poses[rows], poses[rows[farthest]]))
    return chosen


def bundle_of(material: Material, extras: set[int], trust: float) -> Bundle:
    """Of the keyframes, and then of these recorded frames."""
    atlas, route, poses = material.backend.atlas, material.route, material.poses()
    photos, graph = [each.photo for each in atlas.keyframes if each.photo], copy.copy(atlas.graph)
    for index, row in enumerate(route.rows):
        if row >= 0 and photos[index].taken.is_raw:
            taken = replace(photos[index].taken, velocity=route.velocity(row, photos[index].taken))
            photos[index] = replace(photos[index], taken=taken)
    noises, known = [each.noise for each in atlas.keyframes], photos[-1].taken.calibration
    if extras:
        with material.progress(material.recorded(), material.frames, "Reading") as recorded:
            for row, photo in (each for each in recorded if each[0] in extras):
                owner = int(route.keyframes[row])
                step = inverse(graph.poses[owner]) @ poses[row]
                ends, information = (owner, len(photos)), information_of(drift(step))
                graph.add_keyframe(poses[row], [Edge(*ends, step, information, EdgeKind.ODOMETRY)])
                taken = replace(photo.taken, calibration=known)
                photos.append(StoredPhoto.of(replace(photo, taken=taken)))
                noises.append(noises[owner])
    return Bundle(
        photos, noises, graph, atlas.home_keyframe, material.workers, trust, material.mounts
    )
