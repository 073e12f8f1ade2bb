"""Takes a box out of images."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.tracking.mending import view_of

Pixels = NDArray[np.bool_]
_MARGIN_M, _MARGIN_SHARE = 0.01, 0.005  # and of the depth: poses and readings are a little off
_CORNER_RANGE = 2.0  # of the depth, in the widest images
_PAINTED_WIDTH_PX = 80
_FRINGE_PX = 2  # of depth: colour is not in exact register with it


def is_in_reach(box: Box, box_from_cameras: Array, depth_m: float) -> NDArray[np.bool_]:
    """Whether readings of this depth may lie in the box, from each pose."""
    return box.holds(box_from_cameras[:, :3, 3], _CORNER_RANGE * depth_m)


def showing(box: Box, camera: Camera, depth_m: NDArray[Any], box_from_camera: Transform) -> Pixels:
    """The pixels whose readings lie in the box, and the holes among them that look through it."""
    v, u = np.mgrid[: camera.height, : camera.width]
    rays = np.dstack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(u.shape)])
    rays, eye = rays @ box_from_camera[:3, :3].T, box_from_camera[:3, 3]
    z = depth_m.astype(np.float64)[..., None]
    points, margin_m = eye + rays * z, _MARGIN_M + _MARGIN_SHARE * z
    inside = ((points >= box.low_m - margin_m) & (points <= box.high_m + margin_m)).all(axis=2)
    inside &= depth_m > 0
    if not inside.any():
        return np.asarray(inside)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = (box.low_m - eye) / rays, (box.high_m - eye) / rays
    enters, leaves = np.minimum(*ends).max(axis=2), np.maximum(*ends).min(axis=2)
    holes = (depth_m == 0) & (leaves > enters.clip(0))  # a screen or a black coat gives no depth
    labels = cv2.connectedComponents((inside | holes).astype(np.uint8))[1]
    return np.isin(labels, np.unique(labels[inside]))


def painted_over(colour: Bytes3, pixels: Pixels) -> Bytes3:
    """With the colours from round those pixels, so that no false edge is tracked or matched."""
    fringe = np.ones((2 * _FRINGE_PX + 1,) * 2, np.uint8)
    height, width = colour.shape[:2]
    wider = cv2.dilate(pixels.astype(np.uint8), fringe)
    mask = cv2.resize(wider, (width, height), interpolation=cv2.INTER_NEAREST) > 0
    small = _PAINTED_WIDTH_PX, max(_PAINTED_WIDTH_PX * height // width, 1)
    hidden = cv2.resize(mask.astype(np.float32), small, interpolation=cv2.INTER_AREA) > 0
    rest = cv2.resize(colour * ~mask[..., None], small, interpolation=cv2.INTER_AREA)
    paint = cv2.resize(
        cv2.inpaint(rest, hidden.astype(np.uint8), 3, cv2.INPAINT_NS), (width, height)
    )
    return np.where(mask[..., None], paint, colour).astype(np.uint8)


def without_box(photo: Photo, box: Box, box_from_camera: Transform) -> Photo:
    """The same object if it shows nothing of the box, before it is mended or after."""
    camera = photo.taken.depth_camera
    if not is_in_reach(box, box_from_camera[None], float(photo.depth_m.max()))[0]:
        return photo
    depths_m = photo.depth_m, view_of(replace(photo, colour=None), USUAL_NOISE).depth
    pixels = np.any([showing(box, camera, each, box_from_camera) for each in depths_m], axis=0)
    if not pixels.any():
        return photo
    colour = None if photo.colour is None else painted_over(photo.colour, pixels)
    return Photo(photo.depth_m * ~pixels, colour, photo.taken)
