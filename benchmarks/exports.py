"""Textured meshes.

Each recording is mapped, and `elasticfusion export` writes its GLB in a process of its own, with
the kernels compiled. Open3D reads that back. Distances are from 50,000 points on it to the full
mesh, and from as many on the full mesh, crumbs included, to it. For the PSNR, it is drawn at full
size from the tracked poses of 20 frames that are no keyframes, at the instants of their colour
images, and compared with those where it is in view. The second PSNR fits a gain to each channel of
each frame, since one texture cannot follow a camera's exposure. The full mesh's colours are judged
in the same way. Of these recordings, kt2 alone is synthetic.

Two miss the PSNR. The frames of fr1/rpy change in exposure, and its fast turns leave them some
pixels off the mesh. The lounge adds sheen, and black chairs that its depth camera does not see.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import LOUNGE, TEDDY, Row, mapped, recording, show
from benchmarks.read_mesh import ReadMesh, Triangles, psnr_db
from elasticfusion_ros import Frame, Slam, export_map
from elasticfusion_ros.core.geometry.transforms import Transform, from_twist, inverse, to_twist

_RECORDINGS = {"kt2": "kt2", "fr3/teddy": TEDDY, "fr1/rpy": "fr1/rpy", "the lounge": LOUNGE}
_FRAMES = 20


def figures() -> Iterator[Row]:
    """Files go to the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "mesh.glb")
        mapped(recording("kt2", max_frames=12)).save(folder)
        export_map(folder, file, triangles=1000)  # compiles
        for title, name in _RECORDINGS.items():
            slam = mapped(recording(name))
            slam.save(folder)
            yield Row(f"{title}: time, and peak memory", _exported(folder, file), "≤ 60 s")
            yield from _judged(title, name, slam, file)


def _exported(saved_map: str, file: Path) -> str:
    command = sys.executable, "-m", "elasticfusion_ros", "export", saved_map, "--to", str(file)
    start_s = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert not status
    wall_s, cpu_s = time.perf_counter() - start_s, usage.ru_utime + usage.ru_stime
    return f"{wall_s:.0f} s ({cpu_s:.0f} s of CPU), {usage.ru_maxrss / 1e6:.1f} GB"


def _judged(title: str, name: str, slam: Slam, file: Path) -> Iterator[Row]:
    light, mesh = ReadMesh(file), slam.mesh()
    full, colours = Triangles(mesh.vertices, mesh.triangles), mesh.colours[mesh.triangles]
    size = f"{len(light.corners):,} of {len(full.corners):,}, {file.stat().st_size / 1e6:.1f} MB"
    yield Row(f"{title}: triangles, and the file", size, "≤ 300,000, ≤ 25 MB")
    there_m, back_m = full.distances_m(light.samples()), light.distances_m(full.samples())
    shares = (f"{np.mean(each < 0.01):.1%}" for each in (there_m, back_m))
    near = "; ".join([f"{1e3 * there_m.mean():.1f} mm", *shares])
    yield Row(f"{title}: mean distance; within 1 cm; of the full mesh", near, "≤ 1 cm")
    scores, in_view = [], []
    for frame, pose in _held_out(name, slam):
        assert frame.colour is not None
        drawings = light.picture(frame.camera, pose), full.seen(colours, frame.camera, pose)
        pairs = [(drawn[is_hit], frame.colour[is_hit]) for drawn, is_hit in drawings]
        scores.append([psnr_db(*pair, fits) for pair in pairs for fits in (False, True)])
        in_view.append(drawings[0][1].mean())
    measured = "{:.1f} and {:.1f} dB ({:.1f} and {:.1f})".format(*np.mean(scores, axis=0))
    yield Row(f"{title}: PSNR as it is, and with a gain (the full mesh's)", measured, "≥ 22 dB")
    yield Row(f"{title}: the share of those frames that it covers", f"{np.mean(in_view):.0%}")


def _held_out(name: str, slam: Slam) -> Iterator[tuple[Frame, Transform]]:
    path, used = slam.trajectory(), {each.stamp for each in slam.backend.atlas.keyframes}
    frames = [
        frame
        for frame in recording(name, start=3, every=len(path) // (2 * _FRAMES))
        if frame.colour is not None and frame.stamp not in used and frame.stamp in path.stamps
    ]
    for index in np.linspace(0, len(frames) - 1, _FRAMES).round().astype(int):
        frame = frames[index]
        stamp = frame.colour_stamp or frame.stamp
        before = int(np.clip(np.searchsorted(path.stamps, stamp) - 1, 0, len(path) - 2))
        share = (stamp - path.stamps[before]) / (path.stamps[before + 1] - path.stamps[before])
        step = to_twist(inverse(path.poses[before]) @ path.poses[before + 1])
        yield frame, path.poses[before] @ from_twist(share * step)


if __name__ == "__main__":
    show(figures)
