"""How well a `directional` map's segments match a simulated attic, and how flat its walls are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elasticfusion_ros import Slam
from elasticfusion_ros.core.geometry.transforms import Array, inverse, transform_points
from elasticfusion_ros.simulation import Simulation
from elasticfusion_ros.simulation.interiors import ROOF_TILT_DEG

_TILT = np.radians(ROOF_TILT_DEG)
# The floor, four walls and the roof. The camera hardly sees the ceiling.
MAIN_DIRECTIONS = np.array(
    [(0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, -np.cos(_TILT), -np.sin(_TILT))]
)
_STAND_OFF_M, _STEP_M = 0.02, 0.002
_PLANAR_COSINE = np.cos(np.radians(1))


@dataclass(frozen=True)
class Segmentation:
    """The segments, compared with the true planes."""

    worst_deg: float  # between a main direction and the segment that is nearest to it
    rightly_labelled: float  # the share of the surfels on those planes that are in that segment
    planar: float  # the share of all surfels that are on them


def judge_segments(slam: Slam, attic: Simulation) -> Segmentation:
    """Compare with the attic's planes. The session must have begun with its first frame."""
    world_from_map = attic.ground_truth.poses[0] @ inverse(slam.trajectory().poses[0])
    turn, cloud = world_from_map[:3, :3].T, slam.cloud()
    cosines = np.array([each.direction for each in slam.directions()]) @ turn @ MAIN_DIRECTIONS.T
    before = transform_points(world_from_map, cloud.positions + _STAND_OFF_M * cloud.normals)
    facing = _true_normals(attic, before) @ MAIN_DIRECTIONS.T
    planar = facing.max(axis=1) > _PLANAR_COSINE
    right = cloud.segments == cosines.argmax(axis=0)[facing.argmax(axis=1)]
    worst_deg = np.degrees(np.arccos(cosines.max(axis=0).min()))
    return Segmentation(float(worst_deg), float(right[planar].mean()), float(planar.mean()))


def _true_normals(simulation: Simulation, points: Array) -> Array:
    distance = simulation.scene.signed_distance
    slopes = [distance(points + step) - distance(points - step) for step in _STEP_M * np.eye(3)]
    return np.column_stack(slopes) / (2 * _STEP_M)


def roughness_mm(slam: Slam) -> float:
    """The root mean square distance of the map from the plane that fits it best."""
    points = slam.cloud().positions.astype(np.float64)
    return 1e3 * float(np.sqrt(np.linalg.eigvalsh(np.cov(points.T))[0]))


def without_sampling(slam: Slam) -> Slam:
    """Each surfel stays the weighted mean of its own observations."""
    model: Any = slam.backend.model
    model._infer = lambda *_: None
    return slam


def choosing_at_random(slam: Slam) -> Slam:
    """Tracking takes the surfels in view in any order."""
    model: Any = slam.backend.model
    random = np.random.default_rng(slam.config.directional.seed)
    model._order = lambda matches: random.permutation(len(matches))
    return slam
