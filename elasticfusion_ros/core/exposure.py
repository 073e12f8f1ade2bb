"""Takes a camera's changing exposure out of its colour."""

from typing import cast

import cv2

from elasticfusion_ros.core.compute.arrays import Bytes3

# Frames are brought only nearly to the map's exposure. So errors of the estimate cannot add up,
# and the map follows the camera into a room that 8 bits could not hold beside the last.
_COMPENSATED, _GAIN_LIMITS = 0.9, (0.7, 1.4)


def gain_for(exposure: float) -> float:
    """For a frame that is so many times brighter than the map, before it is fused."""
    return float(min(max(exposure**-_COMPENSATED, _GAIN_LIMITS[0]), _GAIN_LIMITS[1]))


def exposed(colour: Bytes3, gain: float) -> Bytes3:
    """The image, brighter by a factor."""
    return cast(Bytes3, cv2.convertScaleAbs(colour, alpha=gain))
