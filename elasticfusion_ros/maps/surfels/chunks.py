"""How surfels lie in memory: in chunks, with one array per field and a summary for culling."""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, u32
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    Vector,
    dot,
    move,
)
from elasticfusion_ros.maps.surfels.prefetch import prefetch

CHUNK = 256
COLOUR_STEPS = 256.0  # per grey level: a running mean would stall in 8 bits
NEVER_S = 3e38

# A confidence of 0 marks a free place. Those come last, except while a kernel is at work.
SURFELS = np.dtype(
    [
        *((name, "f4", CHUNK) for name in ("x", "y", "z", "nx", "ny", "nz", "radius_m")),
        ("confidence", "f4", CHUNK),  # how often it was seen: decides whether it is stable
        ("weight", "f4", CHUNK),  # how precisely: the inverse variance of its position
        ("born_s", "f4", CHUNK),
        ("seen_s", "f4", CHUNK),
        *((name, "u2", CHUNK) for name in ("red", "green", "blue")),
        ("spacing", "u2", CHUNK),  # it stands for so many pixels across, each of `radius_m`
    ]
)
SUMMARY = np.dtype(
    [
        ("count", "i4"),
        ("centre", "f4", 3),  # of a box round the chunk's surfels
        ("half_size", "f4", 3),
        ("first_seen_s", "f4"),  # the least and the greatest `seen_s`
        ("last_seen_s", "f4"),
        ("unstable_seen_s", "f4"),  # the least among the unstable
        ("changed", "i4"),  # set by every change; cleared by whoever keeps a copy on a GPU
        ("altered", "i4"),  # likewise; cleared when the chunk is unpacked
        ("page", "i4"),
    ]
)
_SURFEL_BYTES = SURFELS.itemsize // CHUNK
Chunks = Annotated[NDArray[Any], numba.from_dtype(SURFELS)[::1]]
Summaries = Annotated[NDArray[Any], numba.from_dtype(SUMMARY)[::1]]


@inlined
def position(chunk: Any, i: int) -> Vector:
    return chunk.x[i], chunk.y[i], chunk.z[i]


@inlined
def normal(chunk: Any, i: int) -> Vector:
    return chunk.nx[i], chunk.ny[i], chunk.nz[i]


@inlined
def disc_m(radius_m: Any, spacing: Any) -> Any:
    """The radius of the surface that a surfel stands for. It takes arrays too."""
    return radius_m * np.float32(0.5) * (np.float32(1) + np.float32(spacing))


@inlined
def colour(chunk: Any, i: int) -> Vector:
    """Red, green and blue from 0 to 255."""
    step = f32(1 / COLOUR_STEPS)
    return f32(chunk.red[i]) * step, f32(chunk.green[i]) * step, f32(chunk.blue[i]) * step


@inlined
def set_colour(chunk: Any, i: int, rgb: Vector) -> None:
    chunk.red[i] = i32(rgb[0] * f32(COLOUR_STEPS) + f32(0.5))
    chunk.green[i] = i32(rgb[1] * f32(COLOUR_STEPS) + f32(0.5))
    chunk.blue[i] = i32(rgb[2] * f32(COLOUR_STEPS) + f32(0.5))


@inlined
def copy_surfel(source: Any, i: int, target: Any, j: int) -> None:
    target.x[j], target.y[j], target.z[j] = position(source, i)
    target.nx[j], target.ny[j], target.nz[j] = normal(source, i)
    target.red[j], target.green[j], target.blue[j] = source.red[i], source.green[i], source.blue[i]
    target.radius_m[j], target.weight[j] = source.radius_m[i], source.weight[i]
    target.born_s[j], target.seen_s[j] = source.born_s[i], source.seen_s[i]
    target.confidence[j], target.spacing[j] = source.confidence[i], source.spacing[i]


@borrowing
def list_chosen(marks: Any, listed: Any, chunks: Chunks, next_slot: int) -> int:
    """Lists the places whose marks are not negative, and meanwhile fetches the next chunk.

    A loop over the list has no branch to mispredict.
    """
    count, ahead = 0, next_slot * _SURFEL_BYTES * CHUNK
    for i in range(CHUNK):
        listed[u32(count)] = i
        count += marks[i] >= 0
        prefetch(chunks, ahead + i * _SURFEL_BYTES)
    return count


@inlined
def _ordered_bits(value: float) -> int:
    """An integer that sorts as the float does: the compiler vectorises only integer minima."""
    bits = np.float32(value).view(np.int32)
    return i32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@inlined
def _from_ordered_bits(bits: int) -> float:
    return f32(np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32))


@inlined
def _span(values: Any, confidence: Any, below: float) -> tuple[float, float]:
    """The least and greatest value among the surfels whose confidence is below a limit."""
    top, bottom = _ordered_bits(f32(NEVER_S)), _ordered_bits(f32(-NEVER_S))
    least, greatest = top, bottom
    for i in range(CHUNK):
        counts = (confidence[i] > f32(0)) & (confidence[i] < below)
        bits = _ordered_bits(values[i])
        least = min(least, bits if counts else top)
        greatest = max(greatest, bits if counts else bottom)
    return _from_ordered_bits(least), _from_ordered_bits(greatest)


@inlined
def tidy(chunk: Any, summary: Any, stable_confidence: float) -> None:
    """After a change: close the gaps that removed surfels left, and renew the summary."""
    count = 0
    for i in range(CHUNK):
        count += chunk.confidence[i] > f32(0)
    leading = 0
    for i in range(count):
        leading += chunk.confidence[i] > f32(0)
    if leading < count:
        kept = 0
        for i in range(CHUNK):
            if chunk.confidence[i] > f32(0):
                if kept < i:
                    copy_surfel(chunk, i, chunk, kept)
                    chunk.confidence[i] = f32(0)
                kept += 1
    summary.count, summary.changed, summary.altered = count, 1, 1
    for axis, values in enumerate((chunk.x, chunk.y, chunk.z)):
        low, high = _span(values, chunk.confidence, f32(NEVER_S)) if count else (f32(0), f32(0))
        summary.centre[axis], summary.half_size[axis] = (high + low) / 2, (high - low) / 2
    summary.first_seen_s, summary.last_seen_s = _span(chunk.seen_s, chunk.confidence, f32(NEVER_S))
    summary.unstable_seen_s = _span(chunk.seen_s, chunk.confidence, stable_confidence)[0]


@inlined
def _reaches(summary: Any, camera_from_map: Rigid, plane: Vector, distance_m: float) -> bool:
    """Whether any of the box lies on the positive side of a plane in the camera's frame."""
    t, centre, half = camera_from_map, summary.centre, summary.half_size
    reach = abs(dot(plane, (t.xx, t.yx, t.zx))) * half[0]
    reach += abs(dot(plane, (t.xy, t.yy, t.zy))) * half[1]
    reach += abs(dot(plane, (t.xz, t.yz, t.zz))) * half[2]
    return bool(dot(plane, move(t, (centre[0], centre[1], centre[2]))) + reach >= distance_m)


@inlined
def in_rows(
    summary: Any, camera: Pinhole, camera_from_map: Rigid, top: float, bottom: float
) -> bool:
    """Whether a chunk's box may project between two rows of the image."""
    zero = f32(0)
    return _reaches(
        summary, camera_from_map, (zero, camera.fy, camera.cy - top), zero
    ) and _reaches(summary, camera_from_map, (zero, -camera.fy, bottom - camera.cy), zero)


@inlined
def in_view(summary: Any, camera: Pinhole, camera_from_map: Rigid, far_m: float) -> bool:
    """Whether a chunk's box may reach into the camera's frustum."""
    zero, one = f32(0), f32(1)
    return (
        _reaches(summary, camera_from_map, (zero, zero, -one), -far_m)
        and _reaches(summary, camera_from_map, (zero, zero, one), f32(NEAREST_M))
        and _reaches(summary, camera_from_map, (camera.fx, zero, camera.cx + one), zero)
        and _reaches(summary, camera_from_map, (-camera.fx, zero, camera.width - camera.cx), zero)
        and in_rows(summary, camera, camera_from_map, -one, camera.height)
    )
