"""A mesh as a binary PLY file."""

from functools import partial
from typing import BinaryIO

import numpy as np

from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.io.exports.export import Writers

MESH_FILE = "mesh.ply"
_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3)])
_FACE = np.dtype([("count", "u1"), ("vertices", "<i4", 3)])


def mesh_writers(mesh: Mesh) -> Writers:
    """The writer of `mesh.ply`, by file name."""
    return {MESH_FILE: partial(_write, mesh)}


def _write(mesh: Mesh, file: BinaryIO) -> None:
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(mesh.vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        f"element face {len(mesh.triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    vertices, faces = np.empty(len(mesh.vertices), _VERTEX), np.empty(len(mesh.triangles), _FACE)
    vertices["position"], vertices["colour"] = mesh.vertices, mesh.colours
    faces["count"], faces["vertices"] = 3, mesh.triangles
    file.write("\n".join(header).encode())
    file.write(vertices.view(np.uint8).data)
    file.write(faces.view(np.uint8).data)
