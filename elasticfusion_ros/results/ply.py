"""Surfels as a binary PLY file."""

from typing import BinaryIO

import numpy as np

from elasticfusion_ros.exchange.cloud import Cloud

_ROWS_AT_ONCE = 1 << 16  # interleaving the whole map at once would double its memory
# Each of a cloud's arrays, with its type and its columns' names in the file.
_PROPERTIES = {
    "positions": ("float", ("x", "y", "z")),
    "normals": ("float", ("nx", "ny", "nz")),
    "colours": ("uchar", ("red", "green", "blue")),
    "radii": ("float", ("radius",)),
    "confidences": ("float", ("confidence",)),
}
_TYPES = {"float": "<f4", "uchar": "u1"}
_VERTEX = np.dtype(
    [(field, _TYPES[kind], (len(names),)) for field, (kind, names) in _PROPERTIES.items()]
)


def write_ply(file: BinaryIO, cloud: Cloud) -> None:
    """One vertex per surfel, and no faces."""
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(cloud)}",
        *(f"property {kind} {name}" for kind, names in _PROPERTIES.values() for name in names),
        "end_header\n",
    ]
    file.write("\n".join(header).encode())
    for start in range(0, len(cloud), _ROWS_AT_ONCE):
        rows = np.empty(min(_ROWS_AT_ONCE, len(cloud) - start), _VERTEX)
        for field in _PROPERTIES:
            rows[field] = getattr(cloud, field)[start : start + len(rows)].reshape(len(rows), -1)
        file.write(rows.tobytes())
