"""A CUDA device with the tracking kernels on it. No other module touches CuPy."""

import contextlib
import ctypes
import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from elasticfusion_ros.core.geometry.depth import FILTER_REACH, STEEPEST_SLOPE
from elasticfusion_ros.core.geometry.projection import NEAREST_M
from elasticfusion_ros.core.geometry.view import MASKED_GREY
from elasticfusion_ros.gpu.sources import read_source
from elasticfusion_ros.tracking.alignment.gauss_newton import UNKNOWNS
from elasticfusion_ros.tracking.alignment.normal_equations import (
    CAUCHY_SIGMAS,
    FAINT_SLOPE,
    MID_GREY,
    NORMALS_AGREE,
    NormalEquations,
)

Buffer = Any  # a CuPy array

THREADS = 256  # per block
COLUMNS = UNKNOWNS + 1
SUMS = 2 * COLUMNS**2 + len(NormalEquations._fields) - 2  # two matrices, then the tallies
OPTIONS = ("--std=c++17",)
_FILES = ("projection.cuh", "views.cu", "levels.cu", "normal_equations.cu")
_CONSTANTS = {
    "THREADS": THREADS,
    "COLUMNS": COLUMNS,
    "SUMS": SUMS,
    "CAUCHY_SIGMAS": CAUCHY_SIGMAS,
    "FAINT_SLOPE": FAINT_SLOPE,
    "FILTER_REACH": FILTER_REACH,
    "MASKED_GREY": MASKED_GREY,
    "MID_GREY": MID_GREY,
    "NEAREST_M": NEAREST_M,
    "NORMALS_AGREE": NORMALS_AGREE,
    "STEEPEST_SLOPE": STEEPEST_SLOPE,
}


def kernel_source() -> str:
    """All the kernels, as one file."""
    return read_source(_CONSTANTS, *(f"cuda/{file}" for file in _FILES))


def load_nvrtc() -> None:
    """CuPy 13 looks for the compiler by name only, and so misses pip's unless that is loaded."""
    for folder in sys.path:
        # The compiler loads its built-in functions by name too, so they come first.
        libraries = sorted(Path(folder, "nvidia", "cuda_nvrtc", "lib").glob("libnvrtc*.so.*"))
        for library in (each for each in libraries if ".alt." not in each.name):
            with contextlib.suppress(OSError):  # CuPy then says what it lacks
                ctypes.CDLL(str(library))
        if libraries:
            return


def blocks_for(threads: int) -> int:
    """How many blocks `launch` starts for so many threads."""
    return -(-threads // THREADS)


class Device:
    """CuPy's current device. Work is queued in order, and only `download` waits for it."""

    def __init__(self) -> None:
        load_nvrtc()
        self._cupy = importlib.import_module("cupy")
        runtime = self._cupy.cuda.runtime
        self.name = str(runtime.getDeviceProperties(runtime.getDevice())["name"].decode())
        self._module = self._cupy.RawModule(code=kernel_source(), options=OPTIONS)
        self._kernels: dict[str, Any] = {}

    def empty(self, *shape: int, dtype: DTypeLike = np.float32) -> Buffer:
        """Memory from CuPy's pool, so a frame allocates nothing from the driver."""
        return self._cupy.empty(shape, dtype)

    def upload(self, image: NDArray[Any] | None) -> Buffer:
        """A copy on the device. None stays None, which a kernel gets as a null pointer."""
        return None if image is None else self._cupy.asarray(np.ascontiguousarray(image))

    def download(self, buffer: Buffer) -> NDArray[Any]:
        """A copy on the host."""
        return np.asarray(self._cupy.asnumpy(buffer))

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        """Run a kernel. An `int` becomes C's, and a named tuple a structure of floats."""
        if name not in self._kernels:
            self._kernels[name] = self._module.get_function(name)
        if threads:
            self._kernels[name]((blocks_for(threads),), (THREADS,), tuple(map(_as_c, arguments)))


def _as_c(argument: Any) -> Any:
    if argument is None:  # for this, CuPy 13 would pass no argument at all
        return np.uintp(0)
    if isinstance(argument, tuple):  # CuPy passes a NumPy array of one record by value
        return np.array(argument, np.float32).view([("fields", np.float32, len(argument))])
    return np.int32(argument) if isinstance(argument, int | np.integer) else argument
