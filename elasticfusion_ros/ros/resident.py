"""Gives back memory that a node's process holds and does not use. For Linux with glibc."""

import ctypes
import functools
import mmap
import platform
import re
from pathlib import Path
from typing import Any

_M_ARENA_MAX = -8
_READ_ONLY_LIBRARY = re.compile(r"([0-9a-f]+)-([0-9a-f]+) r-[x-]p .*\.so[.\d]*\n")
_UNCHANGED = re.compile(r"^Anonymous: +0 kB$.*^Swap: +0 kB$", re.M | re.S)


def use_one_heap() -> None:
    """Before any thread starts. Each would keep for itself the most that it ever needed."""
    if glibc := _glibc():
        glibc.mallopt(_M_ARENA_MAX, 1)


def release_free_heap() -> None:
    """What a loop, a save or a check has needed for a moment."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


def release_libraries() -> None:
    """Unmap the libraries' pages. Those that are used again return from the system's file cache.

    Most have served only the start, above all LLVM's, which links the kernels. A mapping that
    differs from its file anywhere, as the loader's tables do, is left alone.
    """
    if not (glibc := _glibc()):
        return
    try:
        mappings = Path("/proc/self/smaps").read_text(errors="replace")
    except OSError:
        return
    for mapping in re.split(r"^(?=[0-9a-f]+-)", mappings, flags=re.M):
        if (found := _READ_ONLY_LIBRARY.match(mapping)) and _UNCHANGED.search(mapping):
            start, end = (int(each, 16) for each in found.groups())
            glibc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)


@functools.cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
