"""Keeps other processes from writing to an output while this one does.

The lock is the system's, on the folder itself: it leaves no file, and ends with a killed process.
"""

import contextlib
import os
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.export import unwritable
from elasticfusion_ros.wording import Option

_changing = threading.Lock()
_claims: Counter[Path] = Counter()
_releases: dict[Path, contextlib.ExitStack] = {}


@contextlib.contextmanager
def claimed(output: str | Path, is_file: bool = False) -> Iterator[None]:
    """Raises OutputError if another process has the output. One process may claim it many times."""
    output = Path(os.path.realpath(Path(output).expanduser()))
    with _changing:
        if not _claims[output]:
            _releases[output] = _lock(output, is_file)
        _claims[output] += 1
    try:
        yield
    finally:
        with _changing:
            _claims[output] -= 1
            if not _claims[output]:
                del _claims[output]
                _releases.pop(output).close()


def _lock(output: Path, is_file: bool) -> contextlib.ExitStack:
    """Closing the result unlocks, and removes the folders that were made here if they are empty."""
    folder = output.with_name(f".{output.name}.lock") if is_file else output
    made = list(takewhile(lambda each: not os.path.exists(each), (folder, *folder.parents)))
    release = contextlib.ExitStack()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(output, error) from error
    if sys.platform != "win32":
        import fcntl

        try:
            release.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            release.close()
            raise OutputError(
                f"Another run is writing to {output}: wait for it to end, or choose another "
                f"{'name' if is_file else 'folder'}{Option.WITH_OUTPUT}."
            ) from error
        except OSError:
            pass  # some network file systems have no such lock
    release.callback(_remove_empty, made or [folder][:is_file])
    return release


def _remove_empty(folders: list[Path]) -> None:
    with contextlib.suppress(OSError):
        for folder in folders:
            folder.rmdir()
