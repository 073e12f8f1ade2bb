"""The order in which tracking takes surfels (section 3, Algorithm 1)."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats1


def round_robin(segments: NDArray[np.int8], gradients: Floats1) -> NDArray[np.intp]:
    """The steepest surfel of each segment, then the second steepest of each, and so on."""
    by_gradient = np.argsort(-gradients, kind="stable")
    grouped = by_gradient[np.argsort(segments[by_gradient], kind="stable")]
    sizes = np.bincount(segments)
    rounds = np.arange(len(grouped)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return grouped[np.argsort(rounds, kind="stable")]
