"""Half an hour in one room.

fr1/rpy is played forwards and backwards, 75 times over, in one process. Laps bring no new sensor
noise, which a live camera would, and they repeat the same bias. Drift is the median gap between the
poses that one image is given in the third lap and in the last. Memory is what the process has
gained since it read the frames; the trajectory is kept whole, so it never quite stops growing.

![Surfels, memory and drift over half an hour](../docs/images/endurance.png)
"""

from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.harness import FRAME_PERIOD_S, Row, recording, replayed, show
from benchmarks.plots import panels
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import Transform, separation

_LAPS, _SETTLED_MINUTES = 75, 4


def figures() -> Iterator[Row]:
    """Each forward lap from the third on gives one sample."""
    frames, process = list(recording("fr1/rpy")), psutil.Process()
    before_bytes, slam = process.memory_info().rss, Slam(Config(compute={"threads": 1}))
    samples, third, lost = [], list[Transform | None](), 0
    for lap in range(_LAPS):
        poses = []
        for index, frame in enumerate(frames[:: -1 if lap % 2 else 1], lap * len(frames)):
            poses.append(slam.process(replayed(frame, index * FRAME_PERIOD_S, lap % 2 == 1)).pose)
        lost += sum(pose is None for pose in poses)
        third = poses if lap == 2 else third
        if lap >= 2 and lap % 2 == 0:
            pairs = zip(third, poses, strict=True)
            gaps = [separation(a, b) for a, b in pairs if a is not None and b is not None]
            drift_m, drift_deg = np.median(gaps, axis=0)
            minutes, gained = index * FRAME_PERIOD_S / 60, process.memory_info().rss - before_bytes
            samples.append((minutes, slam.surfel_count / 1e3, gained / 1e6, 100 * drift_m))
    times, *curves = np.transpose(samples)
    yield Row("Frames with no pose", f"{lost} of {_LAPS * len(frames)}")
    yield Row("Drift", f"{100 * drift_m:.1f} cm, {drift_deg:.2f}°", "≤ 1 cm, 0.3°")
    titles = "Surfels, thousands", "Memory, MB", "Drift, cm"
    for title, values in zip(titles[:2], curves, strict=False):
        settled = np.interp(_SETTLED_MINUTES, times, values)
        measured = f"{settled:.0f}, {values[-1]:.0f}: {values[-1] / settled - 1:+.1%}"
        yield Row(f"{title}, at minute {_SETTLED_MINUTES} and at the end", measured, "≤ +5%")
    with panels("endurance", *titles) as row:
        for axes, values in zip(row, curves, strict=True):
            axes.plot(times, values)
            axes.set(xlabel="Minutes", xlim=0, ylim=(0, 1.2 * values.max()))


if __name__ == "__main__":
    show(figures)
