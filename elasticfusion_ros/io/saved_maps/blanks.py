"""Keyframes that have a pose but no images, since format 1 had none there or a file was lost."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.features import Features
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import NEAREST_M
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.nearness import keyframe_distances
from elasticfusion_ros.layers.grid.scans import Scan
from elasticfusion_ros.maps.dense_map import DenseMap

_SCANS, _NEAR = 3, 2.0  # in spacings of keyframes
_USUAL_CAMERA = Camera(width=320, height=240, fx=262.5, fy=262.5, cx=159.5, cy=119.5)


def camera_for_blanks(description: dict[str, Any]) -> Camera:
    """The map's own, no larger than the usual one. A session without frames recorded none."""
    try:
        camera = Camera(**description["camera"])
        return camera.shrunk(-(-max(camera.width, camera.height) // _USUAL_CAMERA.width))
    except (InputError, KeyError, TypeError):
        return _USUAL_CAMERA


def blank_keyframe(camera: Camera, stamp: float, clock_s: float) -> Keyframe:
    """One that has seen nothing."""
    features = Features(np.zeros((0, 3)), np.zeros((0, 32), np.uint8))
    depth_m = np.zeros((camera.height, camera.width), np.float16)
    return Keyframe(float(stamp), float(clock_s), camera, depth_m, None, features)


def draw_blanks(
    keyframes: list[Keyframe], standing: Array, model: DenseMap, scans: list[Scan]
) -> None:
    """Give each blank keyframe the map's view from its pose, so that it can be recognised."""
    scan_poses = np.reshape([scan.map_from_camera for scan in scans], (-1, 4, 4))
    for index, keyframe in enumerate(keyframes):
        if keyframe.photo or keyframe.depth_m.any():  # all that it saw may have been erased
            continue
        camera, pose = keyframe.camera, standing[index]
        # Submaps and sparse surfels choose what to draw by a measured view.
        distances = keyframe_distances(scan_poses, pose)
        near = [scans[i] for i in np.argsort(distances)[:_SCANS] if distances[i] < _NEAR]
        rough_m = _depth_from(near, camera, pose)
        black = np.zeros((*rough_m.shape, 3), np.uint8)
        view = model.predict(View.from_depth(camera, rough_m, black), pose, whole=True).view
        is_drawn = view.depth != rough_m
        if view.colour is None or (view.colour[is_drawn] == view.colour[is_drawn][:1]).all():
            view = replace(view, colour=None)  # the map has none to give
        else:
            view = View(camera, view.vertices * is_drawn, view.normals * is_drawn, view.colour)
        keyframes[index] = Keyframe.of(view, keyframe.stamp, keyframe.clock_s)


def _depth_from(scans: list[Scan], camera: Camera, pose: Transform) -> Floats2:
    """Their points as a camera would see them, in blocks as coarse as their pixels."""
    if not scans:
        return np.zeros((camera.height, camera.width), np.float32)
    factor = max(min(round(camera.fx / scans[0].camera.fx), camera.width, camera.height), 1)
    coarse = camera.shrunk(factor)
    depth_m = np.zeros((coarse.height, coarse.width), np.float32)
    for scan in scans[::-1]:  # so that the nearest has the last word
        view = View.from_depth(scan.camera, scan.depth_m.astype(np.float32), None)
        points = view.vertices[:, view.depth > 0].T.astype(np.float64)
        points = transform_points(inverse(pose) @ scan.map_from_camera, points)
        points = points[points[:, 2] > NEAREST_M]
        u, v, _ = np.rint(coarse.matrix @ (points / points[:, 2:]).T).astype(int)
        inside = (u >= 0) & (u < coarse.width) & (v >= 0) & (v < coarse.height)
        depth_m[v[inside], u[inside]] = points[inside, 2]
    size = camera.width, camera.height
    return np.asarray(cv2.resize(depth_m, size, interpolation=cv2.INTER_NEAREST), np.float32)
