"""From a camera's frame to a view at working resolution."""

from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.compute.arrays import Bytes3, Counts2, Floats2
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.depth import fill_pinholes, shrink_depth
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View, shrink_colour
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser
from elasticfusion_ros.tracking.colour_fit import ColourFit
from elasticfusion_ros.tracking.working_size import check_working_size, shrink_factor

_TYPICAL_DEPTH_M = 2.0
_FILLING_PASSES = 2
_NEAREST_READING_M = 1e-3  # whatever the settings say: for less, the noise model overflows float32


def prepare(
    frame: Frame,
    config: InputConfig,
    depth_from_colour: Transform | None = None,
    lineariser: Lineariser | None = None,
    fit: ColourFit | None = None,
) -> View:
    """The frame's view. `depth_from_colour` is how the camera moved between its two images."""
    check_working_size(config, frame.camera.width, frame.camera.height)
    factor = shrink_factor(frame.camera, config)
    camera = frame.camera.shrunk(factor)
    colour = None if frame.colour is None else shrink_colour(frame.colour, factor)
    warp = fit.depth_from_colour(camera) if fit else None
    if depth_from_colour is not None:
        warp = _motion_warp(camera, depth_from_colour) @ (np.eye(3) if warp is None else warp)
    if colour is not None and warp is not None:
        size = camera.width, camera.height
        colour = cast(
            Bytes3, cv2.warpPerspective(colour, warp, size, borderMode=cv2.BORDER_REPLICATE)
        )
    measure = lineariser.measure if lineariser else View.from_depth
    return measure(camera, _working_depth(frame, config, camera, factor), colour)


def _working_depth(frame: Frame, config: InputConfig, camera: Camera, factor: int) -> Floats2:
    raw, metres_per_unit = frame.depth, frame.metres_per_unit
    if raw.dtype.kind == "f":
        # Steps of 0.1 mm at the default range: finer than any sensor, and one kernel serves all.
        fine_unit_m = config.max_depth_m / 65000
        with np.errstate(over="ignore", invalid="ignore"):
            steps = raw * np.array([metres_per_unit / fine_unit_m], np.float32) + 0.5
            raw, metres_per_unit = np.fmin(np.fmax(steps, 0), 65535), fine_unit_m
    counts: Counts2 = np.ascontiguousarray(raw, np.uint16)
    depth_m = np.empty((camera.height, camera.width), np.float32)
    near_m = max(config.min_depth_m, _NEAREST_READING_M)
    shrink_depth(counts, metres_per_unit, near_m, config.max_depth_m, factor, depth_m)
    for _ in range(_FILLING_PASSES):
        fill_pinholes(depth_m.copy(), depth_m)
    return depth_m


def _motion_warp(camera: Camera, depth_from_colour: Transform) -> Array:
    """The homography that moves colour to the depth image's instant; exact for a rotation."""
    homography = depth_from_colour[:3, :3].copy()
    homography[:, 2] += depth_from_colour[:3, 3] / _TYPICAL_DEPTH_M
    return np.asarray(camera.matrix @ homography @ np.linalg.inv(camera.matrix))
