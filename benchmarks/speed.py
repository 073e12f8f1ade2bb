"""Speed and accuracy.

Open3D's dense SLAM (`t.pipelines.slam`, CPU, 1 cm voxels, both cores) and release a398ee9 take
turns with each of our [models](models.md) and presets on the same 640x480 frames. Loops are on, and
no pass refines the poses afterwards. Open3D and `fine` track and fuse every frame at 640x480. The
others track every frame at 320x240, and fuse and predict
[up to 10 a second](tracking.md#which-frames-are-fused).

A time is the mean per frame, without decoding, and the figure before it says how many times faster
than the peer that is. `frame_ms` counts each stage in full, so on two threads it is more than the
time by the clock, and grows where the stages slow one another. The size is that of the saved map.
The time to a pose is that of `Slam.process`: with frames at the camera's rate, and with no pause
between them, when it includes waiting for the map. Standing still is the CPU time of a simulated
Kinect's frames once they have settled, against that of a walk through the same room. With
`--brief`, Open3D, `fine` and the other models are left out.

![ATE against time per frame](images/speed.png)
"""

import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks.cores import gain_of_two_processes
from benchmarks.harness import Row, ate_cm, frame_ms, recording, show
from benchmarks.open3d_peer import VOXEL_M, run_open3d
from benchmarks.plots import panels
from benchmarks.release_peer import RELEASE, Release, release
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.config import PRESETS
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import simulate

# The settings, and the targets for speed and for the ATE on each recording.
_OURS = {
    "default": (Config(), "≥ 18x", 1.7, 0.5),
    "one thread": (Config(compute={"threads": 1}), "≥ 18x", 1.7, 0.5),
    "fine": (Config(**PRESETS["fine"]), "≥ 5x", None, None),
    "tsdf": (Config(mapping={"model": "tsdf"}), "≥ 3x", 3, 1.5),
    "submaps": (Config(mapping={"model": "submaps"}), "", None, None),
    "directional": (Config(mapping={"model": "directional"}), "", 3.5, 2),
}
_BESIDE_RELEASE = "default", "one thread"  # the first of those
_SETTLING, _STANDING = 60, 90  # frames
_RECORDINGS = "fr1/rpy", "kt2"
_TICKS_MS = 5, 10, 20, 50, 100
_EVENNESS = (
    ("the p99 of the time to a pose", "pose_ms", "p99", "≤ 2x"),
    ("the worst frame", "frame_ms", "max", "≤ 8x"),
)


def figures() -> Iterator[Row]:
    """One run of Open3D serves every row of a recording."""
    assert Config().volume.voxel_m == VOXEL_M
    with panels("speed", *(f"ATE on {name}, cm" for name in _RECORDINGS)) as row:
        for name, axes in zip(_RECORDINGS, row, strict=True):
            yield from _beside_open3d(name, axes)
            axes.set(xscale="log", ylim=(0, None), xlabel="Milliseconds per frame")
            axes.set_xticks(_TICKS_MS, [str(tick) for tick in _TICKS_MS])
            axes.minorticks_off()
        row[1].legend(loc="upper left", fontsize=9)
    yield _standing_still()


def brief_figures() -> Iterator[Row]:
    """Those that need no Open3D."""
    for name in _RECORDINGS:
        runs = [_Run(Slam(_OURS[label][0])) for label in _BESIDE_RELEASE]
        with release(0) as default, release(1) as alone:
            for _ in _in_turns(recording(name), [*runs, default, alone]):
                pass
            yield from _beside_release(name, runs, [default, alone])
    yield _standing_still()


@dataclass
class _Run:
    """A `Slam`, and its time by the clock."""

    slam: Slam
    spent_s: float = 0.0

    def process(self, frames: Iterable[Frame]) -> None:
        started_s = time.perf_counter()
        for frame in frames:
            self.slam.process(frame)
        self.slam.pipeline.at_rest()
        self.spent_s += time.perf_counter() - started_s

    def against(self, peer_ms: float) -> str:
        work_ms = frame_ms(self.slam)
        measured = f"**{peer_ms / work_ms:.3g}x**, {work_ms:.1f} ms"
        if self.slam.backend.threads == 1:
            return measured
        clock_ms = 1e3 * self.spent_s / len(self.slam.backend.statistics)
        return f"{measured}; by the clock {peer_ms / clock_ms:.3g}x, {clock_ms:.1f} ms"


def _in_turns(frames: Iterable[Frame], takers: list[_Run | Release]) -> Iterator[Frame]:
    remaining = iter(frames)
    while batch := list(islice(remaining, 30)):
        for each in takers:
            each.process(batch)
        yield from batch


def _beside_release(name: str, runs: list[_Run], releases: list[Release]) -> Iterator[Row]:
    gain = f"; two processes gain {gain_of_two_processes():.2f}x"
    for label, run, peer in zip(_BESIDE_RELEASE, runs, releases, strict=False):
        its_ms = peer.report()["frame_ms"]["mean"]
        measured = run.against(its_ms) + gain * (run.slam.backend.threads > 1)
        yield Row(f"{name}, {label}, against {RELEASE}'s {its_ms:.1f} ms", measured, "≥ 1.4x")
    for pace, slam in (("at the camera's rate", _paced(name)), ("with no pause", runs[0].slam)):
        report = slam.report()
        for what, key, figure, target in _EVENNESS:
            high_ms, median_ms = report[key][figure], report[key]["median"]
            measured = f"{high_ms / median_ms:.1f}x: {high_ms:.1f} ms against {median_ms:.1f} ms"
            yield Row(f"{name}, {pace}: {what} against the median", measured, target)


def _paced(name: str) -> Slam:
    frames, slam = list(recording(name)), Slam()
    offset_s = time.perf_counter() - frames[0].time_s
    for frame in frames:
        time.sleep(max(frame.time_s + offset_s - time.perf_counter(), 0))
        slam.process(frame)
    return slam


def _standing_still() -> Row:
    room, slams, spent_s = simulate("room"), (Slam(), Slam()), np.zeros(2)
    for first in range(0, _SETTLING + _STANDING, 30):
        indices = range(first, first + 30)
        still = [room.render(room.ground_truth.poses[0], index / 30) for index in indices]
        times_s = list(map(_cpu_s, slams, (still, [room.frame(index) for index in indices])))
        spent_s += np.array(times_s) * (first >= _SETTLING)
    still_ms, moving_ms = 1e3 * spent_s / _STANDING
    measured = f"{still_ms / moving_ms:.0%}: {still_ms:.1f} ms against {moving_ms:.1f} ms"
    return Row("Standing still, against moving", measured, "≤ 25%")


def _cpu_s(slam: Slam, frames: Iterable[Frame]) -> float:
    started_s = time.process_time()
    for frame in frames:
        slam.process(frame)
    slam.pipeline.at_rest()
    return time.process_time() - started_s


def _beside_open3d(name: str, axes: Axes) -> Iterator[Row]:
    frames, runs = recording(name), [_Run(Slam(config)) for config, *_ in _OURS.values()]
    truth = frames.ground_truth
    assert truth is not None
    with release(0) as default, release(1) as alone:
        trajectory, peer_ms = run_open3d(_in_turns(frames, [*runs, default, alone]))
        yield from _beside_release(name, runs, [default, alone])
    peer_cm = 100 * evaluate(trajectory, truth).ate_rmse_m
    yield Row(f"{name}, Open3D", f"{peer_ms:.0f} ms; ATE {peer_cm:.2f} cm")
    axes.plot(peer_ms, peer_cm, "ks", label="Open3D")
    for (label, (_, speed, *limits_cm)), run in zip(_OURS.items(), runs, strict=True):
        slam = run.slam
        mean_ms, error_cm = frame_ms(slam), ate_cm(slam, truth)
        measured = f"{run.against(peer_ms)}; ATE {error_cm:.2f} cm; "
        measured += f"{_saved_mb(slam):.0f} MB; {len(frames) - len(slam.trajectory())} frames lost"
        limit_cm = limits_cm[_RECORDINGS.index(name)]
        targets = speed, f"≤ {limit_cm} cm" if limit_cm else ""
        yield Row(f"{name}, {label}", measured, "; ".join(filter(None, targets)))
        axes.plot(mean_ms, error_cm, "o", label=label, clip_on=False)


def _saved_mb(slam: Slam) -> float:
    with tempfile.TemporaryDirectory() as folder:
        slam.save(file := Path(folder, "map.efmap"))
        return file.stat().st_size / 1e6


if __name__ == "__main__":
    show(brief_figures if "--brief" in sys.argv else figures)
