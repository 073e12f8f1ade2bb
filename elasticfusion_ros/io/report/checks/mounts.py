"""Whether one move of a camera on its rig would make it agree better with the first camera."""

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    adjoint,
    from_twist,
    separation,
)
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.overlap import DAMPING, WIDTHS, Partners, compare
from elasticfusion_ros.io.report.checks.pairs import MIN_SHARED, Pairs, relative_poses
from elasticfusion_ros.io.report.checks.thumbnails import Indices, Thumbnails
from elasticfusion_ros.io.report.doubts import MOUNT_REMEDY

_MIN_PAIRS, _MAX_PAIRS = 10, 100
_CROOKED_M, _CROOKED_DEG, _CLEAR_GAIN = 0.06, 1.3, 0.04  # a bias of depth looks like less


def check_mounts(evidence: Evidence, views: Thumbnails, pairs: Pairs) -> list[Finding]:
    """It needs surfaces that both cameras have seen, at whatever times."""
    taken = [each.photo.taken if each.photo else None for each in evidence.keyframes]
    is_lead = np.array([bool(each and each.lead_from_camera is None) for each in taken])
    names = np.array([each.camera_name if each else "" for each in taken])
    seen, findings = pairs.keyframes[pairs.shared > MIN_SHARED], []
    seen = np.concatenate([seen, seen[:, ::-1]])
    seen = seen[is_lead[seen[:, 0]] & ~is_lead[seen[:, 1]] & (seen[:, 1] >= evidence.loaded)]
    for name in filter(None, np.unique(names[seen[:, 1]]).tolist()):
        own = seen[names[seen[:, 1]] == name]
        if len(own := own[spread(len(own), _MAX_PAIRS)]) < _MIN_PAIRS:
            continue
        mapped = relative_poses(evidence.poses, own)
        correction = _correction(views, own, mapped)
        gain = compare(views, own, mapped @ correction).fit - compare(views, own, mapped).fit
        off_m, off_deg = separation(np.eye(4), correction)
        if gain.mean() > _CLEAR_GAIN and (off_m > _CROOKED_M or off_deg > _CROOKED_DEG):
            text = (
                f"The camera '{name}' sees the first camera's surfaces as if its mount were off by "
                f"about {100 * off_m:.0f} cm and {off_deg:.1f} degrees: {MOUNT_REMEDY}"
            )
            findings.append(Finding(Cause.MOUNT, text))
    return findings


def _correction(views: Thumbnails, pairs: Indices, lead_from_other: Array) -> Transform:
    """Point-to-plane ICP, with one twist for the second keyframes of all pairs."""
    correction = np.eye(4)
    for width in WIDTHS:
        found = Partners.of(views, pairs, poses := lead_from_other @ correction)
        weights = found.weights(width)
        rows = adjoint(poses).swapaxes(1, 2) @ (found.jacobians() * weights[:, None])
        hessian = (rows @ rows.swapaxes(1, 2)).sum(axis=0) + len(pairs) * DAMPING * np.eye(6)
        gradient = (rows @ (found.residuals * weights)[..., None]).sum(axis=(0, 2))
        correction = correction @ from_twist(-np.linalg.solve(hessian, gradient))
    return correction
