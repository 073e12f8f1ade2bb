"""What the tracker learns about its camera as it goes, and the views that follow from that."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.calibration import IDEAL, Calibration
from elasticfusion_ros.core.compute.arrays import Bytes2
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.findings import Cause
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.colour import shrink_colour
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser
from elasticfusion_ros.tracking.colour_fit import ColourFit
from elasticfusion_ros.tracking.illumination import Stall, has_dots, is_dark
from elasticfusion_ros.tracking.noise import NoiseEstimator
from elasticfusion_ros.tracking.pairing import Pair
from elasticfusion_ros.tracking.preparation import Flaws, mended, photo_of
from elasticfusion_ros.tracking.reference import Reference
from elasticfusion_ros.tracking.shutter import Readout
from elasticfusion_ros.tracking.working_size import shrink_factor

_DOTS_EVERY = 7  # frames; odd, since a projector may be on in every second one
_SAME_SHAPE = 0.02
_DONE = object()


class Intake:
    """Turns frames into views, with their flaws mended."""

    def __init__(
        self, config: InputConfig, workers: Workers, lineariser: Lineariser | None = None
    ) -> None:
        self.config, self._lineariser = config, lineariser
        self._mask = _read_mask(Path(config.mask).expanduser()) if config.mask else None
        self._noise, self._readout, self._fit = NoiseEstimator(), Readout(workers), ColourFit()
        self._stall, self._frames = Stall(), 0
        self._depth_from_colour: Transform | None = None
        self._is_learning = self._is_fitting = self._is_stalled = False
        self._lessons: deque[Iterator[None]] = deque()  # begun, and done piece by piece
        self._fitting: Iterator[None] | None = None  # the one of those that is about colour
        self._pieces_done = 0  # ahead of `learn`
        self.flaws = Flaws()  # of the latest frame
        self.photo: Photo | None = None  # likewise
        self.doubts: list[Cause] = []  # likewise
        self.unseen: Bytes2 | None = None  # its pixels that have no colour of their own

    def calibration(self, frame: Frame) -> Calibration:
        """The one that comes with the frame, or else what has been learnt so far."""
        if frame.calibration:
            return frame.calibration
        return Calibration(IDEAL, self._fit.lens or IDEAL, *self._readout.times_s.tolist())

    def take(self, frame: Frame, velocity: Array) -> Photo:
        """What is to be used of a frame. `velocity` is the camera's, as a twist per second."""
        factor, dotted = shrink_factor(frame.camera, self.config), self.flaws.has_dots
        self._is_stalled = self._stall.holds(frame)
        if self._is_stalled:
            frame = replace(frame, colour=None)
        if frame.colour is not None and self._frames % _DOTS_EVERY == 0:
            dotted = dotted or has_dots(shrink_colour(frame.colour, factor))
        self._frames += 1
        if frame.baseline_m:
            self._noise.expect_stereo(frame.camera.shrunk(factor), frame.baseline_m)
        ignored = self._ignored(frame.camera.shrunk(factor))
        self.flaws = Flaws(self._noise.noise, ignored, dotted, self.calibration(frame), velocity)
        self.photo = photo_of(frame, self.config, self.flaws)
        return self.photo

    def view(self, frame: Frame, depth_from_colour: Transform | None, velocity: Array) -> View:
        """The same, mended."""
        self.take(frame, velocity)
        return self.mend(frame, depth_from_colour)

    def mend(self, frame: Frame, depth_from_colour: Transform | None) -> View:
        """The view of the frame that was taken last."""
        assert self.photo
        view = mended(self.photo, depth_from_colour, self._lineariser, self.flaws.noise)
        dark = view.colour is not None and is_dark(view.colour)
        misfit = self._fit.is_in_doubt
        found = {
            Cause.DARK: dark,
            Cause.PROJECTOR: self.flaws.has_dots,
            Cause.COLOUR_FIT: self._is_stalled or misfit or self._fit.lens,
        }
        self.doubts = [cause for cause, holds in found.items() if holds]
        self._depth_from_colour, self._is_learning = depth_from_colour, not frame.calibration
        may_misfit = view.colour is not None and not frame.baseline_m  # a pair's is its left image
        self._is_fitting = self._is_learning and not dark and may_misfit
        self.unseen = view.masked
        if dark or misfit or view.masked is not None:
            view = replace(view, colour=None if dark or misfit else view.colour, masked=None)
        return view

    def surface(self) -> View:
        """The same without colour. It changes nothing."""
        assert self.photo
        return mended(replace(self.photo, colour=None), None, None, self.flaws.noise)

    def measure_noise(self, earlier: Reference, later: Reference) -> None:
        """Take in a frame that was tracked well, and one a little earlier."""
        self._lessons.appendleft(_in_one_piece(self._noise.observe, *_views(earlier, later)))

    def measure_readout(self, pair: Pair) -> None:
        """Likewise, once their velocities are known."""
        earlier, later, change = pair
        if self._is_learning:
            arguments = *_views(earlier, later), change, later.velocity - earlier.velocity
            self._lessons.appendleft(_in_one_piece(self._readout.observe, *arguments))

    def fit_colour(self, view: View, odom_from_camera: Transform) -> None:
        """Take in the latest view, however it was tracked: bad colour may be why it went wrong."""
        is_free = self._is_fitting and self._fitting not in self._lessons
        if self.photo and is_free and self._fit.wants(odom_from_camera):
            if self._fit.lens or view.colour is None:
                taken = self.photo.taken
                taken = replace(taken, calibration=replace(taken.calibration, colour=IDEAL))
                photo = replace(self.photo, taken=taken)
                view = mended(photo, self._depth_from_colour, None, self.flaws.noise)
            self._fitting = self._fit.observe(view, odom_from_camera)
            if next(self._fitting, _DONE) is not _DONE:
                self._lessons.append(self._fitting)
            self._pieces_done = 1

    def learn(self, pieces: int) -> None:
        """From what was taken in. A piece of that work is about a fifth of a frame's tracking."""
        pieces, self._pieces_done = pieces - self._pieces_done, 0
        while self._lessons and pieces > 0:
            pieces -= 1
            if next(self._lessons[0], _DONE) is _DONE:
                self._lessons.popleft()

    def _ignored(self, camera: Camera) -> Bytes2 | None:
        known, size = self.flaws.ignored, (camera.height, camera.width)
        if self._mask is None or (known is not None and known.shape == size):
            return known
        height, width = self._mask.shape
        if abs(width * camera.height / (height * camera.width) - 1) > _SAME_SHAPE:
            raise InputError(
                f"The mask {self.config.mask} is {width}x{height}, which is not the shape of the "
                "camera's images: paint it over one of them."
            )
        return np.asarray(cv2.resize(self._mask, size[::-1], interpolation=cv2.INTER_AREA), "u1")


def _views(earlier: Reference, later: Reference) -> tuple[View, View, Transform]:
    return earlier.view, later.view, inverse(later.odom_from_camera) @ earlier.odom_from_camera


def _in_one_piece(work: Callable[..., None], *arguments: object) -> Iterator[None]:
    work(*arguments)
    yield from ()


def _read_mask(path: Path) -> Bytes2:
    try:
        content = np.fromfile(path, np.uint8)
        image = cv2.imdecode(content, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
    except (OSError, ValueError, cv2.error):
        image = None
    if image is None:
        raise InputError(
            f"The mask {path} cannot be read as an image: give a PNG that is white where pixels "
            "are to be ignored, and black elsewhere."
        )
    ignored = image > image.max() / 2
    if ignored.mean() > 0.9:
        raise InputError(
            f"The mask {path} hides {ignored.mean():.0%} of the image: paint white only what is to "
            "be ignored, and the rest black."
        )
    return np.where(ignored, np.uint8(255), np.uint8(0))
