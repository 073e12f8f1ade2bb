"""A floor.

`elasticfusion run --grid` with the default settings, on the 100 m through the
[simulated office](simulator.md), recorded at 640x480. It sees a part of 32 by 20 m. The peak is the
resident memory of the whole command, with its exports, its page and its saved map.
"""

import json
import subprocess
import sys
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, show, surface_error_mm
from elasticfusion_ros.io.exports.ply import read_ply
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.io.sources.tum_writer import write_tum
from elasticfusion_ros.simulation import Simulation, simulate

_PARTS = {
    "model/": "surfels",
    "keyframes/photo": "photos",
    "keyframes/": "the rest of the keyframes",
    "scans/": "scans",
    "": "path and graph",
}


def figures() -> Iterator[Row]:
    """A folder on the command line keeps the rendered frames for the next run."""
    office = simulate("office", seed=0, width=640)
    with TemporaryDirectory() as scratch:
        frames, out = Path(*sys.argv[1:2] or (scratch, "frames")), Path(scratch, "out")
        if not (frames / "rgb.txt").exists():
            write_tum(frames, office, office.ground_truth)
        command = [sys.executable, "-m", "elasticfusion_ros", "run", str(frames), "--grid"]
        subprocess.run([*command, "-o", str(out)], check=True, stdout=subprocess.DEVNULL)
        yield from _rows(out, office)


def _rows(out: Path, office: Simulation) -> Iterator[Row]:
    report = json.loads((out / "report.json").read_text())
    yield Row("Peak memory", f"{report['peak_memory_mb']:.0f} MB", "≤ 550 MB")
    counts = f"{report['surfels'] / 1e6:.2f} M surfels, {report['keyframes']} keyframes"
    yield Row(
        "Saved map", f"{(out / 'map.efmap').stat().st_size / 1e6:.0f} MB; {counts}", "≤ 120 MB"
    )
    sizes = Counter[str]()
    with zipfile.ZipFile(out / "map.efmap") as archive:
        for entry in archive.infolist():
            start = next(each for each in _PARTS if entry.filename.startswith(each))
            sizes[_PARTS[start]] += entry.file_size
    yield Row("Its parts, MB", "; ".join(f"{n} {b / 1e6:.1f}" for n, b in sizes.most_common()))
    found = evaluate(read_trajectory(out / "trajectory.txt"), office.ground_truth)
    points = read_ply(out / "map.ply").positions
    surface_cm = surface_error_mm(points, office.scene, found.world_from_map) / 10
    errors = f"{100 * found.ate_rmse_m:.1f} cm; {surface_cm:.2f} cm"
    yield Row("ATE; mean surface error", errors, "≤ 6 cm; ≤ 2.5 cm")
    times = report["frame_ms"]
    worst = (
        f"{times['max'] / times['median']:.1f}x ({times['max']:.0f} and {times['median']:.1f} ms)"
    )
    yield Row("The worst frame against the median", worst, "≤ 8x")


if __name__ == "__main__":
    show(figures)
