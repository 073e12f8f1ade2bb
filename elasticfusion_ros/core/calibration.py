"""How a camera's two images depart from those of one pinhole with a global shutter."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array

BIAS_NODES = 10, 13  # rows and columns, from one edge of the image to the other


class Optics(NamedTuple):
    """Where an image shows a point, in tangents of the ideal camera's rays.

    The lens stands at `x_m`, `y_m`, `z_m`. A ray from there with the tangents t, of length r, is
    shown at `zoom` t (1 + `k1` r² + `k2` r⁴) + (`right`, `down`).
    """

    zoom: float = 1.0
    right: float = 0.0
    down: float = 0.0
    x_m: float = 0.0
    y_m: float = 0.0
    z_m: float = 0.0
    k1: float = 0.0
    k2: float = 0.0


IDEAL = Optics()


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is mended in a frame. The default mends nothing.

    Attributes:
        depth, colour: The optics of each image. The depth lens is at the origin.
        depth_readout_s, colour_readout_s: The time from an image's top row to its bottom row.
        colour_lag_s: How much later than its stamp says the colour is taken.
        bias_per_m: What is added to the inverse of a reading, at each of `BIAS_NODES`. An error
            of disparity has this form.
    """

    depth: Optics = IDEAL
    colour: Optics = IDEAL
    depth_readout_s: float = 0.0
    colour_readout_s: float = 0.0
    colour_lag_s: float = 0.0
    bias_per_m: Array = field(default_factory=lambda: np.zeros(BIAS_NODES))

    def vector(self) -> Array:
        """Its numbers in the order of its fields."""
        times_s = self.depth_readout_s, self.colour_readout_s, self.colour_lag_s
        return np.concatenate([self.depth, self.colour, times_s, self.bias_per_m.ravel()])

    @classmethod
    def of(cls, vector: Array) -> "Calibration":
        """The inverse of `vector`."""
        depth, colour, times_s, bias = np.split(vector, np.cumsum([len(IDEAL), len(IDEAL), 3]))
        depth_s, colour_s, lag_s = times_s.tolist()
        optics = Optics(*depth.tolist()), Optics(*colour.tolist())
        return cls(*optics, depth_s, colour_s, lag_s, bias.reshape(BIAS_NODES).copy())


UNCALIBRATED = Calibration()
# Places in a `vector`: of depth's optics, readout and first node; of colour's optics, readout, lag.
PLACES = np.r_[0:8, 16, 19], np.r_[8:16, 17, 18]
# No camera comes near these departures from the default, and within them no kernel overflows.
_OPTICS_LIMITS = Optics(1.5, 0.5, 0.5, 0.2, 0.2, 0.2, 5.0, 10.0)
LIMITS = Calibration(_OPTICS_LIMITS, _OPTICS_LIMITS, 0.2, 0.2, 0.2, np.full(BIAS_NODES, 0.2))


def is_plausible(vectors: Array) -> bool:
    """Whether the `vector` of a calibration, or each of a stack, could be a camera's."""
    is_near = np.abs(vectors - UNCALIBRATED.vector()) <= LIMITS.vector()
    return bool(is_near.all() and (vectors[..., [0, len(IDEAL)]] > 0.2).all())
