"""The time by which the map ages and frames are fused. It never runs backwards."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform, separation

# A long pause must not age the map: between two frames the clock moves by no more than this.
_MAX_TICK_S = 0.1
_MIN_TICK_S = 0.001
# It also runs with the motion, so a fast camera's frames are fused as closely as any.
_M_PER_S, _DEG_PER_S = 1.0, 120.0


class Clock:
    """Follows the frames' stamps, whatever they do."""

    def __init__(self) -> None:
        self.now_s = self._before_s = 0.0
        self.waited_s = 0.0  # between the last two frames, with no upper limit
        self._time_s: float | None = None

    def tick(self, time_s: float) -> float:
        """Go on to a frame. Gives the time since the one before, by their stamps."""
        step_s, self._before_s = 0.0 if self._time_s is None else time_s - self._time_s, self.now_s
        if self._time_s is not None:
            self.now_s += min(max(step_s if step_s > 0 else _MAX_TICK_S, _MIN_TICK_S), _MAX_TICK_S)
        self._time_s, self.waited_s = time_s, max(step_s, self.now_s - self._before_s)
        return step_s

    def allow_for(self, step: Transform) -> None:
        """Lengthen the latest tick, if the camera moved far in it."""
        step_m, step_deg = separation(np.eye(4), step)
        moved_s = min(max(step_m / _M_PER_S, step_deg / _DEG_PER_S), 2 * _MAX_TICK_S)
        self.now_s = max(self.now_s, self._before_s + moved_s)
