"""The models side by side.

Each [model](models.md) has its default settings, and they take turns on the same frames. The size
is that of the saved map, which is close to what the map takes in memory.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, ate_cm, frame_ms, recording, show, side_by_side
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.mapping.models import MODELS

_TARGETS = {("fr1/rpy", "tsdf"): "ATE ≤ 3 cm", ("kt2", "tsdf"): "ATE ≤ 1.5 cm"}


def figures() -> Iterator[Row]:
    """Every model in the registry."""
    for name in ("fr1/rpy", "kt2"):
        frames = recording(name)
        slams = side_by_side(frames, *(Config(mapping={"model": model}) for model in MODELS))
        for model, slam in zip(MODELS, slams, strict=True):
            measured = (
                f"ATE {ate_cm(slam, frames.ground_truth):.2f} cm; {frame_ms(slam):.1f} ms a frame; "
                f"{_saved_mb(slam):.0f} MB; {len(slam.trajectory())} of {len(frames)} frames"
            )
            yield Row(f"{name}, `{model}`", measured, _TARGETS.get((name, model), ""))


def _saved_mb(slam: Slam) -> float:
    with tempfile.TemporaryDirectory() as folder:
        slam.save(file := Path(folder, "map.efmap"))
        return file.stat().st_size / 1e6


if __name__ == "__main__":
    show(figures)
