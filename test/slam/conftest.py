"""Short, small runs of the whole system, and their comparison with the truth."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam, open_recording
from elasticfusion_ros.core.geometry.transforms import inverse, separation, transform_points
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import SCENES, simulate


@cache
def _recorded(name, every=2, width=160, **flaws):
    simulation = simulate(name, width=width, sensor=replace(SCENES[name].sensor, **flaws))
    frames = [simulation.frame(index) for index in range(0, len(simulation), every)]
    return SimpleNamespace(frames=frames, truth=simulation.ground_truth, scene=simulation.scene)


def _mapped(frames, load=None, localize=False, **groups):
    slam = Slam(Config(**{"compute": {"threads": 1}, **groups}), load=load, localize=localize)
    slam.trackings = [slam.process(frame) for frame in frames]
    return slam


def _pose_at(trajectory, stamp):
    return trajectory.poses[np.abs(trajectory.stamps - stamp).argmin()]


def _closure_errors_m(slam, truth):
    """For each closure, how wrong the two poses that it joined are about one another."""
    ours, errors_m = slam.trajectory(), []
    for closure in slam.report()["closures"]:
        then, now = closure["partner_stamp"], closure["stamp"]
        steps = (inverse(_pose_at(each, then)) @ _pose_at(each, now) for each in (ours, truth))
        errors_m.append(separation(*steps)[0])
    return np.array(errors_m)


def _surface_errors_m(slam, recorded):
    world_from_map = evaluate(slam.trajectory(), recorded.truth).world_from_map
    points = slam.cloud().positions[::20].astype(float)
    return recorded.scene.distance(transform_points(world_from_map, points))


@pytest.fixture(scope="session")
def runs():
    return SimpleNamespace(
        recorded=_recorded,
        mapped=_mapped,
        pose_at=_pose_at,
        ate_m=lambda slam, truth: evaluate(slam.trajectory(), truth).ate_rmse_m,
        closure_errors_m=_closure_errors_m,
        surface_errors_m=_surface_errors_m,
    )


@pytest.fixture(scope="session")
def rpy(data_folder):
    """Opens a stretch of fr1/rpy."""
    return lambda **choice: open_recording(data_folder / "rgbd_dataset_freiburg1_rpy", **choice)
