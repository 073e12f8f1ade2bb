"""Speed and accuracy.

Open3D's dense SLAM (`t.pipelines.slam`, CPU, 1 cm voxels, both cores) takes turns with each of our
[models](models.md) and presets on the same 640x480 frames. Loops are on. A time is the mean per
frame, without decoding; the bold figure is how many times faster than Open3D that is. Open3D and
`fine` track and fuse every frame at 640x480. The others track every frame at 320x240 and fuse up to
10 a second. All of ours predict up to 10 views a second. The size is that of the saved map. No pass
refines the poses afterwards. Release a398ee9 takes its turns too, in a process of its own. Standing
still is the CPU time of a simulated Kinect's frames once they have settled, against that of a walk
through the same room. With two threads, stages that overlap are each counted in full, and slow one
another. With `--brief`, Open3D, `fine` and the other models are left out.

![ATE against time per frame](images/speed.png)
"""

import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks.harness import Row, ate_cm, frame_ms, in_turns, recording, show
from benchmarks.open3d_peer import VOXEL_M, run_open3d
from benchmarks.plots import panels
from benchmarks.release_peer import RELEASE, Release, release
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.config import PRESETS
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import simulate

# The settings, and the targets for speed and for the ATE on each recording.
_OURS = {
    "default": (Config(), "≥ 18x", 1.9, 0.5),
    "one thread": (Config(compute={"threads": 1}), "≥ 18x", 1.9, 0.5),
    "fine": (Config(**PRESETS["fine"]), "≥ 5x", None, None),
    "tsdf": (Config(mapping={"model": "tsdf"}), "≥ 3x", 3, 1.5),
    "submaps": (Config(mapping={"model": "submaps"}), "", None, None),
    "directional": (Config(mapping={"model": "directional"}), "", 3.5, 2),
}
_BESIDE_RELEASE = "default", "one thread"  # the first of those
_SETTLING, _STANDING = 60, 90  # frames
_RECORDINGS = "fr1/rpy", "kt2"
_TICKS_MS = 10, 20, 50, 100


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
        slams = [Slam(_OURS[label][0]) for label in _BESIDE_RELEASE]
        with release(0) as default, release(1) as alone:
            for _ in _also_to([default, alone], in_turns(recording(name), slams)):
                pass
            yield from _beside_release(name, slams, [default, alone])
    yield _standing_still()


def _also_to(releases: list[Release], frames: Iterator[Frame]) -> Iterator[Frame]:
    while batch := list(islice(frames, 30)):
        for each in releases:
            each.process(batch)
        yield from batch


def _beside_release(name: str, slams: list[Slam], releases: list[Release]) -> Iterator[Row]:
    for label, slam, peer in zip(_BESIDE_RELEASE, slams, releases, strict=False):
        ours_ms, its_ms = frame_ms(slam), peer.report()["frame_ms"]["mean"]
        measured = f"{its_ms / ours_ms:.2f}x as fast: {ours_ms:.1f} ms against {its_ms:.1f} ms"
        yield Row(f"{name}, {label}, against {RELEASE}", measured, "≥ 1.4x")
    median_ms, p99_ms = np.percentile(slams[0].backend.statistics.pose_ms, [50, 99])
    measured = f"{p99_ms / median_ms:.1f}x: {p99_ms:.0f} ms against {median_ms:.1f} ms"
    yield Row(f"{name}, default: time to the pose, p99 against the median", measured, "≤ 2x")
    median_ms, worst_ms = frame_ms(slams[0], "median"), frame_ms(slams[0], "max")
    measured = f"{worst_ms / median_ms:.1f}x: {worst_ms:.0f} ms against {median_ms:.1f} ms"
    yield Row(f"{name}, default: the worst frame against the median", measured, "≤ 8x")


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
    frames, slams = recording(name), [Slam(config) for config, *_ in _OURS.values()]
    truth = frames.ground_truth
    assert truth is not None
    with release(0) as default, release(1) as alone:
        trajectory, peer_ms = run_open3d(_also_to([default, alone], in_turns(frames, slams)))
        yield from _beside_release(name, slams, [default, alone])
    peer_cm = 100 * evaluate(trajectory, truth).ate_rmse_m
    yield Row(f"{name}, Open3D", f"{peer_ms:.0f} ms; ATE {peer_cm:.2f} cm")
    axes.plot(peer_ms, peer_cm, "ks", label="Open3D")
    for (label, (_, speed, *limits_cm)), slam in zip(_OURS.items(), slams, strict=True):
        mean_ms, error_cm = frame_ms(slam), ate_cm(slam, truth)
        measured = f"**{peer_ms / mean_ms:.1f}x**, {mean_ms:.1f} ms; ATE {error_cm:.2f} cm; "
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
