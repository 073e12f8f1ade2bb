"""Whether an alignment has succeeded: a linear SVM on a χ² kernel map (Kähler et al., section 2.2).

`python -m benchmarks.quality --write` trains it.
"""

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.tracking.alignment.aligner import Alignment
from elasticfusion_ros.tracking.alignment.quality_weights import WEIGHTS

# The kernel map gives seven numbers for each measure: a constant, three cosines and three sines.
_PERIOD = 0.5
_FREQUENCIES = _PERIOD * np.array([0, 1, 2, 3, 1, 2, 3])
_PHASES = np.pi / 2 * (np.arange(7) > 3)
_SIZES = np.sqrt(_PERIOD * (1 + (_FREQUENCIES > 0)) / np.cosh(np.pi * _FREQUENCIES))
_FULL_SCALE_M = 0.05  # a deviation or a residual of this counts as 1
_UNLIKENESS_IN_THE_DARK = 0.1
_MIN_MEASURE = 1e-3


def measures(found: Alignment) -> Array:
    """The paper's three measures and two more, each from 0 to 1; less is better.

    The Hessian's determinant is given as the geometric mean of the pose's standard deviations.
    """
    deviation = abs(cv2.determinant(found.covariance / _FULL_SCALE_M**2)) ** (1 / 12)
    papers = 1 - found.inlier_share, deviation, found.residual_m / _FULL_SCALE_M
    unlikeness = (
        _UNLIKENESS_IN_THE_DARK if found.correlation is None else (1 - found.correlation) / 2
    )
    values = *papers, found.free_directions / 3, unlikeness
    return np.array([min(max(each, _MIN_MEASURE), 1) for each in values])


def kernel_map(values: Array) -> Array:
    """For (..., n) measures, vectors whose dot products approach the χ² kernel; and a last 1.

    Vedaldi and Zisserman, Efficient Additive Kernels via Explicit Feature Maps.
    """
    x = values[..., None]
    parts = _SIZES * np.sqrt(x) * np.cos(_FREQUENCIES * np.log(x) - _PHASES)
    rows = parts.reshape(*values.shape[:-1], -1)
    return np.concatenate([rows, np.ones((*rows.shape[:-1], 1))], axis=-1)


def is_good(found: Alignment) -> bool:
    """The classifier's verdict."""
    return bool(kernel_map(measures(found)) @ WEIGHTS > 0)
