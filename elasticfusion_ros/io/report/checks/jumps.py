"""Steps between two frames that no hand or robot makes."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.pairs import Pairs
from elasticfusion_ros.io.report.checks.thumbnails import Indices

# Metres, then degrees.
_MIN_STEP = np.array([0.25, 15.0])
_BRISK_PER_S = np.array([2.0, 100.0])
_SUDDEN = 4.0  # times the speed in the frames around: a recording's own rate may be unknown
_AROUND = 31
_FRAMES_TO_A_KEYFRAME = 4  # not every frame is fused


def find_jumps(evidence: Evidence, pairs: Pairs) -> list[float]:
    """The stamps after long and sudden steps, unless the keyframes on both sides bear them out.

    They do where frames are missing from a recording that has no stamps.
    """
    stamps = np.array([each.stamp for each in evidence.keyframes])
    before, after = stamps[pairs.keyframes[pairs.is_step & pairs.is_borne_out]].T
    frames = evidence.odometry.stamps
    return [
        float(frames[row])
        for row in _sudden(evidence)
        if not (
            before[np.isin(after, frames[row : row + _FRAMES_TO_A_KEYFRAME])] < frames[row]
        ).any()
    ]


def _sudden(evidence: Evidence) -> Indices:
    poses, elapsed_s = evidence.odometry.poses, np.diff(evidence.times_s)
    rows = np.flatnonzero((np.diff(evidence.segments) == 0) & (elapsed_s > 0))
    if not len(rows):
        return rows
    before, after = poses[rows], poses[rows + 1]
    turns = Rotation.from_matrix(before[:, :3, :3].swapaxes(1, 2) @ after[:, :3, :3])
    shifts_m = np.linalg.norm((after - before)[:, :3, 3], axis=1)
    steps = np.column_stack([shifts_m, np.degrees(turns.magnitude())])
    # Stamps that come in bursts must not make a usual step look fast.
    speeds = steps / np.maximum(elapsed_s[rows], np.median(elapsed_s[rows]))[:, None]
    usual = median_filter(speeds, (min(_AROUND, len(rows)), 1), mode="reflect")
    is_jump = (steps > _MIN_STEP) & (speeds > np.maximum(_BRISK_PER_S, _SUDDEN * usual))
    return np.asarray(rows[is_jump.any(axis=1)] + 1)
