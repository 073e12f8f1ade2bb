"""Saved maps.

The first two thirds of a recording are mapped, and a stretch from their middle is localised with no
hint. Its poses are compared with those that it first had, and the frames that pass before the pose
is confirmed count as misses. In fr1/rpy the middle holds a fast turn, where both passes are some
2 cm from the truth. Saving and loading are medians of five, each in turn with a plain write or read
of as many bytes.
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
from elasticfusion_ros.core.geometry.transforms import separation

_STRETCH = 100


def figures() -> Iterator[Row]:
    """Files go to the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("fr1/rpy", "kt2"):
            yield from _localised(name, Path(folder))
        yield from _large_map(Path(folder))


def _localised(name: str, folder: Path) -> Iterator[Row]:
    count = 2 * len(recording(name)) // 3
    first = mapped(recording(name, max_frames=count))
    first.save(folder)
    path = first.trajectory()
    poses = dict(zip(path.stamps, path.poses, strict=True))

    def percent_near(start: int) -> float:
        slam, near = Slam(load=folder, localize=True), 0
        for frame in recording(name, start=start, max_frames=_STRETCH):
            pose = slam.process(frame).pose
            near += pose is not None and separation(pose, poses[frame.stamp])[0] <= 0.03
        return 100 * near / _STRETCH

    what = f"Localising {_STRETCH} frames from the middle of a map of {name}: within 3 cm"
    yield Row(what, f"{percent_near((count - _STRETCH) // 2):.0f}%", "≥ 95%")
    shares = [percent_near(start) for start in range(0, count - _STRETCH, _STRETCH // 4)]
    measured = f"{np.mean(shares):.0f}% ({min(shares):.0f} to {max(shares):.0f})"
    yield Row(f"The same, from {len(shares)} starts all along it", measured)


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
