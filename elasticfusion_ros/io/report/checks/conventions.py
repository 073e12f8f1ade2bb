"""Given poses that disagree with the images: which other reading of them would agree."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import Array, inverse
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.overlap import compare
from elasticfusion_ros.io.report.checks.pairs import FITS, MIN_SHARED, Pairs, relative_poses
from elasticfusion_ros.io.report.checks.thumbnails import Indices, Thumbnails
from elasticfusion_ros.wording import Option

_PAIRS = 8
_MIN_SCORE, _CLEAR_GAIN, _TIE = 0.5, 0.15, 0.04
_MOSTLY_RIGHT = 0.6
_SLIPPED = (
    "Their convention is right, so they slip or drift: mend them, or leave them out, to track "
    "the camera."
)
_UNEXPLAINED = (
    "No usual convention fits them better: give the pose of the optical frame (x right, y down, z "
    "forward), not of the robot or its IMU, in metres and on the recording's clock; or leave the "
    "poses out, to track the camera."
)


def _with_rotations(poses: Array, rotations: Array) -> Array:
    changed = poses.copy()
    changed[:, :3, :3] = rotations
    return changed


def _scalar_first(poses: Array) -> Array:
    quaternions = np.roll(Rotation.from_matrix(poses[:, :3, :3]).as_quat(), -1, axis=1)
    return _with_rotations(poses, Rotation.from_quat(quaternions).as_matrix())


# Each table starts with the right convention, and goes on from the commonest mistake.
_ORDERS: dict[str, Callable[[Array], Array]] = {
    "": np.asarray,
    "have quaternions in the order qw qx qy qz (put qw last, or name the columns in a header)": (
        _scalar_first
    ),
}
_SENSES: dict[str, Callable[[Array], Array]] = {
    "": np.asarray,
    "are world-to-camera, as COLMAP's are (invert each)": lambda poses: np.array(
        [*map(inverse, poses)]
    ),
    "have world-to-camera rotations (negate qw)": lambda poses: _with_rotations(
        poses, poses[:, :3, :3].swapaxes(1, 2)
    ),
}
_AXES = {  # the optical frame's axes, as columns, in the frame that the poses are of
    "": np.eye(4),
    "are in OpenGL's convention, with y up and z backward, as phones and renderers give them "
    "(multiply each by diag(1, -1, -1, 1) on the right)": np.diag([1.0, -1, -1, 1]),
    "are left-handed, with y the other way up, as ICL-NUIM's and Unity's are (give fy the other "
    f"sign in {Option.INTRINSICS})": np.diag([1.0, -1, 1, 1]),
    "are of a body frame, with x forward and z up, such as camera_link (give those of the optical "
    "frame)": np.eye(4)[:, [1, 2, 0, 3]] * (-1, -1, 1, 1),
    "are of a body frame, with x forward and z down, as an aircraft's (give those of the optical "
    "frame)": np.eye(4)[:, [1, 2, 0, 3]],
    "have x left and y up (multiply each by diag(-1, -1, 1, 1) on the right)": np.diag(
        [-1.0, -1, 1, 1]
    ),
}
_UNITS_M = {
    "": 1.0,
    "are in millimetres (give metres)": 0.001,
    "are in centimetres (give metres)": 0.01,
    "are in inches (give metres)": 0.0254,
    "are in feet (give metres)": 0.3048,
}


def explain_poses(evidence: Evidence, views: Thumbnails, compared: Pairs) -> str:
    """The convention that fits, with its remedy, as a template."""
    # Odometry has the poses as they were given; the map may have been levelled since.
    frame_of = {stamp: row for row, stamp in enumerate(evidence.odometry.stamps.tolist())}
    frames = np.array([frame_of.get(each.stamp, -1) for each in evidence.keyframes])
    steps = np.flatnonzero(compared.is_step & (frames[compared.keyframes] >= 0).all(axis=1))
    if not len(rows := steps[spread(len(steps), _PAIRS)]):
        return _UNEXPLAINED
    pairs, poses = compared.keyframes[rows], evidence.odometry.poses[frames]
    seen_m = np.linalg.norm(compared.fitted[rows, :3, 3], axis=1)
    seen_m[compared.fit[rows] < FITS] = np.nan
    scored = [
        (faults, _score(views, pairs, motions))
        for faults, motions in _readings(poses, pairs, seen_m)
    ]
    best = max(score for _, score in scored)
    if best < max(_MIN_SCORE, scored[0][1] + _CLEAR_GAIN):
        return _SLIPPED if scored[0][1] > _MOSTLY_RIGHT else _UNEXPLAINED
    simplest = min((faults for faults, score in scored if score > best - _TIE), key=len)
    return f"They fit if they {', and '.join(simplest)}."


def _readings(poses: Array, pairs: Indices, seen_m: Array) -> Iterator[tuple[list[str], Array]]:
    """Each set of mistakes, and the pairs' relative poses without them.

    `seen_m` are the lengths of the pairs' steps in the images, or NaN.
    """
    for order, sense in itertools.product(_ORDERS, _SENSES):
        motions = relative_poses(_SENSES[sense](_ORDERS[order](poses)), pairs)
        ratios = seen_m / np.maximum(np.linalg.norm(motions[:, :3, 3], axis=1), 1e-9)
        units_m = dict(_UNITS_M)
        if np.isfinite(ratios).any():
            ratio = float(np.nanmedian(ratios))
            remedy = f"multiply the positions by about {ratio:.3g}, or check {Option.DEPTH_SCALE}"
            units_m[f"are on another scale than the depth ({remedy})"] = ratio
        for unit, axes in itertools.product(units_m, _AXES):
            changed = _AXES[axes].T @ motions @ _AXES[axes]
            changed[:, :3, 3] *= units_m[unit]
            yield [each for each in (order, sense, axes, unit) if each], changed


def _score(views: Thumbnails, pairs: Indices, motions: Array) -> float:
    found = compare(views, pairs, motions)
    likeness = np.nan_to_num(found.likeness, nan=1).clip(0, 1)
    return float(np.mean(found.fit * likeness * (found.shared > MIN_SHARED)))
