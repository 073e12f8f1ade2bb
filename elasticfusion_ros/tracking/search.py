"""The search for a frame's pose: from the likeliest start to the last resort."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from elasticfusion_ros.config import TrackingConfig
from elasticfusion_ros.core.features import detect, match
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    inverse,
    separation,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.aligner import Aligner, Alignment
from elasticfusion_ros.tracking.alignment.levels import target_pyramid
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser
from elasticfusion_ros.tracking.alignment.quality import is_good
from elasticfusion_ros.tracking.alignment.selective import SelectiveAligner
from elasticfusion_ros.tracking.alignment.tracks import Tracks, track_corners
from elasticfusion_ros.tracking.reference import Reference
from elasticfusion_ros.tracking.turns import likely_turns

_HIGH_INLIER_SHARE, _SNUG = 0.75, 0.95
_JUMP = 1.3
_BETTER = 1.1  # times the merit, for a later attempt to be preferred
_BLANK_GREY_SPREAD = 5.0  # darkness, or a bare wall
# No linearisation holds so far from its guess (Newcombe et al., KinectFusion, section 3.5).
_MAX_STEP_M, _MAX_STEP_DEG = 0.5, 40.0
_WEAK_SIGMA = 0.008  # metres or radians, along the softest direction
_SURPRISE_M, _SURPRISE_DEG = 0.04, 4.0
_CONFIRMING, _CONTRADICTING, _MANY_TRACKS = 0.7, 0.3, 20  # the shares of tracks that agree


@dataclass(frozen=True, eq=False)
class Guess:
    """A start, and its deviations if sensors have measured it."""

    odom_from_camera: Transform
    sigmas: Array | None = None
    has_turn: bool = False  # so nearly right that rotation needs no stage of its own
    by_depth: bool = False  # alone


@dataclass(frozen=True, eq=False)
class Fix:
    """A pose that alignment has found."""

    reference: Reference
    alignment: Alignment
    view: View
    agreement: float | None = None  # of the tracks, if there are many

    @cached_property
    def odom_from_camera(self) -> Transform:
        """The frame's pose."""
        pose = self.reference.odom_from_camera @ inverse(self.alignment.target_from_source)
        # Rounding errors would compound. A step of Newton's brings it back to a rotation.
        turn = pose[:3, :3]
        pose[:3, :3] = 1.5 * turn - 0.5 * turn @ turn.T @ turn
        return pose

    @cached_property
    def is_good(self) -> bool:
        """Whether the frame may be fused there (Kähler et al., section 2.2)."""
        found = self.alignment
        if self.agreement is not None and self.agreement < _CONTRADICTING:
            return False
        # The classifier doubts every view that leaves a direction free, and no start mends that.
        return found.inlier_share >= _HIGH_INLIER_SHARE if found.free_directions else is_good(found)

    @property
    def is_convincing(self) -> bool:
        """Whether other starts are not worth trying."""
        return self.is_good and self.alignment.overlap > 0.3 * self.view.coverage

    @property
    def is_certain(self) -> bool:
        """Whether it cannot be another place of the same shape, such as another corner."""
        found = self.alignment
        if (self.agreement or 0) > _CONFIRMING and found.inlier_share >= _HIGH_INLIER_SHARE:
            return True
        same_look = found.correlation is None or found.correlation >= 0.85
        # A corridor fits itself at any step along it, and then holds the pose only weakly.
        is_held = not found.free_directions and found.weakest_variance <= _WEAK_SIGMA**2
        same_shape = found.inlier_share >= 0.9 and is_held
        return self.is_convincing and same_shape and same_look

    @property
    def is_plausible(self) -> bool:
        """With few inliers, colour must agree too: any floor and wall half fit any other."""
        found = self.alignment
        if found.inlier_share >= _HIGH_INLIER_SHARE:
            return True
        if found.correlation is None or self.view.grey.std() < _BLANK_GREY_SPREAD:
            return not found.free_directions
        return found.correlation >= 0.4

    @property
    def merit(self) -> float:
        """For choosing among the results of several starts."""
        found = self.alignment
        likeness = 1.0 if found.correlation is None else max(found.correlation, 0.1)
        return float(found.overlap**0.5 * (found.inlier_share * likeness) ** 3)


def _likely_gain(source: View, target: View) -> float:
    """1, unless the exposure has jumped too far for alignment to find it."""
    gain = (target.mean_grey + 1) / (source.mean_grey + 1)
    return 1.0 if 1 / _JUMP < gain < _JUMP else gain


def _is_surprise(guess: Guess, fix: Fix) -> bool:
    moved_m, turned_deg = separation(guess.odom_from_camera, fix.odom_from_camera)
    return moved_m > _SURPRISE_M or turned_deg > _SURPRISE_DEG


class Search:
    """For one view. It tracks against the prediction, or else against the last frame."""

    def __init__(
        self,
        aligners: tuple[Aligner, SelectiveAligner],
        settings: TrackingConfig,
        prediction: Reference | None,
        last: Reference,
        view: View,
    ) -> None:
        (self._aligner, self._selective), self._settings = aligners, settings
        self._reference, self._last, self._view = prediction or last, last, view
        self._target = last.lineariser.target_pyramid(view)

    def best(self, guesses: list[Guess], must_be_certain: bool) -> Fix | None:
        """The best usable attempt."""
        best: Fix | None = None
        for count, fix in enumerate(self._attempts(guesses)):
            if fix is None or (must_be_certain and not fix.is_certain):
                continue
            if best is None or (fix.is_good, fix.merit) > (best.is_good, _BETTER * best.merit):
                best = fix
            # After a wide step, the last frame gets its turn too: the map's colour is older.
            is_wide = must_be_certain or _is_surprise(guesses[0], fix)
            is_confirmed = not must_be_certain and (best.agreement or 0) > _CONFIRMING
            is_loose = best.alignment.inlier_share < _SNUG and not is_confirmed
            is_loose |= count < len(guesses)
            if best.is_convincing and not (is_wide and is_loose):
                break
        if best is None or best.reference is self._reference:
            return best
        # The last frame is the easier to reach, but only the map keeps errors from adding up.
        sigmas = np.sqrt(np.diag(best.alignment.covariance)) * 2
        on_map = self._attempt(self._reference, Guess(best.odom_from_camera, sigmas, True))
        is_kept = (
            on_map and on_map.is_good and not _is_surprise(Guess(best.odom_from_camera), on_map)
        )
        return on_map if is_kept else best

    def _attempts(self, guesses: list[Guess]) -> Iterator[Fix | None]:
        """From the likeliest start on."""
        last, pose = self._last, self._last.odom_from_camera
        for guess in guesses:
            yield self._attempt(self._reference, guess)
        if self._reference is not last or guesses[0].has_turn:
            yield self._attempt(last, replace(guesses[0], has_turn=False))
        yield self._attempt(self._reference, Guess(pose, has_turn=True))
        for step in self._wide_steps():
            fix = self._attempt(last, Guess(pose @ step, has_turn=True))
            # Along a free direction it would keep its start, which is only a hunch.
            yield fix if fix and not fix.alignment.free_directions else None
        if last.view.colour is not None and self._view.colour is not None:
            yield self._attempt(last, replace(guesses[0], by_depth=True))  # colour may mislead

    def _wide_steps(self) -> Iterator[Transform]:
        """Starts that lie beyond the reach of dense alignment."""
        if found := match(detect(self._last.view), detect(self._view)):
            yield found[0]
        yield from likely_turns(self._last.view, self._view)

    def _attempt(self, reference: Reference, guess: Guess) -> Fix | None:
        fix = self._align(reference, guess)
        return self._with_corners(fix, guess) if fix and self._needs_corners(fix, guess) else fix

    def _needs_corners(self, fix: Fix, guess: Guess) -> bool:
        """Most frames do not, and are spared their cost."""
        if fix.alignment.correlation is None:
            return False
        is_weak = fix.alignment.weakest_variance > _WEAK_SIGMA**2
        is_weak &= fix.reference.surfels is None or fix.alignment.free_directions > 0
        return bool(is_weak or not fix.is_good or _is_surprise(guess, fix))

    def _with_corners(self, fix: Fix, guess: Guess) -> Fix:
        last, reference = self._last, fix.reference
        later_from_last = inverse(fix.odom_from_camera) @ last.odom_from_camera
        tracks = track_corners(last.view, last.ignored, self._view, later_from_last)
        if tracks is None:
            return fix
        tracks = tracks.from_source(inverse(reference.odom_from_camera) @ last.odom_from_camera)
        start = guess if guess.sigmas is not None else Guess(fix.odom_from_camera)
        fix = self._align(reference, replace(start, has_turn=True), tracks) or fix
        if len(tracks.rows) < _MANY_TRACKS:
            return fix
        return replace(fix, agreement=tracks.agreement(fix.alignment.target_from_source))

    def _align(
        self, reference: Reference, guess: Guess, tracks: Tracks | None = None
    ) -> Fix | None:
        start = inverse(guess.odom_from_camera) @ reference.odom_from_camera
        options: Any = {"guess_sigmas": guess.sigmas, "tracks": tracks}
        options["rotation_first"] = not guess.has_turn
        options["gain"] = None if guess.by_depth else _likely_gain(reference.view, self._view)
        if reference.surfels:
            on_cpu: Any = isinstance(reference.lineariser, CpuLineariser) and self._target
            target = on_cpu or target_pyramid(self._view)
            found = self._selective.align_surfels(reference.surfels, target, start, **options)
        else:
            found = self._aligner.align(reference.pyramid, self._target, start, **options)
        fix, settings = Fix(reference, found, self._view), self._settings
        step_m, step_deg = separation(guess.odom_from_camera, fix.odom_from_camera)
        usable = found.overlap >= settings.min_overlap and found.free_directions <= 3
        usable &= found.inlier_share >= settings.min_inlier_share and fix.is_plausible
        return fix if usable and step_m < _MAX_STEP_M and step_deg < _MAX_STEP_DEG else None
