"""A plugged-in RealSense as an endless recording, through `pyrealsense2`."""

import logging
import os
from pathlib import Path

FELL_SILENT = "The camera fell silent, as when its cable is pulled: the frames end there."

_log = logging.getLogger(__name__)


def camera_name(path: str | Path) -> str | None:
    """What follows the colon in `realsense[:SERIAL]`; None for any other input."""
    word, _, name = str(path).partition(":")
    if word.lower() != "realsense":
        return None
    if os.path.exists(path):
        _log.warning("%s exists here, and is read as a recording. The camera is realsense:", path)
        return None
    return name.strip()
