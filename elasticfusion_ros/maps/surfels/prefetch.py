"""Asking for memory ahead of its use.

A chunk is a dozen short arrays, too short for a processor to foresee, and waiting for them took
longer than the arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from elasticfusion_ros.core.compute.kernels import intrinsic

_READ, _INTO_SECOND_CACHE, _DATA = 0, 2, 1


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """In a kernel: start to load the line so many bytes into an array. Any offset is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address, word = (
            cgutils.pointer_add(builder, data, arguments[1], cgutils.voidptr_t),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(_READ), word(_INTO_SECOND_CACHE), word(_DATA)])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate
