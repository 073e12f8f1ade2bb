"""Kernel helpers that take arrays without counting references to them.

Numba can seldom drop those atomic operations from a helper with a loop in it, and they then cost
more than its work.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import extending

from elasticfusion_ros.core.compute.kernels import _OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Any])


def borrowing(function: _Function) -> _Function:
    """As `inlined`, for a helper that neither makes nor returns an array."""
    register = extending.register_jitable(forceinline=True, _nrt=False, **_OPTIONS)
    return cast(_Function, register(function))
