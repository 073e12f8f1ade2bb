"""A line in the log for each event that makes `pose` jump, come or go."""

from collections.abc import Iterator

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.graph.closures import Closure
from elasticfusion_ros.graph.loop import ClosureKind


class Announcer:
    """Watches one back end. Local loops are too many and too small to be news."""

    def __init__(self, backend: Backend) -> None:
        self._atlas, self._closures = backend.atlas, backend.closures.lines
        self._known = len(self._closures)
        self._standing: list[Closure] = []  # those that were announced
        self._level, self._poses = self._atlas.level(self._atlas.home), self._atlas.graph.poses

    def news(self) -> Iterator[str]:
        """What has happened since the last call."""
        if self._was_levelled():
            yield "Levelled the map: `pose` and map -> odom move with it."
        new = [each for each in self._closures[self._known :] if each.kind != ClosureKind.LOCAL]
        self._known = len(self._closures)
        for each in new:
            move = f"{each.correction_m:.2f} m and {each.correction_deg:.1f} degrees"
            # Between two maps, which have a frame each, a correction has no meaning.
            effect = f": the pose moves by {move}" if each.kind == ClosureKind.GLOBAL else ""
            named = f" by loop {each.id}" if each.id >= 0 else ""
            yield f"Recognised a place{named} ({each.kind}){effect}."
        self._standing += new
        for each in self._standing:
            if each.retracted:
                yield f"Retracted closure {each.id} ({each.kind}) as false."
        self._standing = [each for each in self._standing if not each.retracted]

    def _was_levelled(self) -> bool:
        """A map that is levelled at its first frame has given no pose that could move."""
        atlas, level, poses = self._atlas, self._level, self._poses
        self._level, self._poses = atlas.level(atlas.home), atlas.graph.poses
        if self._level == level or atlas.home >= len(poses):
            return False
        return not np.array_equal(poses[atlas.home], self._poses[atlas.home])
