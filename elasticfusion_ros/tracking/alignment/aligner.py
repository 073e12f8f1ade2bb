"""Coarse-to-fine Gauss-Newton (Whelan et al., ElasticFusion, journal version, section 3.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist
from elasticfusion_ros.tracking.alignment.descent import State, descend, improve, motion_px
from elasticfusion_ros.tracking.alignment.gauss_newton import (
    UNKNOWNS,
    take_step,
    without_brightness,
)
from elasticfusion_ros.tracking.alignment.levels import TargetLevel
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser, Level, Lineariser, Source
from elasticfusion_ros.tracking.alignment.normal_equations import (
    MID_GREY,
    TOTALS,
    NormalEquations,
    Terms,
    is_worth_sharing,
)
from elasticfusion_ros.tracking.alignment.tracks import Tracks

_ITERATIONS = (8, 6, 10)  # finest first; coarser levels repeat the last
_CONVERGED_PX = (0.04, 0.05)  # likewise: a shorter step ends the level
# Near its guess, an estimate is within the next level's reach much sooner.
_NEAR_RAD, _NEAR_CONVERGED_PX, _NEAR_ITERATIONS = 0.03, 0.25, 4  # the last at the finest level
_GATE_M = 0.05  # per level, from the finest
_FIRST_SIGMAS = 1.0, 2.5  # as in `State`
# Depth errors are shared by wider patches than colour errors, so a colour residual counts for more.
_COLOUR_TRUST = 2.0
# What is believed before looking: metres, radians, gain, grey levels.
_PRIOR_SIGMAS = np.array([0.02, 0.02, 0.02, 0.03, 0.03, 0.03, 0.1, 50.0])
_PRIOR = _PRIOR_SIGMAS**-2
_POSE_PRIOR = np.diag(_PRIOR[:6])
_ROTATION_PRIOR = _PRIOR + 1e18 * np.array([1, 1, 1, 0, 0, 0, 1, 0])
_PUSH_PX = 1.5
# The tests of `_free_directions`: the level (0 is 80x60), a factor on colour's sigma (for blur),
# a share of the Hessian's stiffness, and the significance that the restoring force needs when it
# reaches that share and when it does not.
_SPRINGS = ((0, 1, 0.27, 1.5, 4.0), (0, 4, 0.35, 1.6, 4.0), (1, 1, 0.45, 4.0, 15.0))
_MIN_PUSHED_DEPTH_SIGMAS = 0.5  # with less, a push on exact depth would make all outliers


@dataclass(frozen=True, eq=False)
class Alignment:
    """An estimate, and the evidence by which to judge it."""

    target_from_source: Transform
    covariance: Array  # 6x6, of a twist in the target's frame
    free_directions: int  # how many the views do not constrain; these keep the guess
    overlap: float  # inliers as a share of the image
    inlier_share: float  # and of the points that the target should see
    residual_m: float  # their root mean square distance from the target's surface
    correlation: float | None  # of the two views' intensities; None without colour
    gain: float
    offset: float

    @property
    def weakest_variance(self) -> float:
        """Along the direction that is held least."""
        return float(cv2.eigen(self.covariance)[1][0, 0])


@dataclass
class Estimate:
    """What the iterations improve."""

    state: State
    colour_trust: float  # 0 without colour
    tracks: Tracks | None = None
    gate_m: float = 0.0
    is_near: bool = False  # its guess, after the last level

    def terms(self) -> Terms:
        gain, offset = self.state.departure[6:].tolist()
        sigmas = self.state.sigmas.tolist()
        return Terms(*narrowed((self.gate_m, *sigmas, 1 + gain, offset, self.colour_trust)))

    def step(self, system: Array, prior_information: Array, target: Level) -> float:
        """Improve the estimate, and say by how many pixels."""
        pose, departure, _, _, last_step = self.state
        step = take_step(system, prior_information, last_step, departure, pose)
        return motion_px(*step, target.view.camera.fx)


class Aligner:
    """Finds the rigid motion between two views from their geometry and their colour."""

    correlated_points = 100.0  # neighbouring pixels share their errors: so many count as one
    springs: Sequence[tuple[int, int, float, float, float]] = _SPRINGS

    def __init__(
        self, workers: Workers, colour_weight: float, lineariser: Lineariser | None = None
    ) -> None:
        self._lineariser: Lineariser = lineariser or CpuLineariser(workers)
        self.colour_weight = colour_weight

    def align(
        self,
        source: Sequence[Source],
        target: Sequence[Level],
        guess: Transform,
        *,
        rotation_first: bool = False,
        guess_sigmas: Array | None = None,
        tracks: Tracks | None = None,
        gain: float | None = 1.0,
    ) -> Alignment:
        """Refine `guess`, a `target_from_source`. The pyramids may differ in size and camera.

        `guess_sigmas` are the deviations of a guess that sensors have measured. `gain` is a
        guess at the target's brightness over the source's; with None, colour is left out.
        """
        levels = list(zip(source[::-1], target[::-1], strict=False))[::-1]
        coloured = source[0].view.colour is not None and target[0].view.colour is not None
        coloured &= self.colour_weight > 0 and gain is not None
        trust = _COLOUR_TRUST * self.colour_weight * coloured
        departure, last_step = np.zeros((2, UNKNOWNS))
        state = State(guess.copy(), departure, _PRIOR.copy(), np.array(_FIRST_SIGMAS), last_step)
        estimate, brighter = Estimate(state, trust, tracks), (gain or 1) - 1
        departure[6], departure[7] = brighter, MID_GREY * brighter
        if guess_sigmas is not None:
            state.prior[:6] += self.correlated_points / guess_sigmas**2

        if rotation_first and coloured:
            self._rotate(*levels[-1], estimate)
        for level in reversed(range(len(levels))):
            equations = self._refine(*levels[level], estimate, level)
            x, y, z, *turn = departure[:6].tolist()
            estimate.is_near = motion_px(math.hypot(x, y, z), math.hypot(*turn), 1) < _NEAR_RAD
        # Not at the finest level, whose very noise the estimate has been fitted to.
        free = self._free_directions(levels[-2:0:-1] or levels[-2:], estimate)
        if free.size:
            equations = self._hold(*levels[0], estimate, free)
        information = pose_information(equations.joint, self.correlated_points)
        return _conclude(source[0], estimate, equations, information, free, coloured)

    def _linearise(
        self, source: Source, target: Level, estimate: Estimate, push: Array | None = None
    ) -> NormalEquations:
        pose = estimate.state.pose
        pose = pose if push is None else from_twist(push) @ pose
        equations = self._lineariser.linearise(source, target, pose, estimate.terms())
        if estimate.tracks:
            equations.joint[:] += estimate.tracks.system(pose)
        return equations

    def _rotate(self, source: Source, target: Level, estimate: Estimate) -> None:
        """Rotation alone, from colour alone: it converges from farther than the joint cost."""
        estimate.gate_m = 1e3
        estimate.state.sigmas[1] *= 4
        for _ in range(_ITERATIONS[-1]):
            system = self._linearise(source, target, estimate).photometric
            if estimate.step(system, _ROTATION_PRIOR, target) < 0.1:
                break
        estimate.state.sigmas[1] /= 4

    def _refine(
        self, source: Any, target: Level, estimate: Estimate, level: int
    ) -> NormalEquations:
        state, trust = estimate.state, estimate.colour_trust
        estimate.gate_m, state.last_step[:] = _GATE_M * (level + 1), 0
        iterations = _ITERATIONS[min(level, len(_ITERATIONS) - 1)]
        converged_px = _CONVERGED_PX[min(level, len(_CONVERGED_PX) - 1)]
        if estimate.is_near:
            converged_px = _NEAR_CONVERGED_PX if level else converged_px
            iterations = iterations if level else _NEAR_ITERATIONS
        if isinstance(target, TargetLevel) and not (estimate.tracks or is_worth_sharing(source)):
            sides, totals = (source.blocks, source.weight, target.image), np.empty(TOTALS)
            limits = iterations, converged_px
            descend(*sides, target.pinhole, estimate.gate_m, trust, *limits, state, totals)
            return NormalEquations.of(totals)
        for _ in range(iterations):
            equations = self._linearise(source, target, estimate)
            if improve(equations.totals(), target.view.camera.fx, trust, state) < converged_px:
                break
        return equations

    def _hold(
        self, source: Source, target: Level, estimate: Estimate, free: Array
    ) -> NormalEquations:
        """Go back to the guess along the free directions, and optimise the others again."""
        state = estimate.state
        wander = free @ (free.T @ (_PRIOR * state.departure)[:6])
        state.pose[:] = from_twist(-wander) @ state.pose
        state.departure[:6] -= wander
        held, clamp = _PRIOR[:6, None] * free, np.zeros((UNKNOWNS + 1,) * 2)
        clamp[:6, :6] = 1e6 * held @ held.T
        for _ in range(2):
            equations = self._linearise(source, target, estimate)
            estimate.step(equations.joint + clamp, state.prior, target)
        return equations

    def _free_directions(self, levels: list[tuple[Source, Level]], estimate: Estimate) -> Array:
        """The twists, as columns, along which nothing holds the estimate.

        The Hessian alone cannot tell: noise in normals and slopes makes it stiff along a bare
        wall too. So the estimate is pushed along its softest directions, to see if it springs back.
        """
        depth_sigmas, grey_sigma = estimate.state.sigmas.tolist()
        depth_sigmas = max(depth_sigmas, _MIN_PUSHED_DEPTH_SIGMAS)
        for level, widening, share, some, much in self.springs:
            if level >= len(levels) or (widening > 1 and not estimate.colour_trust):
                continue
            (source, target), widened = levels[level], (depth_sigmas, widening * grey_sigma)
            tested = replace(estimate, state=estimate.state._replace(sigmas=np.array(widened)))
            at_rest = self._linearise(source, target, tested)
            hessian, gradient = _without_brightness(at_rest.joint)
            sigmas, focal_px = _PRIOR_SIGMAS[:6], target.view.camera.fx
            # For so small a matrix, OpenCV is several times quicker than NumPy.
            _, stiffness, axes = cv2.eigen(hessian * sigmas * sigmas[:, None])
            free = []
            for claimed, axis in zip(stiffness[::-1, 0].clip(1), axes[::-1] * sigmas, strict=True):
                push = _PUSH_PX / motion_px(math.hypot(*axis[:3]), math.hypot(*axis[3:]), focal_px)
                equations = self._linearise(source, target, tested, push * axis)
                force = (_without_brightness(equations.joint)[1] - gradient) @ axis
                if force > math.sqrt(claimed) * (some if force > share * claimed * push else much):
                    break
                free.append(axis)
            if not free:
                break
        return np.array(free).reshape(-1, 6).T


def pose_information(system: Array, correlated_points: float) -> Array:
    """The inverse of the twist's covariance, from normal equations and the prior."""
    return np.asarray(_without_brightness(system)[0] / correlated_points + _POSE_PRIOR)


def _without_brightness(system: Array) -> tuple[Array, Array]:
    """The Hessian and gradient of the twist alone, with the brightness left free."""
    reduced = np.empty_like(system)
    without_brightness(system, _PRIOR, reduced)
    return reduced[:6, :6], reduced[:6, UNKNOWNS]


def _correlation(photometric: Array, gain: float) -> float:
    """Between source and target intensities, from the weighted sums of the brightness columns."""
    (cc, c, cr), (_, weight, r), (_, _, rr) = photometric[6:, 6:].tolist()
    if weight <= 0:
        return 0.0
    # The columns are the source's contrast c and 1, both negated, and the residual r.
    cc, cr, rr = cc - c * c / weight, cr - c * r / weight, rr - r * r / weight
    spread = cc * (gain * gain * cc - 2 * gain * cr + rr)
    return float((gain * cc - cr) / math.sqrt(spread)) if spread > 0 else 0.0


def _conclude(
    source: Source,
    estimate: Estimate,
    equations: NormalEquations,
    information: Array,
    free: Array,
    coloured: bool,
) -> Alignment:
    covariance = np.asarray(cv2.invert(information)[1], np.float64)
    target_from_source, terms = estimate.state.pose, estimate.terms()
    if free.size:
        covariance = covariance + free @ free.T
    # Something that came in front says little against the pose; seeing through a surface says much.
    judged = equations.seen - 0.5 * equations.hidden
    camera = source.view.camera
    return Alignment(
        target_from_source=target_from_source,
        covariance=(covariance + covariance.T) / 2,
        free_directions=free.shape[1],
        overlap=equations.inliers * source.pixels_per_point / (camera.width * camera.height),
        inlier_share=equations.inliers / max(judged, 1),
        residual_m=math.sqrt(equations.inlier_squares_m2 / max(equations.inliers, 1)),
        correlation=_correlation(equations.photometric, float(terms.gain)) if coloured else None,
        gain=terms.gain,
        offset=terms.offset,
    )
