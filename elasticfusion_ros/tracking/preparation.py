"""From a camera's frame to a view at working resolution."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.calibration import UNCALIBRATED, Calibration
from elasticfusion_ros.core.compute.arrays import Bytes2, Counts2, Floats2
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.colour import shrink_colour
from elasticfusion_ros.core.geometry.depth import fill_pinholes, shrink_depth
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.photo import Circumstances, Photo
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser
from elasticfusion_ros.tracking.illumination import without_dots
from elasticfusion_ros.tracking.mending import faded, mended_colour, mended_depth
from elasticfusion_ros.tracking.shutter import notable
from elasticfusion_ros.tracking.working_size import check_working_size, shrink_factor

_COLOUR_LAG_LIMITS_S = 0.001, 0.1
_FILLING_PASSES = 2
_NEAREST_READING_M = 1e-3  # whatever the settings say: for less, the noise model overflows float32


@dataclass(frozen=True, eq=False)
class Flaws:
    """What is known to be wrong with a camera's images, and is mended as they are prepared."""

    noise: DepthNoise = USUAL_NOISE
    ignored: Bytes2 | None = None  # at working resolution; not 0 where depth is to be left out
    has_dots: bool = False
    calibration: Calibration = UNCALIBRATED
    velocity: Array = field(default_factory=lambda: np.zeros(6))  # as a twist per second


_FLAWLESS = Flaws()


def prepare(
    frame: Frame,
    config: InputConfig,
    depth_from_colour: Transform | None = None,
    lineariser: Lineariser | None = None,
    flaws: Flaws = _FLAWLESS,
) -> View:
    """The frame's view. `depth_from_colour` is how the camera moved between its two images."""
    return mended(photo_of(frame, config, flaws), depth_from_colour, lineariser, flaws.noise)


def photo_of(frame: Frame, config: InputConfig, flaws: Flaws = _FLAWLESS) -> Photo:
    """The readings that are to be used, and the frame's own colour."""
    check_working_size(config, frame.camera.width, frame.camera.height)
    camera, colour, factor = frame.camera, frame.colour, shrink_factor(frame.camera, config)
    depth_m = _working_depth(frame, config, camera.shrunk(factor), factor)
    if flaws.ignored is not None:
        depth_m[flaws.ignored > 0] = 0
    if colour is not None and flaws.has_dots:
        camera, colour = camera.shrunk(factor), without_dots(shrink_colour(colour, factor))
        factor = 1
    known = flaws.velocity, colour_lag_s(frame), flaws.calibration
    return Photo(depth_m, colour, Circumstances(camera, factor, *known))


def mended(
    photo: Photo,
    depth_from_colour: Transform | None,
    lineariser: Lineariser | None,
    noise: DepthNoise,
) -> View:
    """The view to track, with no time spent on a skew that hardly shows."""
    taken, known, colour, unseen = photo.taken, photo.taken.calibration, None, None
    camera = taken.depth_camera
    readout = notable(camera, known.depth_readout_s * taken.velocity)
    depth_m = mended_depth(camera, photo.depth_m, readout, known.depth, known.bias_per_m)
    if photo.colour is not None:
        readout = notable(camera, known.colour_readout_s * taken.velocity)
        colour = shrink_colour(photo.colour, taken.factor)
        colour, unseen = mended_colour(
            camera, depth_m, colour, readout, known.colour, depth_from_colour
        )
        if unseen is not None:
            colour, unseen = faded(colour, unseen)
    measure = lineariser.measure if lineariser else View.from_depth
    view = measure(camera, depth_m, colour, noise)
    return view if unseen is None else replace(view, masked=unseen)


def colour_lag_s(frame: Frame) -> float:
    """How long after the depth image the colour was taken; 0 if that is not worth correcting."""
    if frame.colour_stamp is None:
        return 0.0
    lag_s = (frame.colour_stamp - frame.stamp) * frame.stamp_unit_s
    return lag_s if _COLOUR_LAG_LIMITS_S[0] < abs(lag_s) < _COLOUR_LAG_LIMITS_S[1] else 0.0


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
        fill_pinholes(depth_m)
    return depth_m


def enlarged(mask: NDArray[np.bool_], camera: Camera, factor: int) -> NDArray[np.bool_]:
    """Scale a mask from the working resolution up to the camera's."""
    whole = np.zeros((camera.height, camera.width), bool)
    blocks = mask.repeat(factor, axis=0).repeat(factor, axis=1)
    whole[: blocks.shape[0], : blocks.shape[1]] = blocks
    return whole
