"""The obstacles in a camera's latest view, and how far the way is clear."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import GridConfig
from elasticfusion_ros.core.compute.arrays import Floats2, Floats3
from elasticfusion_ros.core.tracking import Sight
from elasticfusion_ros.layers.obstacles.footing import Footing
from elasticfusion_ros.layers.obstacles.ground import (
    ABOVE,
    DROP,
    Ground,
    find_ground,
    level_from,
    rays_of,
)

_PIXELS = 160 * 120
_DROP_ABOVE_M = 0.1  # the lowest obstacle, so that no filter by height takes a drop for the floor
_BEARINGS = 720  # at 3.5 m they are 3 cm apart, and so cross every cell of a costmap
_BLIND = 0.02  # with a smaller share of readings, the lens may be covered


class Obstacles(NamedTuple):
    """(n, 3) points in the camera's optical frame."""

    points: Floats2
    clear_to: Floats2  # for each bearing in view, the end of the stretch that nothing blocks


class ObstacleFinder:
    """It remembers where each camera's floor is, and no obstacle."""

    def __init__(self) -> None:
        self._footings: dict[str, Footing] = defaultdict(Footing)

    def find(self, sight: Sight, config: GridConfig) -> Obstacles:
        """While no floor is known, all that is in range blocks."""
        view, pose = sight.view, sight.pose
        stride = max(round(math.sqrt(view.depth.size / _PIXELS)), 1)
        some = np.s_[::stride, ::stride]
        shown = ~sight.own_body[some]
        rays, depth_m = rays_of(view.camera)[some], sight.depth_m[some] * shown
        near = (depth_m > 0) & (depth_m <= config.range_m)
        if (plane := self._footings[pose.camera_name].plane(view, pose)) is None:
            points = _thinned(rays[near] * depth_m[near, None], config.resolution_m)
            return Obstacles(points, points[:0])

        turn = level_from(plane.up).astype(np.float32)
        rays, camera = rays @ turn.T, np.array([0, 0, plane.height_m], np.float32)
        step_m = config.min_height_m
        ground = find_ground(rays, depth_m, plane.height_m, step_m, view.noise, plane.is_sure)
        heights_m = ground.points[..., 2] - ground.levels_m
        blocks = near & (ground.kinds == ABOVE)
        blocks &= (heights_m >= config.min_height_m) & (heights_m <= config.max_height_m)
        points = np.vstack([ground.points[blocks], _drops(ground, rays, camera, config)])
        points = _thinned(points, config.resolution_m)
        ends = _clear_to(points, rays[shown & (view.coverage > _BLIND)], plane.height_m, config)
        return Obstacles((points - camera) @ turn, (ends - camera) @ turn)


def _drops(
    ground: Ground, rays: Floats3, camera: NDArray[np.float32], config: GridConfig
) -> Floats2:
    """Over the places where rays went through the level of the ground."""
    falls = ground.kinds == DROP
    depth_m = (ground.levels_m[falls] - camera[2]) / rays[falls, 2]
    points = camera + rays[falls] * depth_m[:, None]
    points[:, 2] += min(config.min_height_m + _DROP_ABOVE_M, config.max_height_m)
    return np.asarray(points[(depth_m > 0) & (depth_m <= config.range_m)])


def _clear_to(points: Floats2, rays: Floats2, height_m: float, config: GridConfig) -> Floats2:
    """A ray with no reading clears too: what gave a reading before would give one still."""
    spreads = np.hypot(rays[:, 0], rays[:, 1])
    reaches_m = spreads * height_m / np.maximum(-rays[:, 2], height_m / config.range_m).clip(1e-6)
    clear_m = np.zeros(_BEARINGS, np.float32)
    np.maximum.at(clear_m, _bearings(rays), reaches_m)
    np.minimum.at(clear_m, _bearings(points), np.hypot(points[:, 0], points[:, 1]))
    (seen,) = np.nonzero(clear_m)
    angles = (seen + 0.5) * (math.tau / _BEARINGS) - math.pi
    ends = clear_m[seen] * np.cos(angles), clear_m[seen] * np.sin(angles)
    return np.column_stack([*ends, np.full(len(seen), config.min_height_m)]).astype(np.float32)


def _bearings(points: Floats2) -> NDArray[np.intp]:
    turns = np.arctan2(points[:, 1], points[:, 0]) / math.tau + 0.5
    return np.asarray((turns * _BEARINGS).astype(np.intp) % _BEARINGS)


def _thinned(points: Floats2, side_m: float) -> Floats2:
    """One of the points in each cube."""
    cubes = np.floor(points / side_m).astype(np.int64) @ (1, 2**20, 2**40)
    return points[np.unique(cubes, return_index=True)[1]]
