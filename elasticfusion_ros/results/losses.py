"""Why tracking was lost, as far as the frames themselves tell."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.exchange.frame import Frame

_SAMPLING_STEP = 8
_BLIND_SHARE = 0.1  # of an image's pixels that are in range
_LONG_STEP_S = 0.15
_CAUSES = {
    "search": "the search for the camera in the loaded map: start in a well-mapped place",
    "no_depth": (
        "too little depth between {min_depth_m:g} and {max_depth_m:g} m: look for a blocked view, "
        "or check --depth-scale, input.min_depth_m and input.max_depth_m"
    ),
    "gaps": "long gaps between frames: record at a higher rate, or lower --every",
    "no_colour": "tracking by depth alone, which needs shapes in view: record colour too",
    "motion": "fast motion or a bare view: move the camera more slowly, and check --intrinsics",
}
_LESS_LIKELY_THAN_A_DOUBT = "no_colour", "motion"


class Losses:
    """Watches the frames of a run."""

    def __init__(self, config: InputConfig, has_loaded_map: bool) -> None:
        self._is_searching = has_loaded_map
        self._config = config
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

    def likeliest_cause(self) -> str | None:
        """The cause behind the most lost frames, as `report.json` names it."""
        return self._counts.most_common(1)[0][0] if self._counts else None

    def _symptom(self, frame: Frame) -> str:
        if self._is_searching:
            return "search"
        near_m, far_m = self._config.min_depth_m, self._config.max_depth_m
        depth_m = frame.depth[::_SAMPLING_STEP, ::_SAMPLING_STEP] * frame.metres_per_unit
        if np.mean((depth_m >= near_m) & (depth_m <= far_m)) < _BLIND_SHARE:
            return "no_depth"
        if self._latest_s is not None and frame.time_s - self._latest_s > _LONG_STEP_S:
            return "gaps"
        return "no_colour" if frame.colour is None else "motion"


def explain_loss(report: Mapping[str, Any]) -> str:
    """The cause and its remedy. `doubts` in the report were suspected before the run."""
    if (cause := report.get("loss_cause")) is None:  # the mapping node sees no lost frame
        return (
            "The usual causes are fast motion, a bare or blocked view, and dropped frames: move "
            "the camera more slowly, and look at /diagnostics"
        )
    if cause in _LESS_LIKELY_THAN_A_DOUBT and report.get("doubts"):
        return f"The likeliest cause is {report['doubts'][0]}"
    return f"The likeliest cause is {_CAUSES[cause].format(**report['settings']['input'])}"
