"""A recording of any format as a stream of frames."""

import heapq
import logging
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.infrared import SAMPLES, InfraredScale
from elasticfusion_ros.io.decoding.lens import resize_colour, same_shape, unpadded
from elasticfusion_ros.io.decoding.stereo import WORKING_WIDTH_PX
from elasticfusion_ros.io.sources import klg, pose_files, record3d
from elasticfusion_ros.io.sources.calibration import GIVE_INTRINSICS, Intrinsics
from elasticfusion_ros.io.sources.calibration_files import read_intrinsics
from elasticfusion_ros.io.sources.formats import find_source
from elasticfusion_ros.io.sources.frame_rate import on_clock_of
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.poses import BODY_FROM_OPTICAL, PoseInterpolator
from elasticfusion_ros.io.sources.realsense import camera_name
from elasticfusion_ros.io.sources.recipe import GivenLens, Recipe
from elasticfusion_ros.io.sources.source import Choices, Companion, Shot, Source, stamps_by_number
from elasticfusion_ros.io.sources.stamps import spread
from elasticfusion_ros.wording import Message, Option, template_of

_log = logging.getLogger(__name__)
_FRAMES_AHEAD = 4
_MAX_WARNINGS = 3
_FIRST_TRIES = 30
_SAMPLED_OF_A_VIDEO = 90
_NOTICEABLE_S = 1.0
_METRES = 1.0, "floating-point depth"


class Recording:
    """The chosen frames of a recording. Iterate over it as often as you like.

    Attributes:
        layout: The name of the format.
        camera: The size and intrinsics of every frame.
        depth_scale: Stored depth units per metre.
        intrinsics_origin, depth_scale_origin: Where those two came from, in words.
        intrinsics_assumed, depth_scale_assumed: Whether they are only what is usual.
        baseline_m: Of a recording of stereo pairs; else None.
        details: What else was chosen, such as a bag's topics.
        findings: What is wrong with the recording, such as a clock that steps back.
        fps: The rate that was given for it, if any.
        expected_frames: Its length; of a long bag, as the bag's index has it.
        skipped: How many frames could not be read in the latest pass.
        is_live: It is a camera, which has no length.
        dropped, disconnected: How many frames of a camera were missed; whether it fell silent.
    """

    is_live, dropped, disconnected = False, 0, False

    def __init__(
        self,
        source: Source,
        shots: Sequence[Shot],
        choices: Choices,
        recipe: Recipe,
        stated: Intrinsics | None,
        odometry: Path | None = None,
    ) -> None:
        """`stated` is the user's calibration, even if it yields to the recording's lens."""
        self._source = source
        self._shots = shots
        self._swap_red_blue = recipe.swap_red_blue
        self.layout = source.layout
        self.details = source.details
        self.fps = choices.fps
        self.findings: list[Finding] = _concerning(source, shots)
        self.skipped = 0
        listed = range(source.rest.frames if source.rest else 0)[recipe.start :: recipe.every]
        self.expected_frames = max(len(listed[: recipe.max_frames]), len(shots))

        depth, colour = _first_images(shots)
        self._infrared = InfraredScale(self._deep_grey_samples(colour))
        given = None if source.applies_calibration else choices.intrinsics
        intrinsics = given or source.read_intrinsics() or stated
        if intrinsics is None:
            raise InputError(f"The recording does not state its intrinsics: {GIVE_INTRINSICS}.")
        intrinsics, doubts = intrinsics.choose(depth.shape[::-1])
        self.findings += doubts
        self._stated_size = intrinsics.size
        images = self._unpadded(depth), colour
        sizes = [(image.shape[1], image.shape[0]) for image in images if image is not None]
        self._lens = intrinsics.lens(sizes).resized(*sizes[0])
        self.camera = self._lens.camera
        self.intrinsics_origin = Message(intrinsics.origin)
        self.intrinsics_assumed = intrinsics.is_assumed
        self._calibration, refining = None, stated or intrinsics
        if refined := refining.refined:
            self.camera, self._calibration = refined.camera_for(*sizes[0]), refined.calibration
            self.intrinsics_origin, self.intrinsics_assumed = Message(refining.origin), False
        is_given = choices.intrinsics or intrinsics is stated
        self.recipe: Recipe | None = recipe.model_copy(
            update={"lens": GivenLens.of(intrinsics) if is_given else None}
        )

        self.depth_scale_assumed = False
        is_float = depth.dtype.kind == "f"
        if choices.depth_scale is not None:
            self.depth_scale, origin = choices.depth_scale, str(Option.DEPTH_SCALE)
        elif not is_float and (scale := _stated_scale(intrinsics, choices, source)):
            self.depth_scale, origin = scale
        else:
            self.depth_scale_assumed = not source.states_depth_scale
            usual = source.depth_scale, source.depth_scale_origin
            self.depth_scale, origin = _METRES if is_float else usual
        self.depth_scale_origin = Message(origin)
        baseline_m = source.read_baseline_m()
        self.baseline_m = baseline_m and baseline_m / self.depth_scale
        self._follow(odometry)
        for finding in self.findings:
            _log.warning("%s", Message(finding.message))

    def _follow(self, odometry: Path | None) -> None:
        self._odometry = odometry and self.cover(
            self.read_poses(odometry), odometry, Option.ODOMETRY
        )

    @cached_property
    def ground_truth(self) -> Trajectory | None:
        """The true poses, if the recording has them. Raises InputError if they are malformed."""
        return self._source.read_ground_truth()

    def read_poses(self, path: Path) -> Trajectory:
        """A file of poses for this recording, with its stamps in the recording's unit."""
        if self.layout == klg.LAYOUT:
            poses = klg.read_poses(path)
        elif not record3d.is_own(path):
            poses = pose_files.read_poses(path, stamps_by_number(self._source.shots))
        elif (own := record3d.read(path).read_ground_truth()) is None:
            raise InputError(f"{path} holds no poses: only scans with LiDAR have them.")
        else:
            poses = own
        return on_clock_of(self._source, poses)

    def cover(self, poses: Trajectory, path: Path, option: Option) -> PoseInterpolator:
        """The poses of `path` at any stamp. Raises InputError unless they cover a frame."""
        interpolator, theirs, ours = PoseInterpolator(poses), poses.stamps, self.stamps
        if all(interpolator.at(stamp) is None for stamp in ours):
            raise InputError(
                f"The poses in {path} (stamps {theirs[0]:.2f} to {theirs[-1]:.2f}) cover no frame "
                f"({ours[0]:.2f} to {ours[-1]:.2f}): give {option} with the recording's own stamps."
            )
        return interpolator

    @property
    def stamps(self) -> list[float]:
        """The stamps of the chosen frames."""
        return [shot.stamp for shot in self._shots]

    @property
    def cameras(self) -> Mapping[str, "Recording"]:
        """Each camera's part of the recording, by the `camera_name` of its frames."""
        return {"": self}

    @property
    def so_far(self) -> "Recording":
        """All of it; of a long bag, the part that has been looked through."""
        return self

    def __len__(self) -> int:
        return len(self._shots)

    def __iter__(self) -> Generator[Frame, None, None]:
        """Decode a few frames ahead on another thread; skip and count the unreadable."""
        self.skipped = 0
        decoder = ThreadPoolExecutor(1, "elasticfusion-decode")
        lead, has_begun = next(iter(self.so_far.cameras)), False
        try:
            jobs = map(decoder.submit, self._jobs())
            ahead = deque(islice(jobs, _FRAMES_AHEAD))
            while ahead:
                ahead.extend(islice(jobs, 1))
                try:
                    frame = ahead.popleft().result()
                except InputError as error:
                    self.skipped += 1
                    if self.skipped <= _MAX_WARNINGS:
                        _log.warning("Skipped a frame. %s", error)
                else:  # the lead comes first, even if its first frames cannot be read
                    if has_begun := has_begun or frame.camera_name == lead:
                        yield frame
        finally:
            decoder.shutdown(wait=False, cancel_futures=True)

    def sample(self, count: int) -> Iterator[Frame]:
        """The readable ones among `count` frames spread over all, or over a video's start."""
        for shot in self._sampled(count):
            try:
                yield self._frame(shot)
            except InputError:
                continue

    def _sampled(self, count: int) -> list[Shot]:
        length = min(len(self), _SAMPLED_OF_A_VIDEO) if self._source.is_sequential else len(self)
        return [self._shots[index] for index in spread(length, count)]

    def _deep_grey_samples(self, first: NDArray[Any] | None) -> Iterator[NDArray[Any]]:
        for shot in self._sampled(SAMPLES) if first is not None and first.ndim == 2 else ():
            with suppress(InputError):
                if (image := shot.decode()[1]) is not None:
                    yield image

    def _jobs(self) -> Iterator[Callable[[], Frame]]:
        for shot, robot in zip(self._shots, self._readings(), strict=False):
            yield partial(self._frame, shot, robot)

    def _readings(self) -> Iterator[RobotReadings | None]:
        unit_s, read_robot = self._source.stamp_unit_s, self._source.read_robot
        times_s = [shot.stamp * unit_s + shot.clock_shift_s for shot in self._shots]
        own = read_robot(times_s) if read_robot else repeat(None)
        for shot, robot in zip(self._shots, own, strict=False):
            if self._odometry and (pose := self._odometry.at(shot.stamp)) is not None:
                robot = replace(robot or RobotReadings(), outside_from_camera=pose)
            yield robot

    def _unpadded(self, depth: NDArray[Any]) -> NDArray[Any]:
        return unpadded(depth, *self._stated_size) if self._stated_size else depth

    def _frame(self, shot: Shot, robot: RobotReadings | None = None) -> Frame:
        depth, colour = _checked(shot)
        depth = self._unpadded(depth)
        width, height = self.camera.width, self.camera.height
        if depth.shape != (height, width):
            raise InputError(
                f"The depth image at {shot.stamp:.3f} is {depth.shape[1]}x{depth.shape[0]}, and "
                f"the first is {width}x{height}: keep one size."
            )
        if colour is not None:
            colour = resize_colour(self._infrared.to_rgb(colour), width, height)
            colour = self._lens.undistort_colour(colour)
            colour = np.ascontiguousarray(colour[..., ::-1]) if self._swap_red_blue else colour
        return Frame(
            stamp=shot.stamp,
            camera=self.camera,
            depth=self._lens.undistort_depth(depth),
            colour=colour,
            depth_scale=self.depth_scale,
            colour_stamp=shot.colour_stamp,
            stamp_unit_s=self._source.stamp_unit_s,
            clock_shift_s=shot.clock_shift_s,
            robot=robot,
            calibration=self._calibration,
            baseline_m=self.baseline_m,
        )


class _RigRecording(Recording):
    """The frames of several cameras in the order of time. Its attributes are the lead's."""

    def __init__(
        self,
        source: Source,
        shots: Sequence[Shot],
        recipe: Recipe,
        stated: Intrinsics | None,
        odometry: Path | None,
    ) -> None:
        """`shots` are the lead's chosen ones."""
        lead, *others = self._rig = source.rig
        self._parts = {lead.name: Recording(source, shots, lead.choices, recipe, stated)}
        for other in others:
            own = _beside(lead, shots, other, recipe)
            self._parts[other.name] = Recording(other.source, own, other.choices, recipe, None)
        vars(self).update(vars(self._parts[lead.name]))
        self.findings = [each for part in self._parts.values() for each in part.findings]
        self.expected_frames = sum(part.expected_frames for part in self._parts.values())
        self.details = {"cameras": ",".join(self._parts), **source.details}
        streams = (zip(self._parts[each.name]._shots, repeat(each)) for each in self._rig)
        self._shots, self._takers = zip(
            *heapq.merge(*streams, key=lambda taken: _time_s(taken[0])), strict=True
        )
        self._follow(odometry)

    @property
    def cameras(self) -> Mapping[str, Recording]:
        return self._parts

    def sample(self, count: int) -> Iterator[Frame]:
        """Of the lead."""
        return self._parts[self._rig[0].name].sample(count)

    def _jobs(self) -> Iterator[Callable[[], Frame]]:
        """The lead's readings serve all, so that the gyro is integrated once."""
        has_base = None
        for shot, taker, robot in zip(self._shots, self._takers, self._readings(), strict=False):
            robot = robot or RobotReadings()
            if has_base is None:
                has_base, base_from_lead = robot.base_from_camera is not None, BODY_FROM_OPTICAL
            if has_base and robot.base_from_camera is not None:
                base_from_lead = robot.base_from_camera
            robot = replace(robot, base_from_camera=base_from_lead)
            yield partial(self._frame_of, taker.name, shot, robot.of_other(taker.lead_from_camera))

    def _frame_of(self, name: str, shot: Shot, robot: RobotReadings) -> Frame:
        return replace(self._parts[name]._frame(shot, robot), camera_name=name)


def _time_s(shot: Shot) -> float:
    """Of a bag, whose stamps are seconds."""
    return shot.stamp + shot.clock_shift_s


def _beside(
    lead: Companion, chosen: Sequence[Shot], other: Companion, recipe: Recipe
) -> list[Shot]:
    """Another camera's shots in the span of time that `start` and `max_frames` cut out."""
    end = recipe.start + recipe.every * (recipe.max_frames or len(lead.source.shots))
    start_s = _time_s(chosen[0])
    end_s = _time_s(lead.source.shots[end]) if end < len(lead.source.shots) else math.inf
    theirs = other.source.shots
    ours_s, theirs_s = (
        [_time_s(each[0]), _time_s(each[-1])] for each in (lead.source.shots, theirs)
    )
    shots = [shot for shot in theirs if start_s <= _time_s(shot) < end_s][:: recipe.every]
    if not shots or theirs_s[0] > ours_s[1] + _NOTICEABLE_S:
        raise InputError(
            f"The camera '{other.name}' (stamps {theirs_s[0]:.2f} to {theirs_s[1]:.2f}) has no "
            f"frame beside those of '{lead.name}' ({start_s:.2f} to {_time_s(chosen[-1]):.2f}): "
            f"have the drivers stamp by one clock, or leave it out of {Option.CAMERAS}."
        )
    if not recipe.start and start_s - theirs_s[0] > _NOTICEABLE_S:
        early = f"The first {start_s - theirs_s[0]:.1f} s of '{other.name}' are left out"
        remedy = f"to keep them, name it first in {Option.CAMERAS}"
        _log.warning("%s", Message(f"{early}, since '{lead.name}' starts later: {remedy}."))
    return shots


def open_recording(
    path: str | Path,
    *,
    intrinsics: Sequence[float] | None = None,
    calibration: str | Path | None = None,
    depth_scale: float | None = None,
    rgb_topic: str | None = None,
    depth_topic: str | None = None,
    cameras: str | Sequence[str] | None = None,
    swap_red_blue: bool = False,
    start: int = 0,
    max_frames: int | None = None,
    every: int = 1,
    fps: float | None = None,
    odometry: str | Path | None = None,
    working_width_px: int = WORKING_WIDTH_PX,
    record: str | Path | None = None,
) -> Recording:
    """Open a recording, telling its format from its contents.

    Args:
        path: The recording's folder, bag or log; or "realsense[:SERIAL]" for a camera.
        intrinsics: fx, fy, cx and cy in pixels, in place of the recording's own.
        calibration: A file that holds them, likewise.
        depth_scale: Stored depth units per metre, in place of the recording's own.
        rgb_topic, depth_topic: A bag's camera. An `rgb_topic` of "none" leaves colour out, and
            a `depth_topic` of "none" takes the bag's stereo pair in place of its depth.
        cameras: "all", or the names of some of a bag's cameras. The first is the lead: poses,
            intrinsics and calibration are its own, and `start` and `max_frames` count its frames.
        swap_red_blue: For colour that was stored the other way round.
        start: How many frames to leave out at the beginning.
        max_frames: The most frames to give.
        every: Give one frame in this many.
        fps: The rate of a recording that has no stamps, in place of 30.
        odometry: A file of outside poses, which go with the frames as a prior.
        working_width_px: The setting of that name, at which stereo pairs are matched.
        record: A .db3 file, in which to keep all that a camera sends.
    """
    for option, value, minimum in (
        (Option.START, start, 0),
        (Option.EVERY, every, 1),
        (Option.MAX_FRAMES, max_frames, 1),
    ):
        if value is not None and value < minimum:
            raise InputError(f"{option} is {value}: give {minimum} or more.")
    if depth_scale is not None and not 0 < depth_scale < math.inf:
        raise InputError(
            f"{Option.DEPTH_SCALE} is {depth_scale:g}: give units per metre, "
            "such as 1000 for millimetres."
        )
    names = () if cameras is None else _camera_names(cameras, rgb_topic, depth_topic)
    recipe = Recipe.model_construct(
        path=str(path),
        depth_scale=depth_scale,
        rgb_topic=rgb_topic,
        depth_topic=depth_topic,
        cameras=names,
        swap_red_blue=swap_red_blue,
        start=start,
        max_frames=max_frames,
        every=every,
        fps=fps,
        working_width_px=Config(
            input={"working_width_px": working_width_px}
        ).input.working_width_px,
    )
    outside = None if odometry is None else Path(odometry).expanduser()
    stated = _given_intrinsics(intrinsics, calibration)
    if (name := camera_name(path)) is not None:
        if names:
            raise InputError(f"{path} is no bag, but one camera: leave out {Option.CAMERAS}.")
        from elasticfusion_ros.io.sources.realsense.live import LiveRecording  # loads the SDK

        bag = None if record is None else Path(record).expanduser().absolute()
        return LiveRecording(name, _choices(recipe, stated), recipe, stated, outside, bag)
    if record is not None:
        raise InputError(f"{path} is no camera: leave out {Option.RECORD}, or give realsense.")
    return _open(recipe, stated, outside)


def reopen(recipe: Recipe) -> Recording:
    """A recording as an earlier run opened it, less any refined calibration."""
    return _open(recipe, recipe.lens.intrinsics("the saved map") if recipe.lens else None, None)


def _camera_names(
    cameras: str | Sequence[str], rgb_topic: str | None, depth_topic: str | None
) -> tuple[str, ...]:
    names = tuple(cameras.split(",") if isinstance(cameras, str) else cameras)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{Option.CAMERAS} is {cameras!r}: give all, or the cameras' names.")
    if depth_topic is not None or (rgb_topic is not None and rgb_topic.lower() != "none"):
        raise InputError(
            f"{Option.CAMERAS} finds each camera's topics: leave it out, or else "
            f"{Option.RGB_TOPIC} and {Option.DEPTH_TOPIC}."
        )
    return tuple(name.strip() for name in names)


def _choices(recipe: Recipe, stated: Intrinsics | None) -> Choices:
    return Choices(
        intrinsics=None if stated and stated.yields else stated,
        depth_scale=recipe.depth_scale,
        rgb_topic=recipe.rgb_topic,
        depth_topic=recipe.depth_topic,
        cameras=recipe.cameras,
        fps=recipe.fps,
        working_width_px=recipe.working_width_px,
        frames_needed=recipe.max_frames and recipe.start + recipe.every * recipe.max_frames,
    )


def _open(recipe: Recipe, stated: Intrinsics | None, odometry: Path | None) -> Recording:
    # Poses and rates may go by the frames' numbers, and so need them all.
    choices = replace(_choices(recipe, stated), begins_early=not (odometry or recipe.fps))
    source = find_source(Path(recipe.path).expanduser(), choices)
    build = partial(_recording, recipe=recipe, choices=choices, stated=stated, odometry=odometry)
    if source.rest:
        from elasticfusion_ros.io.sources.unfolding import Unfolding  # which builds on this module

        return Unfolding(source, build)
    return build(source)


def _recording(
    source: Source,
    recipe: Recipe,
    choices: Choices,
    stated: Intrinsics | None,
    odometry: Path | None,
) -> Recording:
    path, start, every, max_frames = recipe.path, recipe.start, recipe.every, recipe.max_frames
    if not source.shots:
        raise InputError(f"{path} lists no frames: its list needs lines of a stamp and a path.")
    shots = source.shots[start::every][:max_frames]
    if not shots:
        raise InputError(
            f"{Option.START} {start} leaves none of the {len(source.shots)} frames: "
            "give a lower number."
        )
    recipe = recipe.model_copy(update={"path": str(Path(path).expanduser().absolute())})
    if len(source.rig) > 1:
        return _RigRecording(source, shots, recipe, stated, odometry)
    choices = source.rig[0].choices if source.rig else choices
    return Recording(source, shots, choices, recipe, stated, odometry)


def _concerning(source: Source, chosen: Sequence[Shot]) -> list[Finding]:
    """The source's findings, less those about frames before or after the chosen ones."""
    if not source.findings:
        return []
    ends = [at for at, shot in enumerate(source.shots) if shot is chosen[0] or shot is chosen[-1]]
    span = {shot.stamp for shot in source.shots[ends[0] : ends[-1] + 1]}
    return [each for each in source.findings if not each.stamps or span.intersection(each.stamps)]


def _given_intrinsics(values: Sequence[float] | None, file: str | Path | None) -> Intrinsics | None:
    if values is None:
        return None if file is None else read_intrinsics(Path(file).expanduser())
    if file is not None:
        raise InputError(
            f"{Option.INTRINSICS} and {Option.CALIBRATION} say the same thing: give one of them."
        )
    if len(values) != 4:
        raise InputError(f"There are four intrinsics, not {len(values)}: {GIVE_INTRINSICS}.")
    return Intrinsics(tuple(values), str(Option.INTRINSICS))


def _stated_scale(used: Intrinsics, choices: Choices, source: Source) -> tuple[float, str] | None:
    """The depth scale and its origin: from the user's calibration, or else the recording's."""
    stating = choices.intrinsics or used
    if stating.depth_scale is None and choices.intrinsics:
        with suppress(InputError):
            stating = source.read_intrinsics() or stating
    return None if stating.depth_scale is None else (stating.depth_scale, stating.origin)


def _checked(shot: Shot) -> Images:
    depth, colour = shot.decode()
    if depth.dtype.kind != "f" and depth.dtype != np.uint16:
        raise InputError(f"Depth is stored as {depth.dtype}: save it as uint16 or floating point.")
    if colour is not None:
        depth = unpadded(depth, colour.shape[1], colour.shape[0])
    height, width = depth.shape
    if colour is not None and not same_shape(width, height, colour.shape[1], colour.shape[0]):
        raise InputError(
            f"The colour image at {shot.stamp:.3f} is {colour.shape[1]}x{colour.shape[0]}, but its "
            f"depth image is {width}x{height}: record depth that is registered to colour."
        )
    return depth, colour


def _first_images(shots: Sequence[Shot]) -> Images:
    """The first readable frame's images. Not all are tried, so that a refusal is quick."""
    tried = [*shots[:_FIRST_TRIES], *shots[_FIRST_TRIES :: len(shots) // _FIRST_TRIES + 1]]
    first_error = None
    for shot in tried:
        try:
            return _checked(shot)
        except InputError as error:
            first_error = first_error or error
    raise InputError(f"No frame can be read. {template_of(first_error)}")
