"""Fewer points of a map, for whatever cannot show them all."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud


def spread(count: int, most: int) -> NDArray[np.intp]:
    """At most `most` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def thinned(cloud: Cloud, most: int) -> Cloud:
    """At most `most` points, grown so that they cover the same surface."""
    if len(cloud) <= most:
        return cloud
    # One at random of each few neighbours: a fixed step would beat against the image's rows.
    edges = spread(len(cloud) + 1, most + 1)
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    fewer = Cloud(**{name: each[kept] for name, each in vars(cloud).items() if each is not None})
    return replace(fewer, radii=fewer.radii * np.float32((len(cloud) / most) ** 0.5))
