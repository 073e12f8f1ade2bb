"""Time per frame beside Open3D's dense SLAM, which takes turns with ours on the same frames."""

from collections.abc import Iterator

from benchmarks.harness import Row, ate_cm, frame_ms, in_turns, recording, show
from benchmarks.open3d_peer import run_open3d
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.config import PRESETS
from elasticfusion_ros.results.evaluation import evaluate

_OURS = {
    "default": (Config(), "≥ 6x, at a lower ATE"),
    "default on one thread": (Config(compute={"threads": 1}), ""),
    "`fine`": (Config(**PRESETS["fine"]), ""),
}


def figures() -> Iterator[Row]:
    """Loops are on."""
    for name in ("fr1/rpy", "kt2"):
        frames, slams = recording(name), [Slam(config) for config, _ in _OURS.values()]
        truth = frames.ground_truth
        assert truth is not None
        trajectory, peer_ms = run_open3d(in_turns(frames, slams))
        peer_cm = 100 * evaluate(trajectory, truth).ate_rmse_m
        yield Row(f"{name}, Open3D at 640x480", f"{peer_ms:.0f} ms; ATE {peer_cm:.2f} cm")
        for (label, (_, target)), slam in zip(_OURS.items(), slams, strict=True):
            width, height = slam.report()["working_size"]
            mean_ms, median_ms, p99_ms = (frame_ms(slam, key) for key in ("mean", "median", "p99"))
            measured = (
                f"**{peer_ms / mean_ms:.1f}x**: {mean_ms:.1f} ms (median {median_ms:.1f}, "
                f"p99 {p99_ms:.0f}); ATE {ate_cm(slam, truth):.2f} cm"
            )
            yield Row(f"{name}, {label} at {width}x{height}", measured, target)


if __name__ == "__main__":
    show(figures)
