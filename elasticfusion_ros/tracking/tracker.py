"""Frame-to-model tracking (Whelan et al., ElasticFusion, journal version, section 3)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.findings import Cause
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Upright
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.core.tracking import (
    OdometryPose,
    Prediction,
    Sight,
    TrackedFrame,
    TrackingState,
)
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser, Lineariser
from elasticfusion_ros.tracking.alignment.selective import SelectiveAligner, SparseSource
from elasticfusion_ros.tracking.background import SURE_SIGMAS, background_pose
from elasticfusion_ros.tracking.clock import Clock
from elasticfusion_ros.tracking.dead_reckoning import (
    RECKONED_COVARIANCE,
    DeadReckoning,
    bridge_covariance,
    contradicts,
)
from elasticfusion_ros.tracking.intake import Intake
from elasticfusion_ros.tracking.loss_cause import loss_cause
from elasticfusion_ros.tracking.motion import MotionModel
from elasticfusion_ros.tracking.movers import Movers, covered, with_halo, without
from elasticfusion_ros.tracking.pairing import Pairing
from elasticfusion_ros.tracking.preparation import colour_lag_s, enlarged
from elasticfusion_ros.tracking.priors import UNCONSTRAINED, Priors
from elasticfusion_ros.tracking.reference import Reference
from elasticfusion_ros.tracking.search import Fix, Guess, Search
from elasticfusion_ros.tracking.standstill import Standstill
from elasticfusion_ros.tracking.support import Support
from elasticfusion_ros.tracking.working_size import shrink_factor

_YOUNG_S = 0.5  # of a segment
_CHECK_S, _CHECK_YOUNG_S = 0.15, 0.09
_PIECES_PER_S = 30  # of learning
_MAX_GYRO_BRIDGE_S = 1.0
_SLIP_M, _SLIP_M_PER_S = 0.08, 2.0
_MAX_CONTRADICTED = 0.25  # of the room, that may stand in space which was seen to be free
_STEREO_COLOUR_TRUST = 3.0  # its colour is in exact register, and a window's depths err together
_CERTAIN, _UNKNOWN_COVARIANCE = np.zeros((6, 6)), 9999 * np.eye(6)
_START_COVARIANCE, _DOUBTED_COVARIANCE = 0.002**2 * np.eye(6), 0.02**2 * np.eye(6)


@dataclass(eq=False)
class _Work:
    """A frame on its way through the tracker."""

    frame: Frame
    whole: View
    still: View  # without what moves
    velocity: Array
    support: Support | None
    moving: NDArray[np.bool_] | None = None
    fix: Fix | None = None
    measured: tuple[Transform, Array] | None = None  # by this camera alone, if that was believed
    is_kept: bool = False
    is_given: bool = False
    is_doubted: bool = False
    was_misled: bool = False  # by a mover, since the last check; so its step is no measurement

    @property
    def exposure(self) -> float | None:
        """Relative to the map's, if the frame's colour was aligned."""
        if self.fix is None or self.fix.alignment.correlation is None:
            return None
        return self.fix.reference.exposure_of(self.fix.alignment)


class Tracker:
    """Tracks against the newest prediction, however old, or else its own last frame."""

    def __init__(
        self,
        config: Config,
        workers: Workers,
        first_pose: Transform | None = None,
        segment: int = 0,
        lineariser: Lineariser | None = None,
        clock: Clock | None = None,
    ) -> None:
        """`first_pose` is the first `odom_from_camera`; by default, upright at the origin."""
        self._config = config
        self._lineariser: Lineariser = lineariser or CpuLineariser(workers)
        self._intake = Intake(config.input, workers, self._lineariser)
        load_kernels(Tracker)
        self._aligner = Aligner(workers, config.tracking.colour_weight, self._lineariser)
        self._selective = SelectiveAligner(workers, config)
        self.surfels_used: int | None = None  # for the last frame, if it was tracked by surfels
        self._clock, self.motion, self._movers = clock or Clock(), MotionModel(), Movers()
        self._priors, self._reckoning, self._pairing = Priors(), DeadReckoning(), Pairing()
        self._first_pose = first_pose
        self.segment = segment
        self._prediction: Reference | None = None
        self._last: Reference | None = None  # the latest frame with a pose
        self._checked: Reference | None = None  # and the latest that later ones are checked by
        self._work: _Work | None = None
        self._segment_s = 0.0
        self._sent_s = self._checked_s = self._kept_s = -np.inf
        self._doubted_s: float | None = None  # since when every pose has been in doubt
        self._bridge: Array | None = None
        self._standstill = Standstill()
        self._standing: OdometryPose | None = None  # of the last frame that may stand for others
        self._is_spared = False  # the latest frame; `_work` is then that of an earlier one

    def reconfigure(self, config: Config) -> None:
        """Follow a change of the depth range, or of `mapping.fuse_interval_s`."""
        self._config, self._intake.config = config, config.input

    @property
    def measured(self) -> tuple[Transform, Array] | None:
        """The last frame's pose by its own images, and the covariance, for the other cameras."""
        return self._work.measured if self._work else None

    @property
    def has_view(self) -> bool:
        """Whether the next frame can be tracked against the last."""
        return bool(self._work and self._work.is_kept)

    def restart(self, segment: int, odom_from_camera: Transform) -> None:
        """Forget all earlier views. The next frame that sees anything has this pose."""
        self.segment, self._segment_s = segment, self._clock.now_s
        self._first_pose, self._bridge = odom_from_camera, None
        self._prediction = self._last = self._checked = None
        self._pairing = Pairing()
        self._movers.forget_poses()
        self.motion.stop()
        self._reckoning.confirm()
        self._standing = None

    def accept(self, prediction: Prediction | None) -> None:
        """Track against this from now on, unless it is from before a loss."""
        if prediction and prediction.pose.segment == self.segment:
            view, ranked, pose = prediction.view, prediction.surfels, prediction.pose
            surfels = None if ranked is None else SparseSource(view, ranked)
            self._prediction = Reference(pose.odom_from_camera, view, self._lineariser, 1, surfels)

    def track(
        self,
        frame: Frame,
        odom_from_camera: Transform | None = None,
        support: Support | None = None,
    ) -> tuple[OdometryPose, TrackedFrame | None]:
        """The frame's pose, and the frame itself if it is worth fusing.

        A given `odom_from_camera` is taken as it is, in place of tracking. `support` is what
        the other cameras of a rig have seen.
        """
        self._suit(frame)
        step_s = self._clock.tick(frame.time_s, frame.camera_name)
        if step_s <= 0:
            self.motion.stop()
        lag_s = colour_lag_s(frame) + self._intake.calibration(frame).colour_lag_s
        velocity = self.motion.velocity(step_s)
        photo = self._intake.take(frame, velocity)
        may_stand = odom_from_camera is None and step_s > 0
        standing = self._stand(frame, photo, support) if may_stand else None
        self._is_spared = standing is not None
        if standing:
            return standing, None
        self._standing = None
        view = self._intake.mend(frame, self.motion.expected(lag_s) if lag_s else None)
        self._work = work = _Work(
            frame, view, view, velocity, support, is_given=odom_from_camera is not None
        )
        self.surfels_used = None
        if odom_from_camera is None:
            pose = self._estimate(work)
        else:
            if self._last:
                self._clock.allow_for(inverse(self._last.odom_from_camera) @ odom_from_camera)
            self._follow_movers(work, odom_from_camera)
            self._inspect(work, odom_from_camera)
            pose = self._pose(frame, TrackingState.TRACKING, odom_from_camera, _CERTAIN)
        if pose.state is TrackingState.LOST:
            return replace(pose, loss_cause=loss_cause(frame, step_s, self._config.input)), None
        if self._is_blind(view) and not work.is_given:
            return pose, None
        self._keep(work, pose.odom_from_camera, lag_s)
        if self._is_calm(work):
            self._standing = pose
            self._standstill.note(pose.odom_from_camera, self._clock.now_s)
        if not self._is_worth_fusing(work):
            return pose, None
        self._sent_s, moving_m = self._clock.now_s, self._movers.moving_m()
        unseen = self._intake.unseen
        view = work.still if unseen is None else replace(work.still, masked=unseen)
        sent = view, work.exposure, self.surfels_used, work.is_given, moving_m, self._photo(work)
        return pose, TrackedFrame(pose, *sent)

    def _stand(self, frame: Frame, photo: Photo, support: Support | None) -> OdometryPose | None:
        """The last pose, if neither the view nor any other sensor shows a change."""
        pose, last, now_s, standstill = (
            self._standing,
            self._last,
            self._clock.now_s,
            self._standstill,
        )
        if pose is None or last is None:
            standstill.interrupt()
            return None
        if not standstill.holds(photo, now_s):
            return None
        self._priors.guess(frame.robot, np.eye(4), frame.time_s - last.time_s, now_s)
        if (support and not standstill.is_near(support.guess)) or not self._priors.stand():
            standstill.interrupt()
            return None
        self.motion.stop()
        self._last, robot = replace(last, time_s=frame.time_s), self._priors.sound_readings()
        return replace(pose, stamp=frame.stamp, clock_s=now_s, time_s=frame.time_s, robot=robot)

    def _is_calm(self, work: _Work) -> bool:
        """Whether a frame may stand for those like it, unless every one is to be fused."""
        has_movers = work.moving is not None and not self._movers.is_self_in_view
        is_sound = work.fix is not None and not work.is_doubted
        return is_sound and not has_movers and self._config.mapping.fuse_interval_s > 0

    def _suit(self, frame: Frame) -> None:
        """Depth that is matched from a stereo pair is blurred over the matcher's window."""
        self._movers.sees_outlines = is_sharp = frame.baseline_m is None
        trust = 1 if is_sharp else _STEREO_COLOUR_TRUST
        self._aligner.colour_weight = trust * self._config.tracking.colour_weight

    def _photo(self, work: _Work) -> Photo:
        """The frame as it was taken, less what moves and colour that is of no use."""
        photo = self._intake.photo
        assert photo
        depth_m = photo.depth_m if work.moving is None else photo.depth_m * ~work.moving
        return Photo(depth_m, None if work.whole.colour is None else photo.colour, photo.taken)

    def moving_mask(self) -> NDArray[np.bool_] | None:
        """What moved in the last frame, at its own size; None if it was not aligned."""
        if (work := self._work) is None or work.fix is None:
            return None
        camera = work.frame.camera
        mask = covered(work.whole, self._movers.shown_m(work.fix.odom_from_camera), 1)
        return enlarged(mask, camera, shrink_factor(camera, self._config.input))

    def sight(self, pose: OdometryPose) -> Sight:
        """The last frame, whose pose this is."""
        assert self._work and self._intake.photo
        view, masked, self_m = self._work.whole, self._intake.flaws.ignored, self._movers.self_m()
        if self._is_spared:  # an obstacle may be too small to count as a change
            view = replace(self._intake.surface(), colour=view.colour)
        own_body = np.zeros(view.depth.shape, bool) if masked is None else masked > 0
        if self_m is not None:
            own_body |= with_halo(covered(view, self_m))
        depth_m = np.where(view.depth > 0, view.depth, self._intake.photo.depth_m)
        return Sight(pose, view, depth_m, own_body)

    def _estimate(self, work: _Work) -> OdometryPose:
        frame, blind = work.frame, self._is_blind(work.whole)
        last = self._last.odom_from_camera if self._last else self._start_pose(frame)
        if self._last is None:
            self._follow_movers(work, last)
            if work.support:
                return self._carried(work, work.support)
            work.measured = None if blind else (last, _START_COVARIANCE)
            state = TrackingState.LOST if blind else TrackingState.TRACKING
            return self._pose(frame, state, last, _UNKNOWN_COVARIANCE if blind else _CERTAIN)

        elapsed_s, priors = frame.time_s - self._last.time_s, self._priors
        constant_velocity = self.motion.expected(elapsed_s)
        sensed = priors.guess(frame.robot, constant_velocity, elapsed_s, self._clock.now_s)
        guesses = [] if sensed is None else [Guess(last @ sensed, priors.sigmas, True)]
        if support := work.support:
            guesses.append(Guess(support.guess, has_turn=support.has_turn))
        else:
            guesses.append(Guess(last @ constant_velocity, has_turn=self.motion.is_steady))
        wheels = sensed if priors.is_complete else None
        recent = 0 <= elapsed_s <= self._config.tracking.patience_s
        fix = None if blind else self._locate(work, self._last, guesses, recent)
        if fix and (wheels is None or not _has_slid(fix, last @ wheels, elapsed_s)):
            return self._take(work, fix, last)
        if support:
            work.is_doubted = True
            return self._carried(work, support)
        if wheels is not None and self._reckoning.allows(
            wheels, self._last.view, work.still, blind
        ):
            self._clock.allow_for(wheels)
            return self._pose(frame, TrackingState.DEGENERATE, last @ wheels, RECKONED_COVARIANCE)
        if recent or blind:
            return self._pose(frame, TrackingState.LOST, last, _UNKNOWN_COVARIANCE)
        return self._start_segment(work, self._last, sensed, elapsed_s)

    def _locate(
        self, work: _Work, last: Reference, guesses: list[Guess], recent: bool
    ) -> Fix | None:
        """Align the frame; and again, if that has shown that more of it moves."""

        def search() -> Fix | None:
            tools = (self._aligner, self._selective), self._config.tracking
            return Search(*tools, self._prediction, last, work.still).best(guesses, not recent)

        self._follow_movers(work, guesses[0].odom_from_camera)
        if (fix := search()) is None and self._movers.acquit():
            self._leave_out_movers(work)
            fix = search()
        if fix is None:
            return None
        pose = fix.odom_from_camera
        self._clock.allow_for(inverse(last.odom_from_camera) @ pose)
        if self._checked and self._is_check_due():
            whole = replace(self._reference(work, pose), view=work.whole)
            found = background_pose(self._aligner, self._checked, whole, self._movers)
            if found is not None:
                pose = found
                work.was_misled = True
                self._priors.pardon()
                self._movers.blame_suspects()
        if self._inspect(work, pose) or work.was_misled:
            guesses.insert(0, Guess(pose, SURE_SIGMAS if work.was_misled else None, True))
            fix = search() or fix
        return fix

    def _take(self, work: _Work, fix: Fix, last: Transform) -> OdometryPose:
        """The pose of a fix, with the sensors' help along what it leaves free."""
        work.fix, found, pose = fix, fix.alignment, fix.odom_from_camera
        work.is_doubted = not fix.is_good or self._movers.contradicted > _MAX_CONTRADICTED
        self.surfels_used = self._selective.surfels_used if fix.reference.surfels else None
        self._reckoning.confirm()
        # A slip may hide in frames that were doubted, unless this one rests on the map again.
        is_unsure = work.is_doubted or (self._doubted_s is not None and fix.reference is self._last)
        covariance, is_free = found.covariance, found.free_directions > 0
        own = pose, covariance + work.is_doubted * _DOUBTED_COVARIANCE
        if support := work.support:
            if (joint := support.solve(*own)) is None:
                work.is_doubted = True
                return self._carried(work, support)
            pose, covariance = joint
            is_free, is_unsure = np.linalg.eigvalsh(covariance)[-1] > UNCONSTRAINED**2, False
        work.measured, step = own, inverse(last) @ pose
        if not work.was_misled and (held := self._priors.combine(step, covariance)):
            return self._pose(work.frame, TrackingState.DEGENERATE, last @ held[0], held[1])
        state = TrackingState.DEGENERATE if is_free else TrackingState.TRACKING
        return self._pose(work.frame, state, pose, covariance + is_unsure * _DOUBTED_COVARIANCE)

    def _carried(self, work: _Work, support: Support) -> OdometryPose:
        """Where the other cameras put this one."""
        is_free = np.linalg.eigvalsh(support.covariance)[-1] > UNCONSTRAINED**2
        state = TrackingState.DEGENERATE if is_free else TrackingState.TRACKING
        return self._pose(work.frame, state, support.guess, support.covariance)

    def _follow_movers(self, work: _Work, odom_from_camera: Transform) -> None:
        self._movers.follow(work.whole, odom_from_camera, self._clock.waited_s)
        self._leave_out_movers(work)

    def _inspect(self, work: _Work, odom_from_camera: Transform) -> bool:
        """Look for movers in a frame that may be fused. Tells whether there are notably more."""
        if not (self._is_fusion_due(work) or self._is_check_due()):
            return False
        has_more = self._movers.inspect(odom_from_camera)
        self._leave_out_movers(work)
        return has_more

    def _leave_out_movers(self, work: _Work) -> None:
        moving_m = self._movers.moving_m()
        work.moving = None if moving_m is None else with_halo(covered(work.whole, moving_m))
        work.still = work.whole if work.moving is None else without(work.whole, work.moving)

    def _keep(self, work: _Work, pose: Transform, lag_s: float) -> None:
        """The frame becomes the last one, and teaches what it can."""
        if start := self._checked if work.was_misled else self._last:
            step = inverse(start.odom_from_camera) @ pose
            self.motion.observe(step, work.frame.time_s - start.time_s, lag_s)
        self._last = now = self._reference(work, pose)
        work.is_kept = True
        self._priors.rebase(work.frame.robot)
        self._intake.fit_colour(work.whole, pose)
        is_checked, is_sound = self._is_check_due(), not work.is_doubted and not work.is_given
        if pair := self._pairing.add(now, is_checked and is_sound):
            self._intake.measure_readout(pair)
        if is_checked:
            if self._checked and work.fix and is_sound:
                self._intake.measure_noise(self._checked, now)
            self._movers.remember(pose)
            self._checked, self._checked_s = now, self._clock.now_s
        # A check has taken its own time, and a slow camera leaves more.
        pieces = round(min(self._clock.now_s - self._kept_s, 1) * _PIECES_PER_S)
        self._kept_s = self._clock.now_s
        self._intake.learn(max(pieces, 1) - is_checked)

    def _reference(self, work: _Work, odom_from_camera: Transform) -> Reference:
        masks = self._intake.flaws.ignored, work.moving, self._intake.unseen
        return Reference(
            odom_from_camera,
            work.still,
            self._lineariser,
            exposure=work.exposure or 1.0,
            ignored=tuple(each for each in masks if each is not None),
            velocity=work.velocity,
            time_s=work.frame.time_s,
            readings=self._priors.sound_readings(),
        )

    def _is_worth_fusing(self, work: _Work) -> bool:
        """A doubted frame is not, unless doubt lasts so long that the map would fall behind."""
        now_s = self._clock.now_s
        if not work.is_doubted:
            self._doubted_s = None
        elif self._doubted_s is None:
            self._doubted_s = now_s
        if (
            self._doubted_s is not None
            and now_s - self._doubted_s < self._config.tracking.patience_s
        ):
            return False
        return self._is_fusion_due(work)

    def _is_fusion_due(self, work: _Work) -> bool:
        # Until the first prediction arrives, any frame may be the one that relocalises the camera.
        is_new = self._prediction is None and self._clock.now_s - self._segment_s < _YOUNG_S
        waited_s = self._clock.now_s - self._sent_s
        cameras = 1 + (len(work.support.others) if work.support else 0)  # they take turns
        is_due = waited_s >= cameras * self._config.mapping.fuse_interval_s
        return (is_new and not work.is_given) or is_due

    def _is_check_due(self) -> bool:
        """A young map could not outvote a misled frame, so each that it takes is checked."""
        is_young = self._clock.now_s - self._segment_s < _YOUNG_S
        return self._clock.now_s - self._checked_s >= (_CHECK_YOUNG_S if is_young else _CHECK_S)

    def _is_blind(self, view: View) -> bool:
        return view.coverage < 2 * self._config.tracking.min_overlap

    def _start_pose(self, frame: Frame) -> Transform:
        mount = frame.robot.base_from_camera if frame.robot else None
        choices = self._first_pose, mount, _upright(frame.camera)
        return next(pose for pose in choices if pose is not None)

    def _start_segment(
        self, work: _Work, last: Reference, step: Transform | None, elapsed_s: float
    ) -> OdometryPose:
        """Go on with this frame: where the sensors' `step` puts it, or else at the last pose."""
        by_wheels, pose, bridge = self._priors.is_complete, last.odom_from_camera, None
        by_gyro = self._priors.has_gyro and 0 < elapsed_s < _MAX_GYRO_BRIDGE_S
        if step is not None and (
            not contradicts(step, last.view, work.still) if by_wheels else by_gyro
        ):
            pose, bridge = pose @ step, bridge_covariance(step, elapsed_s, by_wheels)
        self.restart(self.segment + 1, pose)
        self._bridge, work.measured = bridge, (pose, _START_COVARIANCE)
        return self._pose(work.frame, TrackingState.TRACKING, pose, _CERTAIN)

    def _pose(
        self, frame: Frame, state: TrackingState, odom_from_camera: Transform, covariance: Array
    ) -> OdometryPose:
        when = frame.stamp, self._clock.now_s, self.segment
        causes = self._intake.doubts + [Cause.SELF_VIEW] * self._movers.is_self_in_view
        causes += [Cause.ODOMETRY] * self._priors.disagrees
        return OdometryPose(
            *when,
            state,
            odom_from_camera,
            covariance,
            Upright.of(frame.robot),
            time_s=frame.time_s,
            robot=self._priors.sound_readings(),
            bridge=self._bridge,
            doubts=tuple(cause.value for cause in causes),
            camera_name=frame.camera_name,
        )


def _has_slid(fix: Fix, by_wheels: Transform, elapsed_s: float) -> bool:
    """Whether the camera is farther from the wheels' pose than any slip of theirs could explain."""
    return separation(by_wheels, fix.odom_from_camera)[0] > _SLIP_M + _SLIP_M_PER_S * elapsed_s


def _upright(camera: Camera) -> Transform:
    """The first pose: at the origin, looking along x, with the top of the image towards z."""
    down = 1.0 if camera.fy > 0 else -1.0
    return np.array([[0, 0, 1, 0], [-down, 0, 0, 0], [0, -down, 0, 0], [0, 0, 0, 1]], np.float64)
