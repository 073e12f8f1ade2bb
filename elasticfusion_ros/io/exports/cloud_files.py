"""A cloud in the formats of PCL and of surveying."""

from typing import BinaryIO

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.io.exports.extra import library

_PCD_POINT = np.dtype([("position", "<f4", 3), ("rgb", "<u4"), ("normal", "<f4", 3)])
_LAS_STEP_M = 1e-4


def write_pcd(file: BinaryIO, cloud: Cloud) -> None:
    """Binary, with positions, colours and normals. PCL keeps a colour's bytes in a float."""
    file.write(
        "VERSION 0.7\n"
        "FIELDS x y z rgb normal_x normal_y normal_z\n"
        "SIZE 4 4 4 4 4 4 4\n"
        "TYPE F F F F F F F\n"
        "COUNT 1 1 1 1 1 1 1\n"
        f"WIDTH {len(cloud)}\n"
        "HEIGHT 1\n"
        "VIEWPOINT 0 0 0 1 0 0 0\n"
        f"POINTS {len(cloud)}\n"
        "DATA binary\n".encode()
    )
    rows = np.empty(len(cloud), _PCD_POINT)
    rows["position"], rows["normal"] = cloud.positions, cloud.normals
    rows["rgb"] = cloud.colours @ np.array([1 << 16, 1 << 8, 1], np.uint32)
    file.write(rows.view(np.uint8).data)


def write_las(file: BinaryIO, cloud: Cloud) -> None:
    """LAS 1.2 with colours, which every reader opens. It names no coordinate system."""
    laspy = library("laspy")
    header = laspy.LasHeader(point_format=2, version="1.2")
    header.scales, header.offsets = np.full(3, _LAS_STEP_M), np.floor(cloud.positions.min(axis=0))
    points = laspy.LasData(header)
    points.x, points.y, points.z = cloud.positions.T.astype(np.float64)
    points.red, points.green, points.blue = cloud.colours.T * np.uint16(257)
    points.return_number[:] = points.number_of_returns[:] = 1
    points.write(file, do_compress=False)
