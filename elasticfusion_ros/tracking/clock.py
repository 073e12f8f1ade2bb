"""The time by which the map ages and frames are fused. It never runs backwards."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform, separation

# A long pause must not age the map: between two frames the clock moves by no more than this.
_MAX_TICK_S = 0.1
_MIN_TICK_S = 0.001
# It also runs with the motion, so a fast camera's frames are fused as closely as any.
_M_PER_S, _DEG_PER_S = 1.0, 120.0


class Clock:
    """Follows the frames' stamps, whatever they do. The cameras of a rig share one."""

    def __init__(self) -> None:
        self.now_s = self._before_s = 0.0
        self.waited_s = 0.0  # between this camera's last two frames, with no upper limit
        self._newest_s: float | None = None  # of the stamps
        self._camera_name = ""
        self._last: dict[str, tuple[float, float]] = {}  # each camera's stamp, and the clock then

    def tick(self, time_s: float, camera_name: str = "") -> float:
        """Go on to a frame. Gives the time since that camera's last, by their stamps."""
        if (latest := self._last.get(self._camera_name)) is not None:
            self._last[self._camera_name] = latest[0], self.now_s
        last_s, self._before_s = self._last.get(camera_name, (time_s, self.now_s))
        step_s = time_s - last_s
        is_in_order = step_s > 0 or camera_name not in self._last
        if self._newest_s is not None:
            news_s = time_s - self._newest_s if is_in_order else _MAX_TICK_S
            self.now_s += min(max(news_s, _MIN_TICK_S), _MAX_TICK_S)
        # One camera's frame may come just after a newer one of another.
        is_late = is_in_order and 0 < (self._newest_s or time_s) - time_s < 1
        self._newest_s = self._newest_s if is_late else time_s
        self._camera_name, self._last[camera_name] = camera_name, (time_s, self.now_s)
        self.waited_s = max(step_s, self.now_s - self._before_s)
        return step_s

    def allow_for(self, step: Transform) -> None:
        """Lengthen the latest tick, if the camera moved far since its last frame."""
        step_m, step_deg = separation(np.eye(4), step)
        moved_s = min(max(step_m / _M_PER_S, step_deg / _DEG_PER_S), 2 * _MAX_TICK_S)
        self.now_s = max(self.now_s, self._before_s + moved_s)
