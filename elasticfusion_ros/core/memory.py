"""How much memory there is."""

import contextlib
import functools
import os
import sys
from pathlib import Path

_IF_UNKNOWN_BYTES = 8e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def machine_bytes() -> float:
    """What the machine or its container has."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=_IF_UNKNOWN_BYTES)


def process_bytes() -> float:
    """The same, unless `ulimit` allows this process less."""
    caps = []
    if sys.platform != "win32":
        import resource

        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([machine_bytes(), *(cap for cap in caps if cap > 0)])
