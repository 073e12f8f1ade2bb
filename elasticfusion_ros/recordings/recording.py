"""A recording of any format as a stream of frames."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.exchange.frame import Frame
from elasticfusion_ros.geometry.camera import Camera
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.recordings.calibration import Intrinsics
from elasticfusion_ros.recordings.formats import find_source
from elasticfusion_ros.recordings.source import Shot, Source

_log = logging.getLogger(__name__)
_FRAMES_AHEAD = 4
_MOST_WARNINGS = 3
_GIVE_INTRINSICS = "give them in pixels with --intrinsics FX FY CX CY"


class Recording:
    """The chosen frames of a recording. Iterate over it as often as you like.

    Attributes:
        layout: The name of the format.
        camera: The size and intrinsics of every frame.
        depth_scale: Stored depth units per metre.
        intrinsics_origin, depth_scale_origin: Where those two came from, in words.
        skipped: How many frames could not be read in the latest pass.
    """

    def __init__(
        self,
        source: Source,
        shots: Sequence[Shot],
        intrinsics: Intrinsics | None,
        depth_scale: float | None,
    ) -> None:
        self._source = source
        self._shots = shots
        self.layout = source.layout
        self.skipped = 0

        depth = _first_depth(shots)
        intrinsics = intrinsics or source.read_intrinsics()
        if intrinsics is None:
            raise InputError(f"The recording does not state its intrinsics: {_GIVE_INTRINSICS}.")
        self.camera = _camera(intrinsics, width=depth.shape[1], height=depth.shape[0])
        self.intrinsics_origin = intrinsics.origin
        if depth_scale is not None:
            self.depth_scale, self.depth_scale_origin = depth_scale, "--depth-scale"
        elif depth.dtype.kind == "f":
            self.depth_scale, self.depth_scale_origin = 1.0, "floating-point depth"
        else:
            self.depth_scale, self.depth_scale_origin = source.depth_scale, "the layout's default"

    @cached_property
    def ground_truth(self) -> Trajectory | None:
        """The true poses, if the recording has them. Raises InputError if they are malformed."""
        return self._source.read_ground_truth()

    @property
    def stamps(self) -> list[float]:
        """The stamps of the chosen frames."""
        return [shot.stamp for shot in self._shots]

    def __len__(self) -> int:
        return len(self._shots)

    def __iter__(self) -> Iterator[Frame]:
        """Decode a few frames ahead on another thread; skip and count the unreadable."""
        self.skipped = 0
        decoder = ThreadPoolExecutor(1, "elasticfusion-decode")
        try:
            jobs = (decoder.submit(self._frame, shot) for shot in self._shots)
            ahead = deque(islice(jobs, _FRAMES_AHEAD))
            while ahead:
                ahead.extend(islice(jobs, 1))
                try:
                    frame = ahead.popleft().result()
                except InputError as error:
                    self.skipped += 1
                    if self.skipped <= _MOST_WARNINGS:
                        _log.warning("Skipped a frame. %s", error)
                else:
                    yield frame
        finally:
            decoder.shutdown(wait=False, cancel_futures=True)

    def sample(self, count: int) -> Iterator[Frame]:
        """The readable ones among `count` frames spread from the first to the last."""
        last = len(self) - 1
        for index in sorted({last * step // max(count - 1, 1) for step in range(count)}):
            try:
                yield self._frame(self._shots[index])
            except InputError:
                continue

    def _frame(self, shot: Shot) -> Frame:
        depth, colour = shot.decode()
        return Frame(
            stamp=shot.stamp,
            camera=self.camera,
            depth=depth,
            colour=colour,
            depth_scale=self.depth_scale,
            colour_stamp=shot.colour_stamp,
            stamp_unit_s=self._source.stamp_unit_s,
        )


def open_recording(
    path: str | Path,
    *,
    intrinsics: Sequence[float] | None = None,
    depth_scale: float | None = None,
    start: int = 0,
    max_frames: int | None = None,
    every: int = 1,
) -> Recording:
    """Open a recording, telling its format from its contents.

    Args:
        path: The recording's folder.
        intrinsics: fx, fy, cx and cy in pixels, in place of the recording's own.
        depth_scale: Stored depth units per metre, in place of the recording's own.
        start: How many frames to leave out at the beginning.
        max_frames: The most frames to give.
        every: Give one frame in this many.
    """
    for option, value, least in (
        ("--start", start, 0),
        ("--every", every, 1),
        ("--max-frames", max_frames, 1),
    ):
        if value is not None and value < least:
            raise InputError(f"{option} is {value}: give {least} or more.")
    if depth_scale is not None and not 0 < depth_scale < math.inf:
        raise InputError(
            f"--depth-scale is {depth_scale:g}: give units per metre, such as 1000 for millimetres."
        )
    if intrinsics is not None and len(intrinsics) != 4:
        raise InputError(f"There are four intrinsics, not {len(intrinsics)}: {_GIVE_INTRINSICS}.")

    source = find_source(Path(path).expanduser())
    if not source.shots:
        raise InputError(f"{path} lists no frames: its list needs lines of a stamp and a path.")
    shots = source.shots[start::every][:max_frames]
    if not shots:
        raise InputError(
            f"--start {start} leaves none of the {len(source.shots)} frames: give a lower number."
        )
    given = None if intrinsics is None else Intrinsics(tuple(intrinsics), "--intrinsics")
    return Recording(source, shots, given, depth_scale)


def _first_depth(shots: Sequence[Shot]) -> NDArray[Any]:
    first_error = None
    for shot in shots:
        try:
            return shot.decode()[0]
        except InputError as error:
            first_error = first_error or error
    raise InputError(f"No frame can be read. {first_error}")


def _camera(intrinsics: Intrinsics, width: int, height: int) -> Camera:
    fx, fy, cx, cy = map(float, intrinsics.values)
    camera = Camera(width=width, height=height, fx=fx, fy=fy, cx=cx, cy=cy)
    misfit = (
        f"The intrinsics from {intrinsics.origin} ({fx:g} {fy:g} {cx:g} {cy:g}) "
        f"do not suit images of {width}x{height}"
    )
    off_centre = max(abs(cx / width - 0.5), abs(cy / height - 0.5))
    if intrinsics.size not in (None, (width, height)) or off_centre > 0.45:
        raise InputError(f"{misfit}: {_GIVE_INTRINSICS}.")
    if off_centre > 0.2:
        _log.warning("%s, unless the images are cropped: check --intrinsics.", misfit)
    return camera
