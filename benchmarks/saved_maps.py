"""Saved maps.

The first two thirds of a recording are mapped, and a stretch from their middle is localised with no
hint. Saving and loading are medians of five, each in turn with a plain write or read of as many
bytes.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, mapped, recording, show, tiled_map
from elasticfusion_ros import Slam
from elasticfusion_ros.geometry.transforms import separation

_STRETCH = 100


def figures() -> Iterator[Row]:
    """Files go to the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("fr1/rpy", "kt2"):
            yield _localised(name, Path(folder))
        yield from _large_map(Path(folder))


def _localised(name: str, folder: Path) -> Row:
    count = 2 * len(recording(name)) // 3
    first = mapped(recording(name, max_frames=count))
    first.save(folder)
    path, slam = first.trajectory(), Slam(load=folder, localize=True)
    poses, near = dict(zip(path.stamps, path.poses, strict=True)), 0
    for frame in recording(name, start=(count - _STRETCH) // 2, max_frames=_STRETCH):
        pose = slam.process(frame).pose
        near += pose is not None and separation(pose, poses[frame.stamp])[0] <= 0.03
    what = f"Localising {_STRETCH} frames from the middle of a map of {name}: within 3 cm"
    return Row(what, f"{near / _STRETCH:.0%}", "≥ 95%")


def _large_map(folder: Path) -> Iterator[Row]:
    slam, file, plain = tiled_map(5_000_000), folder / "large.efmap", folder / "plain"
    slam.save(file)
    content = file.read_bytes()

    def write_plainly() -> None:
        with plain.open("wb") as stream:
            stream.write(content)
            os.fsync(stream.fileno())

    size = f"{slam.surfel_count / 1e6:.1f} M surfels ({len(content) / 1e6:.0f} MB)"
    saving = _against(lambda: slam.save(file), write_plainly)
    yield Row(f"Saving {size}, against a plain write; both synced", saving, "≤ 3x")
    loading = _against(lambda: Slam(load=file), plain.read_bytes)
    yield Row("Loading them, against a plain read; both from the page cache", loading, "≤ 3x")


def _against(ours: Callable[[], object], peer: Callable[[], object]) -> str:
    seconds = np.array([[_seconds(ours), _seconds(peer)] for _ in range(5)])
    ours_s, peer_s = map(statistics.median, seconds.T)
    return f"{ours_s / peer_s:.1f}x ({ours_s:.2f} s)"


def _seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


if __name__ == "__main__":
    show(figures)
