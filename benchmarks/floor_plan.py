"""A floor plan against the simulated building's own walls."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Row
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.io.floor_plan import plan_of
from elasticfusion_ros.io.floor_plan.section import flat
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Scene, Simulation
from elasticfusion_ros.simulation.building import HEIGHT_M

_WITHIN_M, _WITHIN_SHARE = 0.03, 0.005
_SAME_M = 0.2  # a corner or a wall that is farther from every true one is false
_SIGNS = np.array([(x, y, 0) for x in (-1, 1) for y in (-1, 1)])


def plan_rows(
    cloud: Cloud, trajectory: Trajectory, simulation: Simulation, name: str = "The plan"
) -> Iterator[Row]:
    """The lengths that it states from corner to corner, and how much of it is true wall."""
    plan = plan_of(cloud, trajectory.poses[:, :3, 3])
    masonry = [each for each in simulation.scene.shapes if 2 * each.half_size_m[2] == HEIGHT_M]
    corners = np.concatenate(
        [flat(transform_points(s.world_from_shape, _SIGNS * s.half_size_m)) for s in masonry]
    )
    ends = np.array([(wall.start, wall.middle, wall.end) for wall in plan.walls])
    ends = ends.ravel() * plan.map_from_plan
    in_world = transform_points(
        evaluate(trajectory, simulation.ground_truth).world_from_map,
        np.column_stack([ends.real, ends.imag, np.full(len(ends), HEIGHT_M / 2)]),
    )
    lengths_m = np.array([wall.length_m for wall in plan.walls])
    is_whole = np.array([wall.is_whole for wall in plan.walls])

    found = flat(in_world).reshape(-1, 3)[is_whole, ::2]
    true = corners[np.abs(found[..., None] - corners).argmin(axis=-1)]
    true_m = np.abs(true[:, 1] - true[:, 0])
    is_real = np.abs(found - true).max(axis=1) < _SAME_M
    true_m, errors_m = true_m[is_real], np.abs(lengths_m[is_whole] - true_m)[is_real]
    is_right = errors_m <= np.maximum(_WITHIN_M, _WITHIN_SHARE * true_m)
    measured = f"{is_right.sum()} of {is_whole.sum()} within the target"
    measured += f"; {(~is_real).sum()} with a false corner"
    if is_real.any():
        worst = errors_m.argmax()
        measured += f"; median error {100 * np.median(errors_m):.1f} cm"
        measured += f", largest {100 * errors_m[worst]:.1f} cm in {true_m[worst]:.1f} m"
    yield Row(f"{name}: wall lengths from corner to corner", measured, "within 3 cm or 0.5%")

    is_wall = Scene(masonry).distance(in_world).reshape(-1, 3).max(axis=1) < _SAME_M
    measured = f"{lengths_m.sum():.0f} m in {len(lengths_m)} walls"
    measured += f"; {lengths_m[~is_wall].sum():.1f} m of it on no true wall"
    yield Row(f"{name}: all that is drawn", measured)
