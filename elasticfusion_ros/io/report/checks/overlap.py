"""How well pairs of keyframes agree at given relative poses, and the poses that would fit better.

This is apart from the tracker's aligner on purpose: it must not share that one's mistakes.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.report.checks.thumbnails import SAMPLES, Floats, Indices, Thumbnails

CLEARANCE = 3.0  # in tolerances: a point this far before a surface was seen through
WIDTHS = 8.0, 6.0, 4.0, 3.0, 2.0, 1.0, 1.0, 0.5  # of the robust weight in each iteration
DAMPING = 300.0  # holds the directions that the surfaces leave free
_PLAIN = 0.01  # texture below this is noise


def tolerance_m(depth_m: Floats) -> Floats:
    """What a stereo camera's noise and bias explain. It is about three times a Kinect's noise."""
    return np.asarray(0.01 + 0.004 * depth_m * depth_m, np.float32)


@dataclass(frozen=True, eq=False)
class Agreement:
    """One value for each pair. Points are counted both ways, as a share of all samples."""

    shared: Array  # points that the other keyframe had a clear view of
    agreeing: Array  # those that lie on its surface
    seen_through: Array  # those that stand where it saw free space
    likeness: Array  # the correlation of the textures on the common surface; NaN if they are plain

    @property
    def fit(self) -> Array:
        """The share of the shared points that agree."""
        return np.asarray(self.agreeing / np.maximum(self.shared, 1e-9))


@dataclass(frozen=True, eq=False)
class Partners:
    """The source's points in the target's frame, and what the target measured on their rays."""

    points: Floats
    normals: Floats
    measured: Floats
    residuals: Floats  # along the normal, in tolerances
    scales: Floats  # one over the tolerance; 0 for a point with no partner
    pixels: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # if they were projected

    @classmethod
    def of(cls, views: Thumbnails, pairs: Indices, target_from_source: Array) -> "Partners":
        """`pairs` is (n, 2): the target, then the source."""
        (targets, sources), motion = pairs.T, target_from_source.astype(np.float32)
        own = views.points[sources]
        points = motion[:, :3, :3] @ own + motion[:, :3, 3:]
        normals = motion[:, :3, :3] @ views.normals[sources]
        u, v, pixels = views.project(targets, points)
        measured = views.back_project(targets, u, v, views.depth_m.take(pixels))
        is_valid = (measured[:, 2] > 0) & normals.any(axis=1)
        scales = is_valid / tolerance_m(np.maximum(own[:, 2], points[:, 2]))
        return cls(
            points, normals, measured, dot(normals, points - measured) * scales, scales, pixels
        )

    def weights(self, width: float) -> Floats:
        """The square roots of robust weights. A surface that faces away has none."""
        facing = dot(self.normals, self.points) < 0
        return np.asarray(facing / (1 + np.square(self.residuals / np.float32(width))))

    def jacobians(self) -> Floats:
        """(pairs, 6, SAMPLES): of the residuals, by a twist of the source in the target's frame."""
        turning = np.cross(self.points, self.normals, axis=1)
        return np.asarray(np.concatenate([self.normals, turning], axis=1) * self.scales[:, None])


def dot(first: Floats, second: Floats) -> Floats:
    """Of (pairs, 3, n) vectors."""
    return np.asarray(np.einsum("pin,pin->pn", first, second))


def compare(views: Thumbnails, pairs: Indices, target_from_source: Array) -> Agreement:
    """Each keyframe of a pair is held against the other."""
    sums = _sums(views, pairs, target_from_source)
    sums += _sums(views, pairs[:, ::-1], np.asarray(np.linalg.inv(target_from_source)))
    shared, agreeing, through, product, own, other = sums / (2 * SAMPLES)
    has_texture = np.minimum(own, other) > _PLAIN**2 * agreeing
    likeness = product / np.where(has_texture, np.sqrt(own * other), np.nan)
    return Agreement(shared, agreeing, through, likeness)


def _sums(views: Thumbnails, pairs: Indices, target_from_source: Array) -> Array:
    found = Partners.of(views, pairs, target_from_source)
    before = (views.nearest_m.take(found.pixels) - found.points[:, 2]) * found.scales
    is_hidden = (found.points[:, 2] - found.measured[:, 2]) * found.scales > CLEARANCE
    is_through = before > CLEARANCE
    is_facing = dot(found.normals, found.points) < 0
    is_near = (np.abs(found.residuals) < CLEARANCE) & is_facing & (found.scales > 0)
    is_near &= ~(is_hidden | is_through)
    agreeing = is_near * np.exp(-np.square(found.residuals) / 2)
    own, other = views.sampled_texture[pairs[:, 1]], views.texture.take(found.pixels)
    textures = agreeing * own * other, agreeing * own * own, agreeing * other * other
    rows = is_near | is_through, agreeing, is_through, *textures
    return np.array([each.sum(axis=1) for each in rows], np.float64)


def align(views: Thumbnails, pairs: Indices, target_from_source: Array) -> Array:
    """The nearest poses at which the surfaces fit, by point-to-plane ICP."""
    for width in WIDTHS:
        found = Partners.of(views, pairs, target_from_source)
        weights = found.weights(width)
        rows = found.jacobians() * weights[:, None]
        hessians = rows @ rows.swapaxes(1, 2) + DAMPING * np.eye(6)
        twists = -np.linalg.solve(hessians, rows @ (found.residuals * weights)[..., None])
        target_from_source = moved(target_from_source, np.asarray(twists[..., 0]))
    return target_from_source


def moved(target_from_source: Array, twists: Array) -> Array:
    """Each pose after its twist in the target's frame."""
    steps = np.tile(np.eye(4), (len(twists), 1, 1))
    steps[:, :3, :3], steps[:, :3, 3] = (
        Rotation.from_rotvec(twists[:, 3:]).as_matrix(),
        twists[:, :3],
    )
    return np.asarray(steps @ target_from_source)


def displacement_m(
    views: Thumbnails, pairs: Indices, wrong: Array, right: Array, across_only: bool
) -> Array:
    """How far the common surface lies from its place, if need be along its normals alone."""
    found = Partners.of(views, pairs, right)
    change = (wrong - right).astype(np.float32)
    moves = change[:, :3, :3] @ views.points[pairs[:, 1]] + change[:, :3, 3:]
    squares = np.square(dot(moves, found.normals)) if across_only else dot(moves, moves)
    weights = np.square(found.weights(1.0) * found.scales)
    return np.asarray(np.sqrt((weights * squares).sum(1) / np.maximum(weights.sum(1), 1e-9)))
