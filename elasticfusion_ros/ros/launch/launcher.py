"""What a launcher and its nodes tell each other through the environment."""

import functools
import os
import sys
import tempfile
from pathlib import Path

FOLDER_VARIABLE, PID_VARIABLE = "ELASTICFUSION_LAUNCH_FOLDER", "ELASTICFUSION_LAUNCH_PID"
_PARENT = os.getppid()


@functools.cache
def _temporary() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="elasticfusion-", ignore_cleanup_errors=True)


def own_folder() -> Path:
    """In the launcher: a folder that lasts as long as its process."""
    return Path(_temporary().name)


def environment() -> dict[str, str]:
    """In the launcher: what its nodes are to be started with."""
    return {FOLDER_VARIABLE: str(own_folder()), PID_VARIABLE: str(os.getpid())}


def has_gone() -> bool:
    """In a node: whether it had a launcher, which has been killed. A debugger may stand between."""
    if not (pid := os.environ.get(PID_VARIABLE)) or sys.platform == "win32":
        return False
    try:
        os.kill(int(pid), 0)
    except OSError:
        return True
    return os.getppid() != _PARENT  # a launcher that nobody has waited for still has its id
