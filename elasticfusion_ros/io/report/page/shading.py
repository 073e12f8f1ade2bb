"""Colours for a map that has none of its own."""

from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.io.exports.colouring import ramp

_PLAIN_LEVELS = 6  # of 255: colours that spread less show nothing
_LIGHT = np.array([0.62, 0.34, 0.71], np.float32)  # askew, so that no two walls look alike
_WHITE_SHARE = 0.55
_BLUE = 0.3  # on the ramp: its violet would hide the marks of trouble


def readable(cloud: Cloud) -> Cloud:
    """A map from depth alone, or from the dark, is tinted by height and lit from one side."""
    sample = np.s_[:: len(cloud) // 20_000 + 1]
    if not len(cloud) or cloud.colours[sample].std(axis=0).max() > _PLAIN_LEVELS:
        return cloud
    low_m, high_m = np.percentile(cloud.positions[sample, 2], [1, 99])
    heights = ((cloud.positions[:, 2] - low_m) / max(high_m - low_m, 1.0)).clip(0, 1)
    tints = ramp(_BLUE + (1 - _BLUE) * heights)
    light = (0.76 + 0.32 * cloud.normals @ _LIGHT).clip(0, 1)
    colours = (255 * _WHITE_SHARE + (1 - _WHITE_SHARE) * tints) * light[:, None]
    return replace(cloud, colours=colours.astype(np.uint8))
