"""Keyframes that have a pose but no images, since format 1 had none there or a file was lost."""

from dataclasses import replace
from typing import Any

import numpy as np

from elasticfusion_ros.core.features import Features
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.maps.dense_map import DenseMap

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


def draw_blanks(keyframes: list[Keyframe], standing: Array, model: DenseMap) -> None:
    """Give each blank keyframe the map's view from its pose, so that it can be recognised."""
    for index, keyframe in enumerate(keyframes):
        if not keyframe.depth_m.any():
            black = np.zeros((*keyframe.depth_m.shape, 3), np.uint8)
            view = model.predict(replace(keyframe, colour=black).view(), standing[index], True).view
            seen = black[:0] if view.colour is None else view.colour[view.depth > 0]
            if (seen == seen[:1]).all():  # it was mapped by depth alone
                view = replace(view, colour=None)
            keyframes[index] = Keyframe.of(view, keyframe.stamp, keyframe.clock_s)
