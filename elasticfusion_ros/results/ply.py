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
    "segments": ("int", ("segment",)),
    "sigmas": ("float", ("sigma",)),
}
_TYPES = {"float": "<f4", "uchar": "u1", "int": "<i4"}


def write_ply(file: BinaryIO, cloud: Cloud) -> None:
    """One vertex per surfel, and no faces."""
    present = {key: each for key, each in _PROPERTIES.items() if getattr(cloud, key) is not None}
    vertex = [(field, _TYPES[kind], (len(names),)) for field, (kind, names) in present.items()]
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(cloud)}",
        *(f"property {kind} {name}" for kind, names in present.values() for name in names),
        "end_header\n",
    ]
    file.write("\n".join(header).encode())
    for start in range(0, len(cloud), _ROWS_AT_ONCE):
        rows = np.empty(min(_ROWS_AT_ONCE, len(cloud) - start), vertex)
        for field in present:
            rows[field] = getattr(cloud, field)[start : start + len(rows)].reshape(len(rows), -1)
        file.write(rows.tobytes())
