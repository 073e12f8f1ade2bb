"""From a camera's frame to a view at working resolution."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.compute.arrays import Bytes2, Counts2, Floats2
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.depth import fill_pinholes, shrink_depth
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View, shrink_colour
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser
from elasticfusion_ros.tracking.colour_fit import ColourLens
from elasticfusion_ros.tracking.illumination import without_dots
from elasticfusion_ros.tracking.shutter import colour_at_one_instant, depth_at_one_instant
from elasticfusion_ros.tracking.working_size import check_working_size, shrink_factor

_FILLING_PASSES = 2
_NEAREST_READING_M = 1e-3  # whatever the settings say: for less, the noise model overflows float32


@dataclass(frozen=True, eq=False)
class Flaws:
    """What is known to be wrong with a camera's images, and is mended as they are prepared."""

    noise: DepthNoise = USUAL_NOISE
    ignored: Bytes2 | None = None  # at working resolution; not 0 where depth is to be left out
    has_dots: bool = False
    lens: ColourLens | None = None
    readouts: tuple[Array, Array] = (np.zeros(6), np.zeros(6))  # as twists: of depth, of colour


_FLAWLESS = Flaws()


def prepare(
    frame: Frame,
    config: InputConfig,
    depth_from_colour: Transform | None = None,
    lineariser: Lineariser | None = None,
    flaws: Flaws = _FLAWLESS,
) -> View:
    """The frame's view. `depth_from_colour` is how the camera moved between its two images."""
    check_working_size(config, frame.camera.width, frame.camera.height)
    factor = shrink_factor(frame.camera, config)
    camera = frame.camera.shrunk(factor)
    depth_m = _working_depth(frame, config, camera, factor)
    if flaws.ignored is not None:
        depth_m[flaws.ignored > 0] = 0
    colour = None if frame.colour is None else shrink_colour(frame.colour, factor)
    unseen = None
    if colour is not None:
        colour = without_dots(colour) if flaws.has_dots else colour
        if flaws.lens:
            colour, unseen = flaws.lens.registered(camera, depth_m, colour)
        colour = colour_at_one_instant(camera, colour, flaws.readouts[1], depth_from_colour)
    depth_m = depth_at_one_instant(camera, depth_m, flaws.readouts[0])
    measure = lineariser.measure if lineariser else View.from_depth
    view = measure(camera, depth_m, colour, flaws.noise)
    return view if unseen is None else replace(view, masked=unseen)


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


def enlarged(mask: NDArray[np.bool_], camera: Camera, factor: int) -> NDArray[np.bool_]:
    """Scale a mask from the working resolution up to the camera's."""
    whole = np.zeros((camera.height, camera.width), bool)
    blocks = mask.repeat(factor, axis=0).repeat(factor, axis=1)
    whole[: blocks.shape[0], : blocks.shape[1]] = blocks
    return whole
