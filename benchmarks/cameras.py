"""Real cameras and people.

The thinned rows of fr1/rpy give the frames that ended in one map. A slip is the largest error of
the turn between two successive frames. Ghosts are the surfels more than 10 cm from anything that
stands still. In `crowd`, people fill half of the view for five seconds, and two thirds at most.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from benchmarks.harness import LOUNGE, TEDDY, Row, ate_cm, mapped, recording, show, spread
from elasticfusion_ros import Slam
from elasticfusion_ros.core.geometry.transforms import inverse, separation, transform_points
from elasticfusion_ros.simulation import Sensor, Simulation, simulate

_SEEDS = range(3)


def figures() -> Iterator[Row]:
    """With default settings."""
    for what, name, every, target in (
        ("fr3/teddy, the first 200 frames", TEDDY, 1, "≤ 0.9 cm"),
        ("HoloLens lounge", LOUNGE, 1, "≤ 4 cm"),
        ("fr3/cabinet, keyframes", "fr3/cabinet", 1, "≤ 3 cm"),
        ("fr1/rpy", "fr1/rpy", 1, "≤ 1.7 cm"),
        ("fr1/rpy, every 6th frame", "fr1/rpy", 6, "≤ 2.5 cm, ≥ 95%"),
        ("fr1/rpy, every 10th frame", "fr1/rpy", 10, "≤ 4 cm, ≥ 95%"),
    ):
        frames = recording(name, every=every)
        slam = mapped(frames)
        tracked = f"{len(slam.trajectory())} of {len(frames)} frames"
        yield Row(what, f"ATE {ate_cm(slam, frames.ground_truth):.2f} cm, {tracked}", target)
    yield _whirl()
    for name, sensor in (("Kinect", Sensor()), ("D435", Sensor.stereo())):
        yield _crowd(name, sensor)
    twirl = simulate("twirl", width=320)
    positions = mapped(twirl).trajectory().poses[:, :3, 3]
    wander_cm = 100 * np.linalg.norm(positions - positions[0], axis=1).max()
    yield Row("`twirl`: a fixed camera before someone who turns", f"wanders {wander_cm:.1f} cm")


def _whirl() -> Row:
    errors_cm, slips_deg, lost = [], [], 0
    for seed in _SEEDS:
        whirl = simulate("whirl", seed=seed, width=320)
        slam, truth = mapped(whirl), whirl.ground_truth
        found = slam.trajectory()
        poses = found.poses, truth.poses[np.searchsorted(truth.stamps, found.stamps)]
        steps = ([inverse(a) @ b for a, b in pairwise(each)] for each in poses)
        slips_deg += [separation(*pair)[1] for pair in zip(*steps, strict=True)]
        errors_cm.append(ate_cm(slam, truth))
        lost += len(whirl) - len(found)
    measured = f"ATE {spread(errors_cm, 1)} cm; slip {max(slips_deg):.1f}°; {lost} frames lost"
    return Row("`whirl`: a D435 at 200°/s with blur and 40% holes, 3 seeds", measured, "≤ 3 cm; 5°")


def _crowd(name: str, sensor: Sensor) -> Row:
    with_cm, without_cm, ghosts = [], [], []
    for seed in _SEEDS:
        crowd = simulate("crowd", seed=seed, width=320, sensor=sensor)
        room, truth = replace(crowd.scene, movers=()), crowd.ground_truth
        empty = Simulation(room, truth.poses, seed=seed, width=320, sensor=sensor)
        slam = mapped(crowd)
        with_cm.append(ate_cm(slam, truth))
        without_cm.append(ate_cm(mapped(empty), truth))
        ghosts.append(100 * _ghost_share(slam, crowd))
    ratio = np.mean(with_cm) / np.mean(without_cm)
    measured = f"ATE {spread(with_cm)} cm, {ratio:.1f}x that of the empty room"
    return Row(f"`crowd`, {name}, 3 seeds", f"{measured}; ghosts {spread(ghosts)}%", "≤ 1.5x; 0.5%")


def _ghost_share(slam: Slam, simulation: Simulation) -> float:
    world_from_map = simulation.ground_truth.poses[0] @ inverse(slam.trajectory().poses[0])
    points = transform_points(world_from_map, slam.cloud().positions.astype(np.float64))
    return float(np.mean(simulation.scene.distance(points) > 0.1))


if __name__ == "__main__":
    show(figures)
