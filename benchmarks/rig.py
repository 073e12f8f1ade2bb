"""A front and a rear camera.

The 100 m route of "A building", with no wheels, at 15 Hz and 320x240. The rear camera has its own
bias and noise, and is 10 ms out of step. The three runs take turns on one thread. A time is that of
all cameras' frames together. The covered spell is in the middle of the route. Seeds 0 and 1 also
served to choose how a rig's odometry is weighed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness import Row, frame_ms, show
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import WithRear, simulate

_COVERED_S = 70, 80


def figures() -> Iterator[Row]:
    """Each seed has its own route."""
    for seed in range(3):
        rig = WithRear(simulate("office", seed=seed, width=320), lag_s=0.01)
        one, both, covered = (Slam(Config(compute={"threads": 1})) for _ in range(3))
        for index in range(0, len(rig.front), 2):
            front, rear = rig.frames(index)
            blind = front
            if _COVERED_S[0] <= front.stamp < _COVERED_S[1]:
                assert front.colour is not None
                blind = replace(front, depth=0 * front.depth, colour=np.zeros_like(front.colour))
            for slam, frames in ((one, [front]), (both, [front, rear]), (covered, [blind, rear])):
                for frame in frames:
                    slam.process(frame)
        errors_cm = [_ate_cm(each, rig) for each in (one, both, covered)]
        measured = f"ATE {errors_cm[1]:.1f} cm, {errors_cm[1] / errors_cm[0]:.2f}x one camera's; "
        measured += f"time {2 * frame_ms(both) / frame_ms(one):.2f}x; {_verdict(both)}"
        yield Row(f"Both cameras, seed {seed}", measured, "≤ 0.7x; ≤ 1.8x")
        lost = (report := covered.report())["frames"] - report["tracked"]
        measured = f"{lost} frames lost; ATE {errors_cm[2] / errors_cm[1]:.2f}x that"
        yield Row("The front one covered for 10 s", measured, "no loss; ≤ 1.3x")


def _ate_cm(slam: Slam, rig: WithRear) -> float:
    """At the front camera's stamps, for which there is a true pose."""
    path = slam.trajectory()
    own = np.isin(path.stamps, rig.ground_truth.stamps)
    return (
        100 * evaluate(Trajectory(path.stamps[own], path.poses[own]), rig.ground_truth).ate_rmse_m
    )


def _verdict(slam: Slam) -> str:
    verdict = slam.report()["verdict"]
    return ", ".join([verdict["grade"], *(each["cause"] for each in verdict["findings"])])


if __name__ == "__main__":
    show(figures)
