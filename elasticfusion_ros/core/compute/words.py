"""Four bytes at once, from any place in an array: an RGB pixel and one byte more.

Nothing here checks its bounds. The first byte is the lowest, as on every supported processor.
"""

from typing import Any

from llvmlite import ir
from numba import types

from elasticfusion_ros.core.compute.kernels import intrinsic


def _address(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(32).as_pointer())


@intrinsic
def word_at(typing_context: Any, array: Any, first: Any) -> Any:
    """The uint32 that begins at a flat index of a uint8 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments), align=1)

    return types.uint32(array, types.intp), generate


@intrinsic
def set_word(typing_context: Any, array: Any, first: Any, word: Any) -> Any:
    """The inverse of `word_at`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.uint32), generate
