"""Annotations that tell both mypy and Numba what a kernel takes. Arrays are C-contiguous."""

from typing import Annotated

import numpy as np
from numba import types
from numpy.typing import NDArray

Floats1 = Annotated[NDArray[np.float32], types.float32[::1]]
Floats2 = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Floats3 = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]
Doubles1 = Annotated[NDArray[np.float64], types.float64[::1]]
Doubles2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Doubles3 = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Ints1 = Annotated[NDArray[np.int32], types.int32[::1]]
Ints2 = Annotated[NDArray[np.int32], types.int32[:, ::1]]
Bytes1 = Annotated[NDArray[np.uint8], types.uint8[::1]]
Bytes2 = Annotated[NDArray[np.uint8], types.uint8[:, ::1]]
Bytes3 = Annotated[NDArray[np.uint8], types.uint8[:, :, ::1]]
# A camera's own buffer, which may be read-only.
Counts2 = Annotated[NDArray[np.uint16], types.Array(types.uint16, 2, "C", readonly=True)]
