"""How much memory the volumes may take."""

import contextlib
import os
from pathlib import Path

from elasticfusion_ros.config import VolumeConfig

_SHARE_OF_MACHINE = 0.25  # saving makes a copy, and the robot has other work
_IF_UNKNOWN_BYTES = 8e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def budget_bytes(config: VolumeConfig) -> float:
    """The setting, or else a share of what the machine or its container has."""
    if config.memory_mb:
        return 1e6 * config.memory_mb
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return _SHARE_OF_MACHINE * min(limits, default=_IF_UNKNOWN_BYTES)
