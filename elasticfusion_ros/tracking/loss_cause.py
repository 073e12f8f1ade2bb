"""Why a frame could not be tracked, as far as the frame itself tells."""

import numpy as np

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.frame import Frame

_SAMPLING_STEP = 8
_BLIND_SHARE = 0.1  # of an image's pixels that are in range
_LONG_STEP_S = 0.15


def loss_cause(frame: Frame, step_s: float, config: InputConfig) -> str:
    """The cause as `report.json` names it. `step_s` is the time since the frame before."""
    depth_m = frame.depth[::_SAMPLING_STEP, ::_SAMPLING_STEP] * frame.metres_per_unit
    if np.mean((depth_m >= config.min_depth_m) & (depth_m <= config.max_depth_m)) < _BLIND_SHARE:
        return "no_depth"
    if step_s > _LONG_STEP_S:
        return "gaps"
    return "no_colour" if frame.colour is None else "motion"
