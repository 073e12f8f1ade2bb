"""Given poses that lie too far from the origin for a map."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.trajectory import FARTHEST_M, Trajectory
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.text import read_table


def without_far_poses(poses: Trajectory, path: Path) -> tuple[Trajectory, list[Finding]]:
    """A few are glitches, and are left out with a finding. Many mean another unit or origin."""
    distances_m = np.abs(poses.poses[:, :3, 3]).max(axis=1)
    if not (is_far := distances_m > FARTHEST_M).any():
        return poses, []
    first = int(is_far.argmax())
    line = _line_with(distances_m[first], path)
    where = f"line {line}" if line else f"stamp {poses.stamps[first]:.3f}"
    cause = (
        f"The pose at {where} of {path} lies {distances_m[first]:.3g} m from the origin, and a "
        f"map reaches {FARTHEST_M:g} m"
    )
    if is_far.mean() > 0.5:
        raise InputError(f"{cause}: give poses in metres, less the position of the first.")
    message = f"{cause}: mend the file. Such poses, {is_far.sum()} in all, are left out."
    finding = Finding(Cause.POSES, message, tuple(poses.stamps[is_far].tolist()))
    return Trajectory(poses.stamps[~is_far], poses.poses[~is_far]), [finding]


def _line_with(magnitude: float, path: Path) -> int | None:
    """Found by the number itself, which serves every format of pose file."""
    with suppress(InputError):
        for row in read_table(path).rows:
            with suppress(InputError):
                if magnitude in map(abs, row.numbers("numbers")[1:]):
                    return row.line
    return None
