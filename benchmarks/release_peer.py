"""An earlier release, taken from the repository's history and run in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from elasticfusion_ros import Camera, Config, Frame, Slam

RELEASE = "a398ee9"
_FIELDS = "stamp", "depth", "colour", "depth_scale", "colour_stamp", "stamp_unit_s"


class Release:
    """Its `Slam`, with the default settings but for the threads."""

    def __init__(self, requests: IO[bytes], replies: IO[bytes]) -> None:
        self._requests, self._replies = requests, replies

    def process(self, frames: Iterable[Frame]) -> None:
        """Returns when they are all done."""
        self._ask(
            [(asdict(f.camera), {name: getattr(f, name) for name in _FIELDS}) for f in frames]
        )

    def report(self) -> Any:
        """As `Slam.report`."""
        return self._ask(None)

    def _ask(self, request: object) -> Any:
        pickle.dump(request, self._requests)
        self._requests.flush()
        return pickle.load(self._replies)


@contextmanager
def release(threads: int) -> Iterator[Release]:
    """It needs a clone with its history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", RELEASE, "elasticfusion_ros"]
        files = subprocess.check_output(archive, cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        command = [sys.executable, "-m", Path(__file__).stem, str(threads)]
        Path(folder, Path(__file__).name).write_bytes(Path(__file__).read_bytes())
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"PYTHONPATH": folder, "OPENCV_FOR_THREADS_NUM": "1"}
        with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
            yield Release(process.stdin, process.stdout)  # type: ignore[arg-type]


def _serve(threads: int) -> None:
    """The other end, where the imports above are the release's."""
    slam = Slam(Config(compute={"threads": threads}))
    requests: Any = sys.stdin.buffer
    while requests.peek(1):
        frames = pickle.load(requests)
        for camera, fields in frames or ():
            slam.process(Frame(camera=Camera(**camera), **fields))
        pickle.dump(None if frames else slam.report(), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if not __package__:
    _serve(int(sys.argv[1]))
