"""Long recordings.

The peak memory of `elasticfusion run` on a still scene at 640x480, for 60 frames and for 600.
"""

import json
import struct
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import Row, show
from elasticfusion_ros import Frame, simulation
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.io.sources.images import stored_depth
from elasticfusion_ros.io.sources.tum_writer import write_tum

_FRAMES, _NOISY_VIEWS = 60, 10
_ELASTICFUSION = sys.executable, "-m", "elasticfusion_ros"


def write_klg(path: Path, frames: Iterator[Frame]) -> None:
    """Write a log as Logger2 does: zlib depth, and JPEG colour with red and blue exchanged."""
    with path.open("wb") as file:
        file.seek(4)
        count = 0
        for frame in frames:
            assert frame.colour is not None
            depth = zlib.compress(stored_depth(frame, 1000).tobytes(), 1)
            colour = cv2.imencode(".jpg", frame.colour)[1].tobytes()
            file.write(struct.pack("<qii", round(frame.time_s * 1e6), len(depth), len(colour)))
            file.write(depth + colour)
            count += 1
        file.seek(0)
        file.write(struct.pack("<i", count))


def peak_memory_mb(recording: Path, first: Frame) -> float:
    """The peak memory of a whole run, in a process of its own."""
    camera, output = first.camera, recording.with_name("out")
    intrinsics = map(str, (camera.fx, camera.fy, camera.cx, camera.cy))
    command = ["run", str(recording), "-o", str(output), "--intrinsics", *intrinsics]
    subprocess.run([*_ELASTICFUSION, *command], check=True, capture_output=True)
    return float(json.loads((output / "report.json").read_text())["peak_memory_mb"])


def figures() -> Iterator[Row]:
    """One row for each format."""
    room = simulation.simulate("room")
    pose = room.ground_truth.poses[0]
    views = [room.render(pose, index / 30) for index in range(_NOISY_VIEWS)]
    truth = Trajectory(np.zeros(1), pose[None])
    writers: dict[str, tuple[str, Callable[[Path, Iterator[Frame]], None]]] = {
        "TUM folder": ("tum", lambda path, frames: write_tum(path, frames, truth)),
        "ElasticFusion log": ("still.klg", write_klg),
        "Bag, mcap": ("still.mcap", write_bag),
        "Bag, sqlite3": ("still.db3", write_bag),
    }

    def measure(layout: str, count: int) -> float:
        name, write = writers[layout]
        with tempfile.TemporaryDirectory() as folder:
            frames = (replace(views[n % len(views)], stamp=n / 30) for n in range(count))
            write(Path(folder, name), frames)
            return peak_memory_mb(Path(folder, name), views[0])

    measure("TUM folder", _NOISY_VIEWS)  # compiling would count as memory
    for layout in writers:
        short_mb, long_mb = (measure(layout, count) for count in (_FRAMES, 10 * _FRAMES))
        measured = f"{long_mb / short_mb:.2f}x: {short_mb:.0f} MB, then {long_mb:.0f} MB"
        yield Row(layout, measured, "the same")


if __name__ == "__main__":
    show(figures)
