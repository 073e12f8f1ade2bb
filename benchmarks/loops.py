"""Loops and relocalisation.

Simulations are 640 pixels wide. Runs with and without loops take turns on the same frames. Drift is
the error of the last pose relative to the first. After a second of darkness, a stretch from earlier
is played again, and its poses are compared with those that it first had. A closure's true error is
that of the motion between its two frames, in the final trajectory.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from benchmarks.harness import (
    FRAME_PERIOD_S,
    Row,
    ate_cm,
    frame_ms,
    lounge,
    mapped,
    recording,
    replayed,
    show,
    side_by_side,
    spread,
    surface_error_mm,
    tiled_map,
)
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, from_twist, inverse, separation
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.loop import ClosureKind, Loop, RelativePose
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources.stamps import nearest
from elasticfusion_ros.simulation import SCENES, Simulation, simulate

_BOTH = Config(), Config(loops={"enabled": False})


def figures() -> Iterator[Row]:
    """Simulations are 640 pixels wide."""
    yield from _walk()
    ates_cm, ratios, surfaces_cm, drifts_cm, costs = np.transpose(
        [_closed(simulate("corridor", seed=seed)) for seed in range(5)]
    )
    yield Row("Corridor, 5 seeds: drift with no loops", f"{spread(drifts_cm, 0)} cm", "≥ 15 cm")
    yield Row("Its ATE with loops", f"{spread(ates_cm)} cm", "≤ 4 cm")
    yield Row("As a share of that with none", spread(ratios), "≤ 0.33")
    yield Row("Its mean surface error", f"{spread(surfaces_cm)} cm", "≤ 3 cm")
    yield Row("Its frame time, against no loops", f"{spread(costs)}x", "≤ 1.25x")
    tilted = replace(SCENES["corridor"].sensor, depth_bowl_per_m=0, depth_tilt_per_m=0.01)
    for name, simulation in {
        "Corridor, with a depth image that is only tilted": simulate("corridor", sensor=tilted),
        "Figure of eight": simulate("eight"),
        "Room, back and forth": simulate("back-and-forth"),
    }.items():
        ate, ratio, _, _, cost = _closed(simulation)
        yield Row(name, f"ATE {ate:.2f} cm, {ratio:.2f} of that with no loops; time {cost:.2f}x")
    for name in ("fr1/rpy", "kt2"):
        frames = recording(name)
        slams = side_by_side(frames, *_BOTH)
        closed, adrift = (ate_cm(slam, frames.ground_truth) for slam in slams)
        measured = f"{closed / adrift:.2f}x; {frame_ms(slams[0]) / frame_ms(slams[1]):.2f}x"
        yield Row(f"{name}: ATE; frame time, against no loops", measured, "≤ 1.05x; ≤ 1.25x")

    yield _found_again("fr1/rpy", list(recording("fr1/rpy", max_frames=400)))
    yield _found_again("simulated room", list(islice(simulate("room"), 270)))
    twins, cabinet = simulate("twins"), recording("fr3/cabinet")
    yield _true_errors("Look-alike rooms", mapped(twins), twins.ground_truth)
    yield _true_errors("fr3/cabinet", mapped(cabinet), cabinet.ground_truth)
    eager = Config(mapping={"active_window_s": 1}, loops={"interval_s": 0})
    name = "fr3/cabinet, searching every frame with an active window of 1 s"
    yield _true_errors(name, mapped(cabinet, eager), cabinet.ground_truth)
    yield _large_closure()


def _closed(simulation: Simulation) -> list[float]:
    closed, adrift = side_by_side(simulation, *_BOTH)
    truth, path = simulation.ground_truth, adrift.trajectory()
    found = evaluate(closed.trajectory(), truth)
    return [
        100 * found.ate_rmse_m,
        100 * found.ate_rmse_m / ate_cm(adrift, truth),
        surface_error_mm(closed.cloud().positions, simulation.scene, found.world_from_map) / 10,
        _step_error_cm(path, truth, path.stamps[0], path.stamps[-1]),
        frame_ms(closed) / frame_ms(adrift),
    ]


def _step_error_cm(ours: Trajectory, truth: Trajectory, then: float, now: float) -> float:
    def step(path: Trajectory) -> Transform:
        first, second = path.poses[nearest(path.stamps, np.array([then, now]))]
        return np.asarray(inverse(first) @ second)

    return 100 * separation(step(ours), step(truth))[0]


def _true_errors(name: str, slam: Slam, truth: Trajectory | None) -> Row:
    assert truth is not None
    report, path = slam.report(), slam.trajectory()
    accepted = [
        f"{each['kind']} {_step_error_cm(path, truth, each['partner_stamp'], each['stamp']):.1f} cm"
        for each in report["closures"]
    ]
    attempts = sum(counts["attempts"] for counts in report["loops"].values())
    measured = f"{', '.join(accepted) or 'none accepted'}, of {attempts} attempts"
    return Row(f"{name}: each closure's true error", measured, "none false")


def _found_again(name: str, frames: list[Frame]) -> Row:
    """After a second of darkness, a stretch from earlier is played again; five times over."""
    slam, stamp, waits, errors_cm = mapped(frames), frames[-1].stamp, [], []
    dark = replace(frames[0], depth=0 * frames[0].depth, colour=None)
    for start in (len(frames) * np.array([0.5, 0.1, 0.7, 0.3, 0.85])).astype(int):
        poses = []
        for frame in [dark] * 30 + frames[start : start + 20]:
            stamp += FRAME_PERIOD_S
            poses.append(slam.process(replayed(frame, stamp)).pose)
        first = slam.trajectory().poses[start:]
        found = [(new, old) for new, old in zip(poses[30:], first, strict=False) if new is not None]
        waits.append(21 - len(found))
        errors_cm += [100 * separation(new, old)[0] for new, old in found]
    measured = f"found at frames {', '.join(map(str, waits))}; to {max(errors_cm):.1f} cm"
    return Row(f"Lens covered for 1 s, 5 times, {name}", measured, "≤ 15 frames; ≤ 5 cm")


def _walk() -> Iterator[Row]:
    (frames, truth), slam = lounge(), Slam()
    steps_m, largest_m = np.zeros((0, 3)), 0.0
    for frame in frames:
        slam.process(frame)
        poses = slam.trajectory().poses
        earlier_m, steps_m = steps_m, (np.linalg.inv(poses[:-1]) @ poses[1:])[:, :3, 3]
        changes_m = np.linalg.norm(steps_m[: len(earlier_m)] - earlier_m, axis=1)
        largest_m = max(largest_m, changes_m.max(initial=0))
    report = slam.report()
    measured = (
        f"{report['tracked']} of {len(frames)} frames in one map; ATE {ate_cm(slam, truth):.1f} cm"
    )
    yield Row("HoloLens lounge, a real 30 m walk", measured, "≥ 95%; ≤ 6 cm")
    what = f"The most that its {len(report['closures'])} closures change a step between two frames"
    yield Row(what, f"{100 * largest_m:.1f} cm", "≤ 1 cm")


def _large_closure() -> Row:
    backend = tiled_map(1_000_000).backend
    assert backend.last_frame is not None
    own = backend.atlas.relative(pose := backend.last_frame.pose)
    assert own is not None
    poses, drift = backend.atlas.graph.poses, from_twist(np.array([0.1, 0.1, 0.1, 0, 0, 0]))
    old = RelativePose(0, inverse(poses[0]) @ drift @ own.in_map(poses))
    loop = Loop(pose, old, own, information_of(spherical(0.01, 0.005)), ClosureKind.GLOBAL)
    start = time.perf_counter()
    is_accepted = backend.add([loop]) is not None
    periods = (time.perf_counter() - start) / FRAME_PERIOD_S
    assert is_accepted
    what = f"Optimising and correcting, {len(backend.model) / 1e6:.1f} M surfels"
    return Row(what, f"{periods:.1f} frame periods", "≤ 5")


if __name__ == "__main__":
    show(figures)
