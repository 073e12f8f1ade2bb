"""Why tracking was lost, as far as the frames themselves tell."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.exchange.frame import Frame

_SAMPLING_STEP = 8
_BLIND_SHARE = 0.1  # of an image's pixels that are in range
_LONG_STEP_S = 0.15
_MOTION = "fast motion or a bare view: move the camera more slowly, and check --intrinsics"


class Losses:
    """Watches the frames of a run. `doubts` are causes that were suspected before it."""

    def __init__(self, config: InputConfig, doubts: Sequence[str], has_loaded_map: bool) -> None:
        self._is_searching = has_loaded_map
        self._config, self._doubts = config, doubts
        self._counts: Counter[str] = Counter()
        self._latest_s: float | None = None
        self._began_with: str | None = None

    def add(self, frame: Frame, is_lost: bool) -> None:
        """Put a lost frame down to whatever began its stretch of lost frames."""
        if not is_lost:
            self._began_with, self._is_searching = None, False
        else:
            self._began_with = self._began_with or self._symptom(frame)
            self._counts[self._began_with] += 1
        self._latest_s = frame.time_s

    def likeliest_cause(self) -> str:
        """The cause behind the most lost frames, with its remedy."""
        return self._counts.most_common(1)[0][0] if self._counts else _MOTION

    def _symptom(self, frame: Frame) -> str:
        if self._is_searching:
            return "the search for the camera in the loaded map: start in a well-mapped place"
        near_m, far_m = self._config.min_depth_m, self._config.max_depth_m
        depth_m = frame.depth[::_SAMPLING_STEP, ::_SAMPLING_STEP] * frame.metres_per_unit
        if np.mean((depth_m >= near_m) & (depth_m <= far_m)) < _BLIND_SHARE:
            return (
                f"too little depth between {near_m:g} and {far_m:g} m: look for a blocked view, "
                "or check --depth-scale, input.min_depth_m and input.max_depth_m"
            )
        if self._latest_s is not None and frame.time_s - self._latest_s > _LONG_STEP_S:
            return "long gaps between frames: record at a higher rate, or lower --every"
        if self._doubts:
            return self._doubts[0]
        if frame.colour is None:
            return "tracking by depth alone, which needs shapes in view: record colour too"
        return _MOTION
