"""Frame-to-model tracking (Whelan et al., ElasticFusion, journal version, section 3)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.features import Features, detect, match
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    inverse,
    nearest_rotation,
    separation,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Upright
from elasticfusion_ros.core.tracking import (
    OdometryPose,
    Prediction,
    TrackedFrame,
    TrackingState,
)
from elasticfusion_ros.tracking.alignment.aligner import Aligner, Alignment
from elasticfusion_ros.tracking.alignment.levels import target_pyramid
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser, Lineariser, Source
from elasticfusion_ros.tracking.alignment.normal_equations import MID_GREY
from elasticfusion_ros.tracking.alignment.quality import is_good
from elasticfusion_ros.tracking.alignment.selective import SelectiveAligner, SparseSource
from elasticfusion_ros.tracking.colour_fit import ColourFit
from elasticfusion_ros.tracking.dead_reckoning import (
    RECKONED_COVARIANCE,
    DeadReckoning,
    bridge_covariance,
    contradicts,
)
from elasticfusion_ros.tracking.foreground import Figures, without
from elasticfusion_ros.tracking.loss_cause import loss_cause
from elasticfusion_ros.tracking.motion import MotionModel
from elasticfusion_ros.tracking.moving import enlarged, moving_mask
from elasticfusion_ros.tracking.preparation import prepare
from elasticfusion_ros.tracking.priors import Priors
from elasticfusion_ros.tracking.working_size import shrink_factor

# A long pause must not age the map: between two frames the clock moves by no more than this.
_MAX_TICK_S = 0.1
_MIN_TICK_S = 0.001
_MAX_COLOUR_LAG_S = 0.1
_SEND_ALL_S = 0.5  # for this long, a new segment sends every frame to the back end
_HIGH_INLIER_SHARE = 0.75
_BLANK_GREY_SPREAD = 5.0  # darkness, or a bare wall
# No linearisation holds so far from its guess (Newcombe et al., KinectFusion, section 3.5).
_MAX_STEP_M, _MAX_STEP_DEG = 0.5, 40.0
# The clock also runs with the motion, so a fast camera's frames are fused as closely as any.
_M_PER_S, _DEG_PER_S = 1.0, 120.0
_MAX_GYRO_BRIDGE_S = 1.0
_SLIP_M, _SLIP_M_PER_S = 0.08, 2.0
_CERTAIN, _UNKNOWN_COVARIANCE = np.zeros((6, 6)), 9999 * np.eye(6)


@dataclass(frozen=True, eq=False)
class _Reference:
    """A view to track against."""

    pose: OdometryPose
    view: View
    lineariser: Lineariser
    exposure: float = 1.0  # relative to the map's
    surfels: SparseSource | None = None  # of a sparse map, to track in place of the view

    @cached_property
    def pyramid(self) -> Sequence[Source]:
        return self.lineariser.source_pyramid(self.view)

    @cached_property
    def features(self) -> Features:
        return detect(self.view)

    def exposure_of(self, found: Alignment) -> float:
        """The aligned frame's exposure, taken at the mean grey, where gain and offset agree."""
        colour = self.view.colour
        grey = MID_GREY if colour is None else max(float(colour[4::8, 4::8].mean()), 1.0)
        ratio = (MID_GREY + found.gain * (grey - MID_GREY) + found.offset) / grey
        return min(max(self.exposure * ratio, 0.1), 10.0)


class Tracker:
    """Tracks against the newest prediction, however old, or else its own last good frame."""

    def __init__(
        self,
        config: Config,
        workers: Workers,
        first_pose: Transform | None = None,
        segment: int = 0,
        lineariser: Lineariser | None = None,
    ) -> None:
        """`first_pose` is the first `odom_from_camera`; by default, upright at the origin."""
        load_kernels(Tracker)
        self._config = config
        self._lineariser: Lineariser = lineariser or CpuLineariser(workers)
        self._aligner = Aligner(workers, config.tracking.colour_weight, self._lineariser)
        self._selective = SelectiveAligner(workers, config)
        self.surfels_used: int | None = None  # for the last frame, if it was tracked by surfels
        self._motion, self._fit = MotionModel(), ColourFit()
        self._priors, self._reckoning = Priors(), DeadReckoning()
        self._figures = Figures()
        self._room: View | None = None  # the latest view without figures, while they move
        self._first_pose = first_pose
        self._segment = segment
        self._prediction: _Reference | None = None
        self._last_good: _Reference | None = None
        self._last_good_time_s = 0.0
        self._compared: tuple[Camera, View, View, Transform] | None = None  # of the last frame
        self._exposure: float | None = None  # of the latest frame, if its colour was aligned
        self._time_s: float | None = None
        self._clock_s = 0.0
        self._sent_clock_s = -np.inf
        self._segment_clock_s = 0.0
        self._bridge: Array | None = None

    def reconfigure(self, config: Config) -> None:
        """Follow a change of the depth range, or of `mapping.fuse_interval_s`."""
        self._config = config

    def accept(self, prediction: Prediction | None) -> None:
        """Track against this from now on, unless it is from before a loss."""
        if prediction and prediction.pose.segment == self._segment:
            view, ranked = prediction.view, prediction.surfels
            surfels = None if ranked is None else SparseSource(view, ranked)
            self._prediction = _Reference(prediction.pose, view, self._lineariser, surfels=surfels)

    def track(
        self, frame: Frame, odom_from_camera: Transform | None = None
    ) -> tuple[OdometryPose, TrackedFrame | None]:
        """The frame's pose, and the frame itself if it is worth fusing.

        A given `odom_from_camera` is taken as it is, in place of tracking.
        """
        step_s = 0.0 if self._time_s is None else frame.time_s - self._time_s
        self._tick(frame.time_s)
        self._compared = self.surfels_used = self._room = None
        self._exposure = None
        lag_s = _colour_lag_s(frame)
        depth_from_colour = self._motion.expected(lag_s) if lag_s else None
        view = prepare(frame, self._config.input, depth_from_colour, self._lineariser, self._fit)
        if odom_from_camera is None:
            pose = self._estimate(frame, view)
        else:
            pose = self._pose(frame, TrackingState.TRACKING, odom_from_camera, _CERTAIN)
        if pose.state is TrackingState.LOST:
            return replace(pose, loss_cause=loss_cause(frame, step_s, self._config.input)), None
        if odom_from_camera is None and self._is_blind(view):
            return pose, None

        if self._last_good:
            step = inverse(self._last_good.pose.odom_from_camera) @ pose.odom_from_camera
            self._motion.observe(step, frame.time_s - self._last_good_time_s, lag_s)
            step_m, step_deg = separation(np.eye(4), step)
            moved_s = min(max(step_m / _M_PER_S, step_deg / _DEG_PER_S), 2 * _MAX_TICK_S)
            self._clock_s = max(self._clock_s, self._last_good.pose.clock_s + moved_s)
            pose = replace(pose, clock_s=self._clock_s)
        self._last_good = _Reference(pose, view, self._lineariser, self._exposure or 1.0)
        self._last_good_time_s = frame.time_s
        self._priors.rebase(frame.robot)
        self._fit.observe(view, pose.odom_from_camera)
        # Until the first prediction arrives, any frame may be the one that relocalises the camera.
        send_all = self._prediction is None and odom_from_camera is None
        send_all &= self._clock_s - self._segment_clock_s < _SEND_ALL_S
        if (
            not send_all
            and self._clock_s - self._sent_clock_s < self._config.mapping.fuse_interval_s
        ):
            return pose, None
        self._sent_clock_s = self._clock_s
        is_given = odom_from_camera is not None
        return pose, TrackedFrame(
            pose, self._room or view, self._exposure, self.surfels_used, is_given
        )

    def moving_mask(self) -> NDArray[np.bool_] | None:
        """What moved in the last frame, at its own size; None if it was not aligned."""
        if self._compared is None:
            return None
        camera, view, reference, reference_from_view = self._compared
        mask = moving_mask(view, reference, reference_from_view)
        return enlarged(mask, camera, shrink_factor(camera, self._config.input))

    def _tick(self, time_s: float) -> None:
        if self._time_s is not None:
            elapsed_s = time_s - self._time_s
            if elapsed_s <= 0:
                self._motion.stop()
            tick_s = elapsed_s if elapsed_s > 0 else _MAX_TICK_S
            self._clock_s += min(max(tick_s, _MIN_TICK_S), _MAX_TICK_S)
        self._time_s = time_s

    def _estimate(self, frame: Frame, view: View) -> OdometryPose:
        last = self._last_good.pose.odom_from_camera if self._last_good else self._start_pose(frame)
        lost = self._pose(frame, TrackingState.LOST, last, _UNKNOWN_COVARIANCE)
        blind = self._is_blind(view)
        if self._last_good is None:
            return lost if blind else self._pose(frame, TrackingState.TRACKING, last, _CERTAIN)

        elapsed_s = frame.time_s - self._last_good_time_s
        constant_velocity = self._motion.expected(elapsed_s)
        sensor_prior = self._priors.guess(frame.robot, constant_velocity, elapsed_s, self._clock_s)
        wheel_prior = sensor_prior if self._priors.is_complete else None
        recent = 0 <= elapsed_s <= self._config.tracking.patience_s
        guesses = [last @ step for step in (sensor_prior, constant_velocity) if step is not None]
        found = None if blind else self._alignment(view, self._last_good, guesses, elapsed_s)
        if found and (wheel_prior is None or not _has_slid(found, last @ wheel_prior, elapsed_s)):
            reference, alignment = found
            self.surfels_used = self._selective.surfels_used if reference.surfels else None
            if alignment.correlation is not None:
                self._exposure = reference.exposure_of(alignment)
            reference_from_view = inverse(alignment.target_from_source)
            self._compared = frame.camera, view, reference.view, reference_from_view
            pose = reference.pose.odom_from_camera @ reference_from_view
            pose[:3, :3] = nearest_rotation(pose[:3, :3])  # rounding errors would compound
            self._reckoning.confirm()
            if held := self._priors.combine(inverse(last) @ pose, alignment.covariance):
                return self._pose(frame, TrackingState.DEGENERATE, last @ held[0], held[1])
            state = (
                TrackingState.DEGENERATE if alignment.free_directions else TrackingState.TRACKING
            )
            return self._pose(frame, state, pose, alignment.covariance)
        if wheel_prior is not None and self._reckoning.allows(
            wheel_prior, self._last_good.view, view, blind
        ):
            return self._pose(
                frame, TrackingState.DEGENERATE, last @ wheel_prior, RECKONED_COVARIANCE
            )
        if recent or blind:
            return lost
        return self._start_segment(frame, view, self._last_good, sensor_prior, elapsed_s)

    def _is_blind(self, view: View) -> bool:
        return view.coverage < 2 * self._config.tracking.min_overlap

    def _start_pose(self, frame: Frame) -> Transform:
        mount = frame.robot.base_from_camera if frame.robot else None
        choices = self._first_pose, mount, _upright(frame.camera)
        return next(pose for pose in choices if pose is not None)

    def _start_segment(
        self, frame: Frame, view: View, last: _Reference, step: Transform | None, elapsed_s: float
    ) -> OdometryPose:
        """Go on with this frame: where the sensors' `step` puts it, or else at the last pose."""
        by_wheels, pose, self._bridge = self._priors.is_complete, last.pose.odom_from_camera, None
        by_gyro = self._priors.has_gyro and 0 < elapsed_s < _MAX_GYRO_BRIDGE_S
        if step is not None and (not contradicts(step, last.view, view) if by_wheels else by_gyro):
            pose, self._bridge = pose @ step, bridge_covariance(step, elapsed_s, by_wheels)
        self._segment, self._segment_clock_s = self._segment + 1, self._clock_s
        self._prediction = self._last_good = None
        self._motion.stop()
        self._reckoning.confirm()
        return self._pose(frame, TrackingState.TRACKING, pose, _CERTAIN)

    def _alignment(
        self, view: View, last_good: _Reference, guesses: list[Transform], elapsed_s: float
    ) -> tuple[_Reference, Alignment] | None:
        """Of the whole view; or of the room alone, while people in it would pull the pose aside."""
        recent = 0 <= elapsed_s <= self._config.tracking.patience_s
        figure = self._figures.find(view, last_good.pose.odom_from_camera[2, :3], self._clock_s)
        if figure is not None:
            room = without(view, figure)
            if self._figures.is_check_due(self._clock_s):
                # From frame to frame, since a sensor's bias against the map would look like motion.
                guess, target = inverse(guesses[0]), self._lineariser.target_pyramid(room)
                found = self._aligner.align(
                    last_good.pyramid, target, guess @ last_good.pose.odom_from_camera
                )
                self._figures.check(view, figure, last_good.view, found, elapsed_s, self._clock_s)
            if self._figures.are_moving(self._clock_s) and (
                by_room := self._best_alignment(room, last_good, guesses, recent)
            ):
                self._room = room
                return by_room
        return self._best_alignment(view, last_good, guesses, recent)

    def _best_alignment(
        self, view: View, last_good: _Reference, guesses: list[Transform], recent: bool
    ) -> tuple[_Reference, Alignment] | None:
        """The best usable attempt. Unless the last good frame is `recent`, it must be certain."""
        target, settings = self._lineariser.target_pyramid(view), self._config.tracking
        best: tuple[_Reference, Alignment] | None = None
        for reference, odom_from_guess, rotation_first in self._attempts(view, last_good, guesses):
            guess = inverse(odom_from_guess) @ reference.pose.odom_from_camera
            if reference.surfels:
                on_cpu: Any = target if isinstance(self._lineariser, CpuLineariser) else None
                found = self._selective.align_surfels(
                    reference.surfels, on_cpu or target_pyramid(view), guess, rotation_first
                )
            else:
                found = self._aligner.align(
                    reference.pyramid, target, guess, rotation_first=rotation_first
                )
            usable = found.overlap >= settings.min_overlap and found.free_directions <= 3
            usable &= found.inlier_share >= settings.min_inlier_share and _is_plausible(found, view)
            step_m, step_deg = separation(inverse(guess), inverse(found.target_from_source))
            usable &= step_m < _MAX_STEP_M and step_deg < _MAX_STEP_DEG
            if not usable or not (recent or _is_certain(found, view)):
                continue
            if best is None or found.overlap > 1.2 * best[1].overlap:
                best = reference, found
            if _is_convincing(found, view):
                break
        return best

    def _attempts(
        self, view: View, last_good: _Reference, guesses: list[Transform]
    ) -> Iterator[tuple[_Reference, Transform, bool]]:
        """What to track against and where to start, likeliest first."""
        last = last_good.pose.odom_from_camera
        reference = self._prediction or last_good
        for guess in guesses:
            yield reference, guess, True
        yield reference, last, False
        if reference is not last_good:
            yield last_good, guesses[0], True
        if found := match(last_good.features, detect(view)):  # beyond dense alignment's reach
            yield reference, last @ found[0], False

    def _pose(
        self, frame: Frame, state: TrackingState, odom_from_camera: Transform, covariance: Transform
    ) -> OdometryPose:
        when = frame.stamp, self._clock_s, self._segment
        pose = OdometryPose(*when, state, odom_from_camera, covariance, Upright.of(frame.robot))
        robot = self._priors.sound_readings()
        return replace(pose, time_s=frame.time_s, robot=robot, bridge=self._bridge)


def _colour_lag_s(frame: Frame) -> float:
    """How long after the depth image the colour was taken; 0 if that is not worth correcting."""
    if frame.colour_stamp is None:
        return 0.0
    lag_s = (frame.colour_stamp - frame.stamp) * frame.stamp_unit_s
    return lag_s if _MIN_TICK_S < abs(lag_s) < _MAX_COLOUR_LAG_S else 0.0


def _has_slid(found: tuple[_Reference, Alignment], by_wheels: Transform, elapsed_s: float) -> bool:
    """Whether the camera is farther from the wheels' pose than any slip of theirs could explain."""
    by_camera = found[0].pose.odom_from_camera @ inverse(found[1].target_from_source)
    return separation(by_wheels, by_camera)[0] > _SLIP_M + _SLIP_M_PER_S * elapsed_s


def _is_plausible(found: Alignment, view: View) -> bool:
    """With few inliers, colour must agree too: any floor and wall half fit any other."""
    if found.inlier_share >= _HIGH_INLIER_SHARE:
        return True
    if found.correlation is None or view.grey.std() < _BLANK_GREY_SPREAD:
        return not found.free_directions
    return found.correlation >= 0.4


def _is_convincing(found: Alignment, view: View) -> bool:
    """Whether other starting points are not worth trying."""
    # The classifier doubts every view that leaves a direction free, and no start would mend that.
    good = found.inlier_share >= _HIGH_INLIER_SHARE if found.free_directions else is_good(found)
    return good and found.overlap > 0.3 * view.coverage


def _is_certain(found: Alignment, view: View) -> bool:
    """Whether it cannot be another place of the same shape, such as another corner."""
    same_look = found.correlation is None or found.correlation >= 0.85
    same_shape = found.inlier_share >= 0.9 and not found.free_directions
    return _is_convincing(found, view) and same_shape and same_look


def _upright(camera: Camera) -> Transform:
    """The first pose: at the origin, looking along x, with the top of the image towards z."""
    down = 1.0 if camera.fy > 0 else -1.0
    return np.array([[0, 0, 1, 0], [-down, 0, 0, 0], [0, -down, 0, 0], [0, 0, 0, 1]], np.float64)
