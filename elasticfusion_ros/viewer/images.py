"""The input beside the prediction, each as colour over depth."""

import cv2
import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.tracking import Prediction, TrackedFrame
from elasticfusion_ros.io.exports.colouring import Colours, ramp

_TILE = 160, 120
_DOT = np.ones((3, 3), np.uint8)


def images_of(frame: Frame, last: tuple[TrackedFrame, Prediction] | None, far_m: float) -> Colours:
    """The frame beside the prediction, which is black wherever the map has nothing."""
    depth_m = _tile(frame.depth.astype(np.float32), frame.camera) * frame.metres_per_unit
    colour = None if frame.colour is None else _tile(frame.colour, frame.camera)
    measured = _column(colour, np.where(depth_m <= far_m, depth_m, 0), far_m)
    if last is None:
        return np.hstack([measured, 0 * measured])
    camera, (colour, depth_m) = last[1].view.camera, _predicted(*last)
    depth_m = _tile(depth_m, camera)
    colour = None if colour is None else _tile(colour, camera) * (depth_m > 0)[..., None]
    return np.hstack([measured, _column(colour, depth_m, far_m)])


def _predicted(fused: TrackedFrame, prediction: Prediction) -> tuple[Colours | None, np.ndarray]:
    """The prediction without the live frame in its holes. A sparse map's is a set of dots."""
    view, surfels = prediction.view, prediction.surfels
    if surfels is None:
        return view.colour, view.depth * (view.depth != fused.view.depth)
    u, v, z = view.camera.matrix @ surfels.points
    pixels = (
        (v / z).round().astype(int).clip(0, view.camera.height - 1),
        (u / z).round().astype(int).clip(0, view.camera.width - 1),
    )
    colour, depth_m = np.zeros((*view.depth.shape, 3), np.uint8), np.zeros_like(view.depth)
    colour[pixels], depth_m[pixels] = surfels.greys[0].clip(0, 255)[:, None], z
    return np.asarray(cv2.dilate(colour, _DOT), np.uint8), cv2.dilate(depth_m, _DOT)


def _tile(image: np.ndarray, camera: Camera) -> np.ndarray:
    """Shrunk to fit, with a black bar if its shape differs."""
    scale = min(_TILE[0] / camera.width, _TILE[1] / camera.height)
    return cv2.warpAffine(image, scale * np.eye(2, 3), _TILE, flags=cv2.INTER_NEAREST)


def _column(colour: Colours | None, depth_m: np.ndarray, far_m: float) -> Colours:
    depth = ramp(1 - np.sqrt(depth_m.clip(0) / far_m)) * (depth_m > 0)[..., None]
    return np.vstack([0 * depth if colour is None else colour, depth])
