"""Fewer points of a map, for whatever cannot show them all."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud


def spread(count: int, limit: int) -> NDArray[np.intp]:
    """At most `limit` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(np.intp)


def taken(cloud: Cloud, rows: NDArray[np.intp] | NDArray[np.bool_]) -> Cloud:
    """Some of its points."""
    return Cloud(**{name: each[rows] for name, each in vars(cloud).items() if each is not None})


def thinned(cloud: Cloud, limit: int) -> Cloud:
    """At most `limit` points, grown so that they cover the same surface."""
    if len(cloud) <= limit:
        return cloud
    # One at random of each few neighbours: a fixed step would beat against the image's rows.
    edges = spread(len(cloud) + 1, limit + 1)
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    fewer = taken(cloud, kept)
    return replace(fewer, radii=fewer.radii * np.float32((len(cloud) / max(limit, 1)) ** 0.5))


def merged(cloud: Cloud, side_m: float) -> Cloud:
    """For each cube of a grid, its most confident point, with the mean place and colour of all."""
    cubes = np.floor(cloud.positions / np.float64(side_m))
    order = np.lexsort([-cloud.confidences, *cubes.T])
    starts = np.flatnonzero(np.diff(cubes[order], axis=0, prepend=np.inf).any(axis=1))
    counts = np.diff(starts, append=len(order))[:, None]
    positions, colours = (
        np.add.reduceat(each[order], starts, dtype=np.float64) / counts
        for each in (cloud.positions, cloud.colours)
    )
    best = taken(cloud, order[starts])
    return replace(
        best,
        positions=positions.astype(np.float32),
        colours=np.rint(colours).astype(np.uint8),
        radii=np.maximum(best.radii, np.float32(side_m / 2**0.5)),
    )
