"""A stand-in for `tf_transformations`. Quaternions are x, y, z, w."""

import numpy as np
from scipy.spatial.transform import Rotation


def quaternion_matrix(quaternion):
    """The 4x4 matrix of a rotation."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    return matrix


def quaternion_from_matrix(matrix):
    """The rotation of a 4x4 matrix."""
    return Rotation.from_matrix(np.array(matrix)[:3, :3]).as_quat()
