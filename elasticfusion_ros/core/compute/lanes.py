"""Operations on all the channels of one pixel at once.

Numba vectorises loops but not straight-line code. A gather or a scatter is a scalar loop, so it
gets its vector instructions from here. Nothing here checks its bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types

from elasticfusion_ros.core.compute.kernels import intrinsic

CHANNELS = 8  # of an image that `blend` reads: one 256-bit register
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FAST = ("fast",)


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_FLOAT, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _pixel_address(builder: Any, data: Any, pixel: Any, channels: int) -> Any:
    first = builder.gep(data, [builder.mul(pixel, pixel.type(channels))])
    return builder.bitcast(first, ir.VectorType(_FLOAT, channels).as_pointer())


@intrinsic
def blend(typing_context: Any, image: Any, pixel: Any, right: Any, down: Any) -> Any:
    """Bilinear interpolation in a float32 (height, width, CHANNELS) image, as a tuple.

    `pixel` is the flat index of the top-left of the four; `right` and `down` are fractions.
    """
    result = types.UniTuple(types.float32, CHANNELS)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(image)(context, builder, arguments[0])

        def mix(first: Any, second: Any, share: Any) -> Any:
            gap = builder.fsub(second, first, flags=_FAST)
            part = builder.fmul(gap, _vector(builder, [share] * CHANNELS), flags=_FAST)
            return builder.fadd(first, part, flags=_FAST)

        def row(start: Any) -> Any:
            west, east = (
                builder.load(_pixel_address(builder, array.data, index, CHANNELS), align=4)
                for index in (start, builder.add(start, start.type(1)))
            )
            return mix(west, east, arguments[2])

        below = builder.add(arguments[1], builder.extract_value(array.shape, 1))
        mixed = mix(row(arguments[1]), row(below), arguments[3])
        lanes = [builder.extract_element(mixed, _INDEX(lane)) for lane in range(CHANNELS)]
        return context.make_tuple(builder, result, lanes)

    return result(image, types.intp, types.float32, types.float32), generate


@intrinsic
def add_scaled(typing_context: Any, sums: Any, pixel: Any, scale: Any, values: Any) -> Any:
    """`sums[pixel] += scale * values`, for float32 (pixels, n) sums and a tuple of n float32."""
    if values != types.UniTuple(types.float32, len(values)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(sums)(context, builder, arguments[0]).data
        address = _pixel_address(builder, data, arguments[1], len(values))
        lanes = [builder.extract_value(arguments[3], lane) for lane in range(len(values))]
        scales = _vector(builder, [arguments[2]] * len(values))
        scaled = builder.fmul(_vector(builder, lanes), scales, flags=_FAST)
        total = builder.fadd(builder.load(address, align=4), scaled, flags=_FAST)
        builder.store(total, address, align=4)
        return context.get_dummy_value()

    return types.none(sums, types.intp, types.float32, values), generate


@intrinsic
def put(typing_context: Any, image: Any, pixel: Any, values: Any) -> Any:
    """Write a tuple of n float32 to a pixel of a float32 array whose pixels have n channels."""
    if values != types.UniTuple(types.float32, len(values)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(image)(context, builder, arguments[0]).data
        lanes = [builder.extract_value(arguments[2], lane) for lane in range(len(values))]
        address = _pixel_address(builder, data, arguments[1], len(values))
        builder.store(_vector(builder, lanes), address, align=4)
        return context.get_dummy_value()

    return types.none(image, types.intp, values), generate
