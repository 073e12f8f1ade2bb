"""Absolute trajectory error and relative pose error, as Sturm et al. (IROS 2012) define them."""

import logging
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    fit_transform,
    inverse,
    separation,
    transform_points,
)
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.stamps import SAME_MOMENT_S, associate, guess_unit_s, nearest

_log = logging.getLogger(__name__)
_RPE_INTERVAL_S = 1.0
_RPE_TOLERANCE_S = 0.1
_MIN_POSES = 3  # fewer can be aligned almost perfectly, however wrong they are


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """How far an estimate is from the truth.

    Attributes:
        stamps: Those of the estimated poses that have a true pose.
        errors_m: Their distances from the true positions, after `world_from_map`.
        true_positions: Those true positions, in the map.
        world_from_map: The rigid alignment of the estimate to the truth.
        rpe_rmse_m, rpe_rmse_deg: Drift over one second; None if no poses are that far apart.
    """

    stamps: Array
    errors_m: Array
    true_positions: Array
    world_from_map: Transform
    ate_rmse_m: float
    ate_mean_m: float
    ate_median_m: float
    ate_max_m: float
    rpe_rmse_m: float | None
    rpe_rmse_deg: float | None

    def figures(self) -> dict[str, float | None]:
        """The plain numbers, for a report."""
        errors = {name: value for name, value in vars(self).items() if name[:4] in ("ate_", "rpe_")}
        return {"poses": len(self.stamps), **errors}


def evaluate(estimate: Trajectory, truth: Trajectory) -> Evaluation:
    """Compare poses of the same moment. Both have sorted stamps, in the same unit."""
    unit_s = guess_unit_s(truth.stamps)
    partners = associate(estimate.stamps, truth.stamps, SAME_MOMENT_S / unit_s)
    matched = partners >= 0
    if matched.sum() < _MIN_POSES:
        raise InputError(
            f"Only {matched.sum()} poses of the trajectory ({_span(estimate)}) have ground truth "
            f"({_span(truth)}) within {SAME_MOMENT_S} s, and {_MIN_POSES} are needed: give a "
            "longer trajectory, or the ground truth of the same recording."
        )
    stamps = estimate.stamps[matched]
    estimated, true = estimate.poses[matched], truth.poses[partners[matched]]
    world_from_map = fit_transform(true[:, :3, 3], estimated[:, :3, 3])
    aligned = transform_points(world_from_map, estimated[:, :3, 3])
    errors_m = np.linalg.norm(aligned - true[:, :3, 3], axis=1)
    drifts = _drifts(stamps * unit_s, estimated, true)
    return Evaluation(
        stamps=stamps,
        errors_m=errors_m,
        true_positions=transform_points(inverse(world_from_map), true[:, :3, 3]),
        world_from_map=world_from_map,
        ate_rmse_m=_rms(errors_m),
        ate_mean_m=float(errors_m.mean()),
        ate_median_m=float(np.median(errors_m)),
        ate_max_m=float(errors_m.max()),
        rpe_rmse_m=_rms(drifts[:, 0]) if len(drifts) else None,
        rpe_rmse_deg=_rms(drifts[:, 1]) if len(drifts) else None,
    )


def evaluate_if_possible(estimate: Trajectory, truth: Trajectory | None) -> Evaluation | None:
    """As `evaluate`, but None if the ground truth is missing or does not fit."""
    try:
        return None if truth is None else evaluate(estimate, truth)
    except InputError as error:
        _log.warning("There is no ATE. %s", error)
        return None


def _drifts(times_s: Array, estimated: Array, true: Array) -> Array:
    """Metres and degrees per second between the estimated and true motion, from each pose on."""
    drifts = []
    for start, end in enumerate(nearest(times_s, times_s + _RPE_INTERVAL_S)):
        interval_s = times_s[end] - times_s[start]
        if abs(interval_s - _RPE_INTERVAL_S) <= _RPE_TOLERANCE_S:
            motions = (inverse(poses[start]) @ poses[end] for poses in (true, estimated))
            drifts.append(np.array(separation(*motions)) / interval_s)
    return np.array(drifts)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _span(trajectory: Trajectory) -> str:
    if not len(trajectory):
        return "empty"
    return f"stamps {trajectory.stamps[0]:.2f} to {trajectory.stamps[-1]:.2f}"
