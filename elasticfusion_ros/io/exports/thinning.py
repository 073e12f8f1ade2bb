"""Fewer points of a map, for whatever cannot show them all."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud


def spread(count: int, limit: int) -> NDArray[np.intp]:
    """At most `limit` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(np.intp)


def thinned(cloud: Cloud, limit: int) -> Cloud:
    """At most `limit` points, grown so that they cover the same surface."""
    if len(cloud) <= limit:
        return cloud
    # One at random of each few neighbours: a fixed step would beat against the image's rows.
    edges = spread(len(cloud) + 1, limit + 1)
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    fewer = Cloud(**{name: each[kept] for name, each in vars(cloud).items() if each is not None})
    return replace(fewer, radii=fewer.radii * np.float32((len(cloud) / limit) ** 0.5))
