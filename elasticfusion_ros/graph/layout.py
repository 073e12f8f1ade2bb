"""Where the dense map and the layers stand.

They hold all maps in one space, the store: the home map at its origin, and each other map so far
away that no view reaches it. A merge is then a correction like any other.
"""

import itertools
import operator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.core.geometry.correction import Correction, Ownership
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.loop import ClosureKind, Loop, ProvenLoop, RelativePose

_SPACING_M = 512.0
# Nearest first, since float32 has steps of 0.1 mm at 1 km.
_SLOTS = np.array(sorted(itertools.product(range(-8, 9), repeat=3), key=np.linalg.norm))
_NEGLIGIBLE_M = 5e-4
_REACH = np.array([[0, 0, 0, 1], [3, 0, 4, 1], [0, 3, 4, 1]]).T  # a view's corners


@dataclass(frozen=True, eq=False)
class MapPart:
    """One map's share of the store."""

    ownership: Ownership
    keyframes: NDArray[np.bool_]
    origin: Array  # of the map's frame

    def holds(self, born_s: ArrayLike) -> NDArray[np.bool_]:
        """Whether what was born at each time is of this map."""
        if self.keyframes.all():
            return np.ones(np.shape(born_s), bool)
        return np.asarray(self.keyframes[self.ownership.at(born_s)])

    def in_map(self, store_from_camera: Transform) -> Transform:
        """`map_from_camera`."""
        pose = store_from_camera.copy()
        pose[:3, 3] -= self.origin
        return pose

    def own(self, points: TimedPoints) -> TimedPoints:
        """Those that are of this map, in its frame."""
        points = points[self.holds(points.times_s)]
        return TimedPoints(points.positions - self.origin, points.times_s)


class Layout:
    """Remembers the pose at which each keyframe's surfaces stand, so that moves do not add up."""

    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self.standing: Array = np.zeros((0, 4, 4))  # `store_from_camera` of each keyframe
        self._compared: tuple[object, ...] = (None,)  # arrays that are replaced when they change

    def part(self, chosen: int) -> MapPart:
        """The share of a map."""
        atlas = self._atlas
        origin = self._origins()[chosen] if atlas.keyframes else np.zeros(3)
        return MapPart(atlas.path.ownership, atlas.graph.maps == chosen, origin)

    def in_store(self, where: RelativePose) -> Transform:
        """`store_from_camera`."""
        return where.in_map(self.standing)

    def relative(self, keyframe: int, store_from_camera: Transform) -> RelativePose:
        """The inverse of `in_store`."""
        return RelativePose(keyframe, inverse(self.standing[keyframe]) @ store_from_camera)

    def main_owner(self, surface: TimedPoints) -> int:
        """The keyframe that owns the median point, in the order of the keyframes."""
        owners = np.sort(self._atlas.path.ownership.at(surface.times_s))
        return int(owners[len(owners) // 2]) if len(owners) else len(self.standing) - 1

    def as_loop(self, pose: OdometryPose, proven: ProvenLoop) -> Loop:
        """A loop between two submaps, as one between the keyframes that own them."""
        owners = self._atlas.path.ownership.at(proven.born_s).tolist()
        own, old = map(self.relative, owners, proven.poses)
        return Loop(pose, old, own, proven.information, ClosureKind.LOCAL)

    def add_keyframe(self) -> None:
        """The atlas has made a keyframe."""
        newest = self._atlas.graph.poses[-1].copy()
        newest[:3, 3] += self._origins()[-1]
        self.standing = np.concatenate([self.standing, [newest]])

    def catch_up(self) -> Correction | None:
        """What brings the store to the graph's poses. Small moves wait until they have grown."""
        graph = self._atlas.graph
        if all(map(operator.is_, self._compared, (graph.poses, graph.maps, self.standing))):
            return None
        wanted, correction = graph.poses.copy(), None
        wanted[:, :3, 3] += self._origins()
        gaps_m = np.abs((wanted - self.standing).reshape(-1, 4) @ _REACH).reshape(-1, 12)
        if (moving := gaps_m.max(axis=1) > _NEGLIGIBLE_M).any():
            moves = np.tile(np.eye(4), (len(wanted), 1, 1))
            moves[moving] = wanted[moving] @ np.linalg.inv(self.standing[moving])
            self.standing = np.where(moving[:, None, None], wanted, self.standing)
            correction = Correction(self._atlas.path.ownership, moves)
        self._compared = graph.poses, graph.maps, self.standing
        return correction

    def _origins(self) -> Array:
        """For each keyframe, where its map's frame lies."""
        maps = self._atlas.graph.maps
        ranks = np.unique(np.where(maps == self._atlas.home, -1, maps), return_inverse=True)[1]
        return np.asarray(_SPACING_M * _SLOTS[ranks % len(_SLOTS)])
