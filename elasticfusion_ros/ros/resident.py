"""Gives back memory that a node's process holds and does not use. For Linux with glibc."""

import contextlib
import ctypes
import functools
import mmap
import platform
import re
import sys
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


def release_start() -> None:
    """What has served only to load kernels and libraries. No other thread may be loading."""
    _release_bitcode()
    release_free_heap()
    _release_libraries()


def _release_bitcode() -> None:
    """Numba keeps each kernel's, for kernels that might call it. None does."""
    from elasticfusion_ros.core.compute.kernels import Kernel

    modules = [each for name, each in sys.modules.items() if name.startswith("elasticfusion_ros.")]
    for value in (value for module in modules for value in vars(module).values()):
        if isinstance(value, Kernel):
            with contextlib.suppress(AttributeError):  # it is not loaded, or Numba has other names
                for result in value._compiled.overloads.values():
                    result.library._shared_module = None


def _release_libraries() -> None:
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
