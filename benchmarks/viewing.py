"""The page and the viewer.

The page is that of fr1/rpy, and of a map of 2 M surfels. For the viewer, `run` maps fr1/rpy on one
thread, with and without `--view` in turns. The time is from the first frame to the last, and so
includes handing over the map. The window is drawn in software under Xvfb, which fills the second
core. The last row shows what this machine loses whenever that core is busy, whatever with.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.harness import Row, mapped, recording, recording_path, show, spread, tiled_map
from elasticfusion_ros import Slam
from elasticfusion_ros.io.exports import folder as results

_TURNS = 5


def figures() -> Iterator[Row]:
    """It needs Xvfb."""
    with tempfile.TemporaryDirectory() as folder:
        yield _page("fr1/rpy", mapped(recording("fr1/rpy")), Path(folder))
        yield _page("2 M surfels", tiled_map(2_000_000), Path(folder))
        yield from _viewer(folder)


def _page(name: str, slam: Slam, folder: Path) -> Row:
    def export_s() -> float:
        started_s = time.perf_counter()
        slam.export(folder)
        return time.perf_counter() - started_s

    with patch.object(results, "page_writers", lambda _: {}):
        bare_s = export_s()
    added_s, size_mb = export_s() - bare_s, (folder / "report.html").stat().st_size / 1e6
    return Row(f"`report.html`, {name}", f"{added_s:.1f} s; {size_mb:.1f} MB", "≤ 3 s; ≤ 15 MB")


def _viewer(folder: str) -> Iterator[Row]:
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1200x760x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout
            os.environ["DISPLAY"] = f":{int(server.stdout.readline())}"
            turns_s = [
                (_mapping_s(folder, "--view"), _mapping_s(folder), _beside_a_busy_core_s(folder))
                for _ in range(_TURNS)
            ]
        finally:
            server.terminate()
    viewed_s, alone_s, crowded_s = np.transpose(turns_s)
    what = f"Time with `--view`, against none, {_TURNS} times"
    yield Row(what, f"{spread(viewed_s / alone_s)}x", "≤ 1.1x with a free core")
    yield Row(
        "The same with an unrelated busy process for a window", f"{spread(crowded_s / alone_s)}x"
    )


def _beside_a_busy_core_s(folder: str) -> float:
    work = "import numpy\nvalues = numpy.ones(1 << 20)\nwhile True: numpy.sqrt(values * values)"
    with subprocess.Popen(["nice", "-n", "5", sys.executable, "-c", work]) as busy:
        try:
            return _mapping_s(folder)
        finally:
            busy.terminate()


def _mapping_s(folder: str, *options: str) -> float:
    command = [sys.executable, "-u", "-m", "elasticfusion_ros", "run", "-o", folder, *options]
    command += [str(recording_path("fr1/rpy")), "--threads", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        assert run.stdout
        found = re.search(rb"frames in ([\d.]+) s", run.stdout.readline())
        run.terminate()  # or the window would wait to be closed
        run.communicate()
    assert found
    return float(found[1])


if __name__ == "__main__":
    show(figures)
