"""Growth of the map.

Maps of four sizes are made by fusing one simulated view all along a wide spiral. In the middle of
each, the first 10 s of fr1/rpy are then tracked and mapped, in turns. The tiles bring no keyframes,
so the search for loops, which runs on one frame in ten, does not grow here as it would in a
building. Memory is what the process gained while it made the map.

![Frame time and memory against the size of the map](../docs/images/growth.png)
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.harness import Row, mapped, recording, show, tiled_map
from benchmarks.plots import panels

_SURFELS = 500_000, 1_000_000, 2_500_000, 5_000_000
_FRAMES, _TURN = 300, 30


def figures() -> Iterator[Row]:
    """Ratios are to the smallest map."""
    first, *frames = (
        replace(frame, colour_stamp=None) for frame in recording("fr1/rpy", max_frames=_FRAMES + 1)
    )
    start = mapped([first]).trajectory().poses[0]
    slams, memory_mb = [tiled_map(1)], []  # the first one loads what all share
    for surfels in _SURFELS:
        before = psutil.Process().memory_info().rss
        slams.append(tiled_map(surfels))
        memory_mb.append((psutil.Process().memory_info().rss - before) / 1e6)
    del slams[0]
    millions = [slam.surfel_count / 1e6 for slam in slams]

    times_ms = np.zeros((len(slams), _FRAMES))
    for slam in slams:
        slam.process(first, pose=start)
    for turn in range(0, _FRAMES, _TURN):
        for slam, row in zip(slams, times_ms, strict=True):
            for index in range(turn, turn + _TURN):
                started_s = time.perf_counter()
                slam.process(frames[index])
                row[index] = 1e3 * (time.perf_counter() - started_s)
    medians_ms, means_ms = np.median(times_ms, axis=1), times_ms.mean(axis=1)

    for size, median_ms, size_mb in zip(millions, medians_ms, memory_mb, strict=True):
        measured = f"{median_ms / medians_ms[0]:.2f}x ({median_ms:.1f} ms); {size_mb:.0f} MB"
        yield Row(f"{size:.1f} M surfels: median frame time; memory", measured, "≤ 1.2x; linear")
    with panels("growth", "Time per frame, ms", "Memory, MB") as (timing, memory):
        timing.plot(millions, medians_ms, "o-", label="median")
        timing.plot(millions, means_ms, "s--", label="mean")
        timing.set_ylim(0, 1.5 * means_ms.max())
        timing.legend(frameon=False, loc="lower right")
        memory.plot(millions, memory_mb, "o-")
        memory.set_ylim(0)
        for axes in (timing, memory):
            axes.set(xlabel="Million surfels", xlim=0)


if __name__ == "__main__":
    show(figures)
