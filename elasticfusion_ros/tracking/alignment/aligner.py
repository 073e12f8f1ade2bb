"""Coarse-to-fine Gauss-Newton (Whelan et al., ElasticFusion, journal version, section 3.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist
from elasticfusion_ros.tracking.alignment.gauss_newton import UNKNOWNS, take_step
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser, Level, Lineariser, Source
from elasticfusion_ros.tracking.alignment.normal_equations import MID_GREY, NormalEquations, Terms
from elasticfusion_ros.tracking.alignment.tracks import Tracks

_ITERATIONS = (4, 6, 10)  # finest first; coarser levels repeat the last
_CONVERGED_PX = (0.03, 0.05)  # likewise: a shorter step ends the level
_GATE_M = 0.05  # per level, from the finest
# Each term's standard deviation starts here and then follows its own residuals, within limits.
# So colour that is blurred or out of register loses weight by itself, and so does noisy depth.
_GREY_SIGMA, _GREY_SIGMA_LIMITS = 2.5, (1.0, 30.0)
_DEPTH_SIGMAS_LIMITS = (0.1, 4.0)
_SIGMA_PER_WEIGHTED_RMS = 1.3  # robust weights hide this much of a Gaussian's spread
# Depth errors are shared by wider patches than colour errors, so a colour residual counts for more.
_COLOUR_TRUST = 2.0
_MIN_FOR_SIGMAS = 50
# What is believed before looking: metres, radians, gain, grey levels.
_PRIOR_SIGMAS = np.array([0.02, 0.02, 0.02, 0.03, 0.03, 0.03, 0.1, 50.0])
_PRIOR = _PRIOR_SIGMAS**-2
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


@dataclass
class Estimate:
    """What the iterations improve."""

    target_from_source: Transform
    departure: Array  # of each unknown from its prior
    colour_trust: float  # 0 without colour
    grey_sigma: float = _GREY_SIGMA
    depth_sigmas: float = 1.0
    gate_m: float = 0.0
    prior: Array = field(default_factory=_PRIOR.copy)  # the information of each unknown
    tracks: Tracks | None = None
    last_step: Array = field(default_factory=lambda: np.zeros(UNKNOWNS))

    def terms(self) -> Terms:
        gain, offset = self.departure[6:].tolist()
        sigmas = self.depth_sigmas, self.grey_sigma
        return Terms(*narrowed((self.gate_m, *sigmas, 1 + gain, offset, self.colour_trust)))

    def step(self, system: Array, prior_information: Array, target: Level) -> float:
        """Improve the estimate, and say by how many pixels."""
        step = take_step(
            system, prior_information, self.last_step, self.departure, self.target_from_source
        )
        return _motion_px(*step, target)

    def reweigh(self, equations: NormalEquations) -> None:
        """Bring each term's standard deviation to what its residuals show."""
        if equations.geometric_weight < _MIN_FOR_SIGMAS:
            return
        photometric = equations.photometric[UNKNOWNS, UNKNOWNS]
        geometric = max(equations.joint[UNKNOWNS, UNKNOWNS] - photometric, 0)
        spread = _SIGMA_PER_WEIGHTED_RMS * math.sqrt(geometric / equations.geometric_weight)
        self.depth_sigmas = _within(self.depth_sigmas * spread, _DEPTH_SIGMAS_LIMITS)
        if photometric > 0:
            spread = _SIGMA_PER_WEIGHTED_RMS * math.sqrt(photometric / equations.photometric_weight)
            wanted = self.grey_sigma * spread / self.colour_trust
            self.grey_sigma = _within(wanted, _GREY_SIGMA_LIMITS)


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
        estimate = Estimate(guess.copy(), np.zeros(UNKNOWNS), trust, tracks=tracks)
        estimate.departure[6:] = np.array([1, MID_GREY]) * ((gain or 1) - 1)
        if guess_sigmas is not None:
            estimate.prior[:6] += self.correlated_points / guess_sigmas**2

        if rotation_first and coloured:
            self._rotate(*levels[-1], estimate)
        for level in reversed(range(len(levels))):
            equations = self._refine(*levels[level], estimate, level)
        # Not at the finest level, whose very noise the estimate has been fitted to.
        free = self._free_directions(levels[-2:0:-1] or levels[-2:], estimate)
        if free.size:
            equations = self._hold(*levels[0], estimate, free)
        information = pose_information(equations.joint, self.correlated_points)
        return _conclude(source[0], estimate, equations, information, free, coloured)

    def _linearise(
        self, source: Source, target: Level, estimate: Estimate, push: Array | None = None
    ) -> NormalEquations:
        pose = estimate.target_from_source
        pose = pose if push is None else from_twist(push) @ pose
        equations = self._lineariser.linearise(source, target, pose, estimate.terms())
        if estimate.tracks:
            equations.joint[:] += estimate.tracks.system(pose)
        return equations

    def _rotate(self, source: Source, target: Level, estimate: Estimate) -> None:
        """Rotation alone, from colour alone: it converges from farther than the joint cost."""
        estimate.gate_m, estimate.grey_sigma = 1e3, 4 * estimate.grey_sigma
        for _ in range(_ITERATIONS[-1]):
            system = self._linearise(source, target, estimate).photometric
            if estimate.step(system, _ROTATION_PRIOR, target) < 0.1:
                break
        estimate.grey_sigma /= 4

    def _refine(
        self, source: Source, target: Level, estimate: Estimate, level: int
    ) -> NormalEquations:
        estimate.gate_m, estimate.last_step[:] = _GATE_M * (level + 1), 0
        for _ in range(_ITERATIONS[min(level, len(_ITERATIONS) - 1)]):
            equations = self._linearise(source, target, estimate)
            step_px = estimate.step(equations.joint, estimate.prior, target)
            estimate.reweigh(equations)
            if step_px < _CONVERGED_PX[min(level, len(_CONVERGED_PX) - 1)]:
                break
        return equations

    def _hold(
        self, source: Source, target: Level, estimate: Estimate, free: Array
    ) -> NormalEquations:
        """Go back to the guess along the free directions, and optimise the others again."""
        wander = free @ (free.T @ (_PRIOR * estimate.departure)[:6])
        estimate.target_from_source = from_twist(-wander) @ estimate.target_from_source
        estimate.departure[:6] -= wander
        held, clamp = _PRIOR[:6, None] * free, np.zeros((UNKNOWNS + 1,) * 2)
        clamp[:6, :6] = 1e6 * held @ held.T
        for _ in range(2):
            equations = self._linearise(source, target, estimate)
            estimate.step(equations.joint + clamp, estimate.prior, target)
        return equations

    def _free_directions(self, levels: list[tuple[Source, Level]], estimate: Estimate) -> Array:
        """The twists, as columns, along which nothing holds the estimate.

        The Hessian alone cannot tell: noise in normals and slopes makes it stiff along a bare
        wall too. So the estimate is pushed along its softest directions, to see if it springs back.
        """
        depth_sigmas = max(estimate.depth_sigmas, _MIN_PUSHED_DEPTH_SIGMAS)
        for level, widening, share, some, much in self.springs:
            if level >= len(levels) or (widening > 1 and not estimate.colour_trust):
                continue
            (source, target), grey_sigma = levels[level], widening * estimate.grey_sigma
            tested = replace(estimate, depth_sigmas=depth_sigmas, grey_sigma=grey_sigma)
            at_rest = self._linearise(source, target, tested)
            hessian, gradient = _without_brightness(at_rest.joint)
            sigmas = _PRIOR_SIGMAS[:6]
            stiffness, axes = np.linalg.eigh(hessian * np.outer(sigmas, sigmas))
            free = []
            for claimed, axis in zip(stiffness.clip(1), axes.T * sigmas, strict=True):
                push = _PUSH_PX / _motion_px(math.hypot(*axis[:3]), math.hypot(*axis[3:]), target)
                equations = self._linearise(source, target, tested, push * axis)
                force = (_without_brightness(equations.joint)[1] - gradient) @ axis
                if force > math.sqrt(claimed) * (some if force > share * claimed * push else much):
                    break
                free.append(axis)
            if not free:
                break
        return np.reshape(free, (-1, 6)).T


def pose_information(system: Array, correlated_points: float) -> Array:
    """The inverse of the twist's covariance, from normal equations and the prior."""
    return np.asarray(_without_brightness(system)[0] / correlated_points + np.diag(_PRIOR[:6]))


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


def _without_brightness(system: Array) -> tuple[Array, Array]:
    """The Hessian and gradient of the twist alone, with the brightness left free."""
    for unknown in (6, 7):
        column = system[unknown]
        system = system - column[:, None] * (column / (column[unknown] + _PRIOR[unknown]))
    return system[:6, :6], system[:6, UNKNOWNS]


def _motion_px(length_m: float, angle_rad: float, target: Level) -> float:
    """About how far a motion shifts the image of a point 1.5 m away."""
    return (length_m / 1.5 + angle_rad) * target.view.camera.fx


def _correlation(photometric: Array, gain: float) -> float:
    """Between source and target intensities, from the weighted sums of the brightness columns."""
    sums = photometric[6:, 6:]
    if sums[1, 1] <= 0:
        return 0.0
    centred = sums - np.outer(sums[1], sums[1]) / sums[1, 1]
    source, target = np.array([-1, 0, 0]), np.array([-gain, 0, 1])
    spread = (source @ centred @ source) * (target @ centred @ target)
    return float(source @ centred @ target / math.sqrt(spread)) if spread > 0 else 0.0


def _conclude(
    source: Source,
    estimate: Estimate,
    equations: NormalEquations,
    information: Array,
    free: Array,
    coloured: bool,
) -> Alignment:
    covariance = np.linalg.inv(information)
    target_from_source, terms = estimate.target_from_source, estimate.terms()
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
        correlation=_correlation(equations.photometric, terms.gain) if coloured else None,
        gain=terms.gain,
        offset=terms.offset,
    )
