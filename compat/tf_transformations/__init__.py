"""A stand-in for `tf_transformations`. Quaternions are x, y, z, w.

Like the original it needs no SciPy, which would add 50 MB to a node.
"""

import numpy as np


def quaternion_matrix(quaternion):
    """The 4x4 matrix of a rotation."""
    *axis, w = np.divide(quaternion, np.linalg.norm(quaternion))
    cross, matrix = np.cross(np.eye(3), axis), np.eye(4)
    matrix[:3, :3] += 2 * (w * cross + cross @ cross)
    return matrix


def quaternion_from_matrix(matrix):
    """The rotation of a 4x4 matrix."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = np.asarray(matrix)[:3, :3].tolist()
    # Each row is the quaternion times one of its own parts. The largest part loses least.
    rows = np.array(
        [
            [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
            [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
            [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
            [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
        ]
    )
    row = rows[rows.diagonal().argmax()]
    return row / np.linalg.norm(row)
