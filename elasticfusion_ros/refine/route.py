"""The frames of all sessions, as the run placed them."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import Array, adjoint, inverse
from elasticfusion_ros.core.photo import Circumstances
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.io.saved_maps.sessions import Session, with_rows

_LONGEST_STEP_S = 0.25  # over a longer one, the mean velocity says little of an instant's


class Route:
    """Each array has a row for each frame, but for `rows`: that of each keyframe, or -1."""

    def __init__(self, atlas: Atlas, sessions: list[Session]) -> None:
        frames = atlas.path.frames()
        placed = atlas.path.placed(atlas.graph.poses, earlier_sessions=True)
        self.stamps, self.keyframes = placed.stamps, placed.keyframes
        self.clocks_s = frames["clock_s"]
        self._velocities = _velocities(frames["odom_from_camera"], self.clocks_s, frames["segment"])
        at = {clock_s: row for row, clock_s in enumerate(self.clocks_s.tolist())}
        self.rows = np.array([at.get(keyframe.clock_s, -1) for keyframe in atlas.keyframes], int)
        self.sessions = with_rows(sessions, len(frames))

    def velocity(self, row: int, camera: Circumstances) -> Array:
        """That of one of the rig's cameras, as a twist per second."""
        if (lead_from_camera := camera.lead_from_camera) is None:
            return np.asarray(self._velocities[row])
        return np.asarray(adjoint(inverse(lead_from_camera)) @ self._velocities[row])

    def made_in(self, rows: range) -> list[int]:
        """The keyframes of these rows."""
        return list(np.flatnonzero((self.rows >= rows.start) & (self.rows < rows.stop)).tolist())


def _velocities(poses: Array, clocks_s: Array, segments: NDArray[np.float64]) -> Array:
    """Twists per second, by central differences: the tracker could only look back."""
    rows, steps_s = np.arange(len(poses)), np.diff(clocks_s)
    is_joined = (np.diff(segments) == 0) & (steps_s > 0) & (steps_s < _LONGEST_STEP_S)
    if not is_joined.any():
        return np.zeros((len(poses), 6))
    before, after = rows - np.append(False, is_joined), rows + np.append(is_joined, False)
    shifts_m = np.einsum("nji,nj->ni", poses[:, :3, :3], (poses[after] - poses[before])[:, :3, 3])
    turns = Rotation.from_matrix(poses[before, :3, :3].swapaxes(1, 2) @ poses[after, :3, :3])
    spans_s = np.maximum(clocks_s[after] - clocks_s[before], 1e-3)
    return np.asarray(np.hstack([shifts_m, turns.as_rotvec()]) / spans_s[:, None])
