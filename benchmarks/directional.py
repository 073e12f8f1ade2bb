"""The direction-aware model.

The ablation is that of Straub et al., section 8: surfels are chosen at random and plainly averaged.
Both sides track with the same fixed count, and the seed is the sampler's. In the attic a surfel is
planar if the true surface beside it faces one of the six main directions; the angles include the
run's drift. The wall is bare, 3 m away and seen for 2 s from known poses. Memory is the surfels'.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import (
    Row,
    ate_cm,
    frame_ms,
    in_turns,
    mapped,
    recording,
    show,
    side_by_side,
    spread,
)
from benchmarks.segments import choosing_at_random, judge_segments, roughness_mm, without_sampling
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.simulation import Simulation, camera_pose, simulate
from elasticfusion_ros.simulation.interiors import bare_wall

_SEEDS = range(5)
_ABLATION_SURFELS = 500


def _config(**settings: Any) -> Config:
    return Config(mapping={"model": "directional"}, directional=settings)


def figures() -> Iterator[Row]:
    """With default settings, but for the ablation."""
    for name in ("fr1/rpy", "kt2"):
        yield from _beside_surfels(name)
    yield _seeds()
    yield _ablation()
    yield from _attic()
    yield _wall()


def _beside_surfels(name: str) -> Iterator[Row]:
    ours, dense = side_by_side(recording(name), _config(), Config())
    count = ours.report()["directional"]["median_tracked_surfels"]
    yield Row(f"{name}: surfels used for tracking, median", str(count), "≤ 1000")
    models: list[Any] = [ours.backend.model, dense.backend.model]
    time, memory = frame_ms(ours) / frame_ms(dense), models[0].store.nbytes / models[1].store.nbytes
    yield Row("Frame time; memory, against `surfels`", f"{time:.2f}x; {memory:.2f}x", "≤ 1; ≤ 0.25")


def _seeds() -> Row:
    frames, slams = recording("fr1/rpy"), [Slam(_config(seed=seed)) for seed in _SEEDS]
    for _ in in_turns(frames, slams):
        pass
    errors_cm = spread(ate_cm(slam, frames.ground_truth) for slam in slams)
    return Row("ATE on fr1/rpy, 5 seeds", f"{errors_cm} cm", "≤ 3 cm")


def _ablation() -> Row:
    frames = recording("fr1/rpy")
    configs = [
        _config(seed=seed, max_tracked_surfels=_ABLATION_SURFELS, max_entropy_nats=-1e3)
        for seed in _SEEDS
    ]
    ours = [Slam(config) for config in configs]
    plain = [choosing_at_random(without_sampling(Slam(config))) for config in configs]
    for _ in in_turns(frames, ours + plain):
        pass
    ours_cm, plain_cm = (
        spread(ate_cm(slam, frames.ground_truth) for slam in slams) for slams in (ours, plain)
    )
    what = f"ATE on fr1/rpy with {_ABLATION_SURFELS} surfels, 5 seeds"
    return Row(what, f"{ours_cm} cm; the ablation {plain_cm} cm", "ours wins")


def _attic() -> Iterator[Row]:
    found, counts = [], []
    for seed in _SEEDS:
        attic = simulate("attic", seed=seed, width=320)
        slam = mapped(attic, _config(seed=seed))
        found.append(judge_segments(slam, attic))
        counts.append(len(slam.directions()))
    worst = spread(each.worst_deg for each in found)
    yield Row("Attic, 5 seeds: the worst of six main directions", f"{worst}°", "≤ 1°")
    right = spread((100 * each.rightly_labelled for each in found), 1)
    yield Row("Planar surfels that are rightly labelled", f"{right} %", "≥ 90%")
    yield Row("Directions inferred, small ones included", spread(counts, 0))


def _wall() -> Row:
    poses = np.array([camera_pose(-1.5, 0.005 * index, 1.4) for index in range(60)])
    ours, plain = Slam(_config()), without_sampling(Slam(_config()))
    for frame, pose in zip(Simulation(bare_wall(), poses), poses, strict=True):
        ours.process(frame, pose)
        plain.process(frame, pose)
    ours_mm, plain_mm = roughness_mm(ours), roughness_mm(plain)
    measured = f"{ours_mm / plain_mm:.2f}x: {ours_mm:.2f} mm against {plain_mm:.2f} mm"
    return Row("Roughness of a noisy wall, against plain averaging", measured, "≤ 0.6x")


if __name__ == "__main__":
    show(figures)
