"""Stands in for CuPy: it builds the kernels with the host's compiler, and runs them there.

It is stricter than a device. Arguments must have the kernel's types, new memory holds NaN, and a
write beside a buffer is noticed.
"""

import ctypes
import functools
import os
import re
import subprocess
import tempfile
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_GUARD, _POISON = 4096, 0xFF


class Buffer:
    """Device memory, which NumPy cannot read."""

    def __init__(self, shape, dtype):
        self.shape, self.dtype, self.size = tuple(shape), np.dtype(dtype), int(np.prod(shape))
        self._memory = np.full(self.size * self.dtype.itemsize + 2 * _GUARD, _POISON, np.uint8)
        self._array = self._memory[_GUARD:-_GUARD].view(dtype).reshape(shape)

    def _is_intact(self):
        return self._memory[:_GUARD].min() == self._memory[-_GUARD:].min() == _POISON


def kernel_names(code):
    return re.findall(r"__global__ void (\w+)", code)


@functools.cache
def _build(code, options):
    exports = "".join(f"EXPORT({name})\n" for name in kernel_names(code))
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        # A fortified longjmp refuses to change stacks.
        flags = "-O2 -shared -fPIC -fno-gnu-unique -U_FORTIFY_SOURCE -x c++ -"
        header = Path(__file__).with_name("emulation.hpp")
        command = [os.environ.get("CXX", "g++"), *options, "-include", header, "-o", library]
        subprocess.run([*command, *flags.split()], input=code + exports, text=True, check=True)
        return ctypes.CDLL(str(library))


def _packed(argument, wanted):
    """An array that holds the argument's bytes, by CuPy's rules."""
    assert argument is not None, "CuPy 13 does not pass None as a null pointer"
    is_null = isinstance(argument, np.uintp) and argument == 0
    if is_null or isinstance(argument, Buffer):
        assert wanted[0] == "*", f"a pointer in place of {wanted}"
        if is_null:
            return np.zeros(1, np.uintp)
        given = f"*{argument.dtype.str[1:]}"
        if wanted[1] == "V" and given == "*f4":
            given = f"*V{4 * argument.shape[-1]}"
        value = np.array(argument._array.ctypes.data, np.uintp)
    else:
        value = np.array(argument)
        assert value.size == 1, "only an array of one element is passed by value"
        given = f"{value.dtype.kind}{value.dtype.itemsize}"
    assert given == wanted, f"{given} in place of {wanted}"
    return value


class EmulatedCupy:
    """Put it in `sys.modules`. It counts the traffic, and can be told to fail."""

    __spec__ = ModuleSpec("cupy", None)

    def __init__(self):
        self.uploads, self.downloads, self.launches = [], [], []
        self.before = lambda call: None  # a test may raise from here
        properties = {"name": b"emulated device"}
        runtime = SimpleNamespace(getDevice=lambda: 0, getDeviceProperties=lambda _: properties)
        self.cuda = SimpleNamespace(runtime=runtime)

    def empty(self, shape, dtype):
        self.before("empty")
        return Buffer(shape, dtype)

    def asarray(self, array):
        self.before("asarray")
        buffer = Buffer(array.shape, array.dtype)
        buffer._array[...] = array
        self.uploads.append(array.nbytes)
        return buffer

    def asnumpy(self, buffer):
        self.before("asnumpy")
        self.downloads.append(buffer._array.nbytes)
        return buffer._array.copy()

    def RawModule(self, *, code, options):  # noqa: N802
        library = _build(code, options)
        return SimpleNamespace(get_function=lambda name: self._kernel(library, name))

    def _kernel(self, library, name):
        run, signature = library[f"launch_{name}"], library[f"signature_{name}"]
        run.restype, signature.restype = ctypes.c_bool, ctypes.c_char_p
        types = signature().decode().split()

        def launch(grid, block, arguments):
            self.before(name)
            self.launches.append(name)
            (blocks,), (threads,) = grid, block
            assert blocks > 0 and 0 < threads <= 1024
            values = [_packed(*pair) for pair in zip(arguments, types, strict=True)]
            addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            assert run(addresses, blocks, threads), "only some threads reach a barrier"
            buffers = [argument for argument in arguments if isinstance(argument, Buffer)]
            assert all(buffer._is_intact() for buffer in buffers), "a write beside a buffer"

        return launch
