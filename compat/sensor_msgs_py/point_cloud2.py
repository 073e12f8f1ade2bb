"""Unorganised point clouds to and from structured arrays."""

import array

import numpy as np
from sensor_msgs.msg import PointCloud2

_FORMATS = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), start=1))


def dtype_from_fields(fields, point_step=None):
    """The structured type of one point."""
    layout = {
        "names": [field.name for field in fields],
        "formats": [_FORMATS[field.datatype] for field in fields],
        "offsets": [field.offset for field in fields],
    }
    return np.dtype(layout | ({"itemsize": point_step} if point_step else {}))


def create_cloud(header, fields, points):
    """A message of `points`, an array of the type that `dtype_from_fields` gives."""
    data = array.array("B", points.tobytes())
    return PointCloud2(
        header=header,
        height=1,
        width=len(points),
        fields=fields,
        point_step=points.itemsize,
        row_step=len(data),
        data=data,
    )


def read_points(cloud):
    """The message's points as a structured array."""
    return np.frombuffer(cloud.data, dtype_from_fields(cloud.fields, cloud.point_step))
