"""Speed and accuracy.

Open3D's dense SLAM (`t.pipelines.slam`, CPU, 1 cm voxels, both cores) takes turns with each of our
[models](models.md) and presets on the same 640x480 frames. Loops are on. A time is the mean per
frame, without decoding; the bold figure is how many times faster than Open3D that is. Open3D and
`fine` track and fuse every frame at 640x480. The others track every frame at 320x240 and fuse up to
10 a second. All of ours predict up to 10 views a second. The size is that of the saved map. No pass
refines the poses afterwards.

![ATE against time per frame](images/speed.png)
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from matplotlib.axes import Axes

from benchmarks.harness import Row, ate_cm, frame_ms, in_turns, recording, show
from benchmarks.open3d_peer import VOXEL_M, run_open3d
from benchmarks.plots import panels
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.config import PRESETS
from elasticfusion_ros.io.report.evaluation import evaluate

# The settings, and the targets for speed and for the ATE on each recording.
_OURS = {
    "default": (Config(), "≥ 12x", 1.9, 0.5),
    "one thread": (Config(compute={"threads": 1}), "≥ 7x", 1.9, 0.5),
    "fine": (Config(**PRESETS["fine"]), "≥ 3x", None, None),
    "tsdf": (Config(mapping={"model": "tsdf"}), "≥ 3x", 3, 1.5),
    "submaps": (Config(mapping={"model": "submaps"}), "", None, None),
    "directional": (Config(mapping={"model": "directional"}), "", 3.5, 2),
}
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


def _beside_open3d(name: str, axes: Axes) -> Iterator[Row]:
    frames, slams = recording(name), [Slam(config) for config, *_ in _OURS.values()]
    truth = frames.ground_truth
    assert truth is not None
    trajectory, peer_ms = run_open3d(in_turns(frames, slams))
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
    median_ms, p99_ms = frame_ms(slams[0], "median"), frame_ms(slams[0], "p99")
    measured = f"{p99_ms / median_ms:.1f}x: {p99_ms:.0f} ms against {median_ms:.1f} ms"
    yield Row(f"{name}, default: p99 against the median", measured, "≤ 4x")


def _saved_mb(slam: Slam) -> float:
    with tempfile.TemporaryDirectory() as folder:
        slam.save(file := Path(folder, "map.efmap"))
        return file.stat().st_size / 1e6


if __name__ == "__main__":
    show(figures)
