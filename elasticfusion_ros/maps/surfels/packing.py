"""Surfels in 16 bytes each, for those that nothing changes for now.

They are cut into runs that were born together. So each run has one owner, and one pose moves it.
"""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes1, Bytes2, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.projection import Vector, move, rigid, rotate, scaled, unit
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    COLOUR_STEPS,
    SUMMARY,
    Chunks,
    Summaries,
    tidy,
)

RUN = np.dtype(
    [
        ("pose", "f8", (4, 4)),  # `store_from_run`; its origin is one of the surfels
        ("page", "i4"),
        ("count", "i4"),
        ("born_s", "f4"),
        ("seen_s", "f4"),  # the latest
        ("min_confidence", "f4"),
        ("step_m", "f4"),  # of the positions
        ("centre", "f4", 3),  # of a box round them, in the run's frame
        ("half_size", "f4", 3),
    ]
)
Runs = Annotated[NDArray[Any], numba.from_dtype(RUN)[::1]]
_Words2 = Annotated[NDArray[np.int16], numba.types.int16[:, ::1]]

_WORDS, _BYTES = 5, 6  # x, y, z and the normal; red, green, blue and the `_SCALES`
PACKED_BYTES = 2 * _WORDS + _BYTES
_MAX_RUN = 4 * CHUNK
_STEP_M, _MAX_STEPS = 2.0**-12, 32_000  # a run that reaches farther than 7.8 m has longer steps
_NORMAL_STEPS = 8191  # which leaves two bits of a word for the spacing
# Floats of one byte: each field's least power of two, and the bits of its fraction.
_SCALES = {"radius_m": (-13, 4), "confidence": (-9, 4), "weight": (-16, 3)}
_VALUES = np.array(
    [(np.arange(256) + (127 + low << bits)) << 23 - bits for low, bits in _SCALES.values()], "i4"
).view(np.float32)


def pack(chunks: Chunks, earlier: Runs) -> tuple[Bytes1, Runs]:
    """The surfels of some chunks, of which there must be one at least.

    Those that come from the `earlier` runs return to the same lattice, so they do not creep.
    """
    used = chunks["confidence"] > 0

    def rows(*names: str) -> NDArray[Any]:
        return np.stack([chunks[name][used] for name in names])

    born_s, seen_s = rows("born_s", "seen_s")
    runs, starts = _runs_of(born_s, earlier)
    data = np.empty(PACKED_BYTES * len(born_s), np.uint8)
    words, small = _planes(data)
    turns = np.repeat(runs["pose"][:, :3, :3].transpose(1, 2, 0), runs["count"], axis=2)
    points = rows("x", "y", "z") - np.repeat(runs["pose"][:, :3, 3].T, runs["count"], axis=1)
    words[:3] = _on_lattice(np.einsum("jin,jn->in", turns, points), runs, starts)
    words[3:] = 4 * _octahedral(np.einsum("jin,jn->in", turns, rows("nx", "ny", "nz")))
    words[3] += (chunks["spacing"][used].astype(np.int16) - 1) & 3
    small[:3] = np.rint(rows("red", "green", "blue") / np.float32(COLOUR_STEPS)).clip(0, 255)
    for row, (name, (low, bits)) in zip(small[3:], _SCALES.items(), strict=True):
        lost = 23 - bits
        # Confidence is rounded up, so that what was stable stays so.
        rounding = (1 << lost) - 1 if name == "confidence" else 1 << lost - 1
        row[:] = ((chunks[name][used].view("i4") + rounding >> lost) - (127 + low << bits)).clip(
            0, 255
        )
    runs["seen_s"] = np.maximum.reduceat(seen_s, starts)
    runs["min_confidence"] = _VALUES[1, np.minimum.reduceat(small[4], starts)]
    return data, runs


def unpack(
    data: Bytes1, runs: Runs, chunks: Chunks, summaries: Summaries, slots: Ints1, stable: float
) -> None:
    """Fill empty chunks, which must have room for all. Any bytes give sound surfels."""
    _unpack(*_planes(data), runs, _VALUES, chunks, summaries, slots, stable)


def confidences(data: Bytes1) -> NDArray[np.float32]:
    """Those that `unpack` would give."""
    return np.asarray(_VALUES[1, _planes(data)[1][4]])


def summaries_of(runs: Runs) -> Summaries:
    """For culling, as if each run were a chunk."""
    summaries, turns = np.zeros(len(runs), SUMMARY), runs["pose"][:, :3, :3]
    summaries["centre"] = np.einsum("nij,nj->ni", turns, runs["centre"]) + runs["pose"][:, :3, 3]
    summaries["half_size"] = np.einsum("nij,nj->ni", np.abs(turns), runs["half_size"])
    summaries["first_seen_s"] = summaries["last_seen_s"] = runs["seen_s"]
    return summaries


def _planes(data: Bytes1) -> tuple[_Words2, Bytes2]:
    split = len(data) // PACKED_BYTES * 2 * _WORDS
    return data[:split].view(np.int16).reshape(_WORDS, -1), data[split:].reshape(_BYTES, -1)


def _runs_of(born_s: NDArray[np.float32], earlier: Runs) -> tuple[Runs, NDArray[np.intp]]:
    """The runs, each in the frame of an earlier one of its birth if any, and where they start."""
    index = np.arange(len(born_s))
    is_first = np.append(True, born_s[1:] != born_s[:-1])
    starts = np.flatnonzero((index - np.maximum.accumulate(index * is_first)) % _MAX_RUN == 0)
    runs = np.zeros(len(starts), RUN)
    runs["count"], runs["born_s"] = np.diff(starts, append=len(born_s)), born_s[starts]
    runs["pose"], runs["step_m"] = np.eye(4), _STEP_M
    if len(earlier):
        same = earlier[np.searchsorted(earlier["born_s"][:-1], runs["born_s"])]
        known = same["born_s"] == runs["born_s"]
        runs["pose"][known], runs["step_m"][known] = same["pose"][known], same["step_m"][known]
    return runs, starts


def _on_lattice(points: NDArray[Any], runs: Runs, starts: NDArray[np.intp]) -> NDArray[Any]:
    """(3, n) points in steps from each run's new origin. Sets its pose, step and box."""
    counts = runs["count"]
    # Origins serve as deformation nodes, so they should not all be from one corner of the view.
    origins = starts + (counts * (0.618 * np.arange(1, len(runs) + 1) % 1)).astype(np.intp)
    offsets_m = np.abs(points - np.repeat(points[:, origins], counts, axis=1)).max(axis=0)
    needed_m = np.maximum(np.maximum.reduceat(offsets_m, starts) / _MAX_STEPS, runs["step_m"])
    runs["step_m"] = step_m = 2 ** np.ceil(np.log2(needed_m))
    steps = np.rint(points / np.repeat(step_m, counts))
    shifts_m = steps[:, origins] * step_m
    runs["pose"][:, :3, 3] += np.einsum("nij,jn->ni", runs["pose"][:, :3, :3], shifts_m)
    steps -= np.repeat(steps[:, origins], counts, axis=1)
    low, high = (each.reduceat(steps, starts, axis=1) for each in (np.minimum, np.maximum))
    runs["centre"], runs["half_size"] = ((high + low) * step_m / 2).T, ((high - low) * step_m / 2).T
    return np.asarray(steps)


def _octahedral(normals: NDArray[Any]) -> NDArray[Any]:
    """(3, n) directions as points of a square: the octahedron's lower half is folded outwards."""
    flat = normals[:2] / np.maximum(np.abs(normals).sum(axis=0), 1e-20)
    folded = np.copysign(1 - np.abs(flat[::-1]), flat)
    return np.asarray(np.rint(_NORMAL_STEPS * np.where(normals[2] < 0, folded, flat)))


@inlined
def _direction(first: int, second: int) -> Vector:
    x, y = f32(first >> 2) * f32(1 / _NORMAL_STEPS), f32(second >> 2) * f32(1 / _NORMAL_STEPS)
    z = f32(1) - abs(x) - abs(y)
    fold = min(z, f32(0))
    return unit((x + fold if x > f32(0) else x - fold, y + fold if y > f32(0) else y - fold, z))


@kernel
def _unpack(
    words: _Words2,
    small: Bytes2,
    runs: Runs,
    values: Floats2,
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    stable: float,
) -> None:
    place = 0
    for run in runs:
        pose, step_m = rigid(run.pose), run.step_m
        for _ in range(run.count):
            chunk, i, j = chunks[slots[u32(place) // CHUNK]], u32(place % CHUNK), u32(place)
            steps = f32(words[0, j]), f32(words[1, j]), f32(words[2, j])
            chunk.x[i], chunk.y[i], chunk.z[i] = move(pose, scaled(steps, step_m))
            facing = _direction(i32(words[3, j]), i32(words[4, j]))
            chunk.nx[i], chunk.ny[i], chunk.nz[i] = rotate(pose, facing)
            chunk.spacing[i] = (words[3, j] & 3) + 1
            chunk.red[i] = small[0, j] * i32(COLOUR_STEPS)
            chunk.green[i] = small[1, j] * i32(COLOUR_STEPS)
            chunk.blue[i] = small[2, j] * i32(COLOUR_STEPS)
            chunk.radius_m[i], chunk.weight[i] = values[0, small[3, j]], values[2, small[5, j]]
            chunk.confidence[i] = values[1, small[4, j]]
            chunk.born_s[i], chunk.seen_s[i] = run.born_s, run.seen_s
            place += 1
    for slot in slots:
        tidy(chunks[slot], summaries[slot], stable)
        summaries[slot].altered = 0
