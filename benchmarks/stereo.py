"""Stereo pairs.

A [stereo head](../docs/stereo.md), 9 cm wide and with images of 640x480, drives the office's 100 m,
with no other sensor. The first two seeds also served to choose the constants. A frame's time
is one thread's, with matching, beside that of the RGB-D camera on the same first 50 s, in turns.
The motorcycle is a real pair with measured truth, from Scharstein et al., *High-Resolution Stereo
Datasets with Subpixel-Accurate Ground Truth*, as scikit-image ships it at 741x500.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from skimage.data import stereo_motorcycle

from benchmarks.building import false_loops
from benchmarks.harness import Row, show, spread, surface_error_mm
from elasticfusion_ros import Camera, Config, Frame, Slam, StereoPair
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import simulate

_SEEDS = range(3)
_TIMED_FRAMES, _TURN = 1500, 30
_ONE_THREAD = Config(compute={"threads": 1})
# As scikit-image states them. The right image's centre lies farther right by the offset.
_MOTORCYCLE = Camera(width=741, height=500, fx=994.978, fy=994.978, cx=311.193, cy=254.877)
_BASELINE_M, _OFFSET_PX = 0.193001, 31.086


def figures() -> Iterator[Row]:
    """The real pair, and then the drives."""
    yield Row("The motorcycle's depth", _motorcycle())
    runs = [drive(seed, is_timed=seed == _SEEDS[0]) for seed in _SEEDS]
    found = {name: [each[name] for each in runs] for name in runs[-1]}
    measured = f"{spread(found['share'], 1)}% in one map; ATE {spread(found['ate_cm'], 1)} cm; "
    measured += (
        f"surface {spread(found['surface_cm'], 1)} cm; {sum(found['false']):.0f} false loops"
    )
    yield Row(f"100 m, {len(runs)} seeds", measured, "≥ 95%; ≤ 15 cm")
    yield Row("A frame's time", f"{runs[0]['time']:.2f}x that of RGB-D", "≤ 2.5x")


def _motorcycle() -> str:
    left, right, true_px = stereo_motorcycle()
    pair = StereoPair(stamp=0, camera=_MOTORCYCLE, baseline_m=_BASELINE_M, left=left, right=right)
    depth_m, is_known = pair.matched().depth, np.isfinite(true_px)
    both = is_known & (depth_m > 0)
    found_px = _MOTORCYCLE.fx * _BASELINE_M / depth_m[both]
    errors = np.abs((true_px[both] + _OFFSET_PX) / (found_px + _OFFSET_PX) - 1)
    return (
        f"{both.sum() / is_known.sum():.0%} of the pixels; median error {np.median(errors):.2%}; "
        f"{np.mean(errors > 0.05):.1%} are off by over 5%"
    )


def drive(seed: int, is_timed: bool) -> dict[str, float]:
    """Its figures by name."""
    office, stereo, rgbd = simulate("office", seed=seed), Slam(_ONE_THREAD), Slam(_ONE_THREAD)
    times_s = []
    for start in range(0, len(office), _TURN):
        indices = range(start, min(start + _TURN, len(office)))
        own_s = _feed(stereo, [office.pair(index) for index in indices], StereoPair.matched)
        if is_timed and start < _TIMED_FRAMES:
            frames = [office.frame(index) for index in indices]
            times_s.append((own_s, _feed(rgbd, frames, lambda frame: frame)))
    found = evaluate(path := stereo.trajectory(), office.ground_truth)
    surface_mm = surface_error_mm(stereo.cloud().positions, office.scene, found.world_from_map)
    result = {
        "share": 100 * len(path) / len(office),
        "ate_cm": 100 * found.ate_rmse_m,
        "surface_cm": surface_mm / 10,
        "false": false_loops(stereo, office),
    }
    if is_timed:  # the first turn loads the kernels
        result["time"] = float(np.divide(*np.sum(times_s[1:], axis=0)))
    return result


def _feed(slam: Slam, inputs: Sequence[Any], to_frame: Callable[[Any], Frame]) -> float:
    """The processor's seconds."""
    start_s = time.process_time()
    for each in inputs:
        slam.process(to_frame(each))
    return time.process_time() - start_s


if __name__ == "__main__":
    show(figures)
