"""Rigid transforms as 4x4 matrices, named `a_from_b`: they take points in b to points in a.

A twist is a translation in metres followed by a rotation vector in radians.
"""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

Transform = NDArray[np.float64]
Array = NDArray[np.float64]


def inverse(a_from_b: Transform) -> Transform:
    """`b_from_a`."""
    # For so few numbers, plain Python is quicker than NumPy.
    (a, b, c, x), (d, e, f, y), (g, h, i, z) = a_from_b[:3].tolist()
    x, y, z = -(a * x + d * y + g * z), -(b * x + e * y + h * z), -(c * x + f * y + i * z)
    return np.array((a, d, g, x, b, e, h, y, c, f, i, z, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def from_twist(twist: Array) -> Transform:
    """Rotate, then translate. It agrees with the exponential map to first order."""
    x, y, z, a, b, c = twist[:6].tolist()
    angle = math.hypot(a, b, c) or 1e-30
    a, b, c, sin, cos = a / angle, b / angle, c / angle, math.sin(angle), math.cos(angle)
    ra, rb, rc = (1 - cos) * a, (1 - cos) * b, (1 - cos) * c  # Rodrigues' formula
    first = cos + ra * a, ra * b - sin * c, ra * c + sin * b, x
    second = ra * b + sin * c, cos + rb * b, rb * c - sin * a, y
    third = ra * c - sin * b, rb * c + sin * a, cos + rc * c, z
    return np.array((*first, *second, *third, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def to_twist(transform: Transform) -> Array:
    """The inverse of `from_twist`."""
    (a, b, c, x), (d, e, f, y), (g, h, i, z) = transform[:3].tolist()
    if (cosines := a + e + i - 1) > 0:  # twice the angle's; near a half turn the axis needs care
        sines = math.hypot(h - f, c - g, d - b) or 1e-30
        scale = math.atan2(sines, cosines) / sines
        return np.array((x, y, z, scale * (h - f), scale * (c - g), scale * (d - b)))
    return np.concatenate([transform[:3, 3], cv2.Rodrigues(transform[:3, :3])[0].ravel()])


def nearest_rotation(matrix: Array) -> Array:
    """The rotation closest to a 3x3 matrix, or to each of a stack of them."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


def transform_points(a_from_b: Transform, points_in_b: Array) -> Array:
    """Move points of shape (..., 3)."""
    return points_in_b @ a_from_b[:3, :3].T + a_from_b[:3, 3]


def fit_transform(points_in_a: Array, points_in_b: Array) -> Transform:
    """The `a_from_b` that fits (n, 3) pairs of points best, or one for each of a stack of them."""
    centre_a, centre_b = (points.mean(-2, keepdims=True) for points in (points_in_a, points_in_b))
    rotation = nearest_rotation(
        (points_in_a - centre_a).swapaxes(-1, -2) @ (points_in_b - centre_b)
    )
    a_from_b = np.zeros((*rotation.shape[:-2], 4, 4))
    a_from_b[..., :3, :3], a_from_b[..., 3, 3] = rotation, 1
    a_from_b[..., :3, 3] = (centre_a - centre_b @ rotation.swapaxes(-1, -2))[..., 0, :]
    return a_from_b


def separation(a_from_b: Transform, a_from_c: Transform) -> tuple[float, float]:
    """The distance in metres and the angle in degrees between two poses."""
    (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = (inverse(a_from_b) @ a_from_c).tolist()
    angle = math.atan2(math.hypot(h - f, c - g, d - b), a + e + i - 1)
    return math.hypot(x, y, z), math.degrees(angle)


def cross_matrix(vectors: Array) -> Array:
    """For (..., 3) vectors a, the matrices that take b to a x b."""
    return np.asarray(np.cross(np.eye(3), vectors[..., None, :]))


def adjoint(a_from_b: Array) -> Array:
    """The 6x6 matrix that takes a small twist in frame b to frame a; or one for each of a stack."""
    matrix, rotation = np.zeros((*a_from_b.shape[:-2], 6, 6)), a_from_b[..., :3, :3]
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    matrix[..., :3, 3:] = cross_matrix(a_from_b[..., :3, 3]) @ rotation
    return matrix
