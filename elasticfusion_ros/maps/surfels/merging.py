"""Merging of surfels that stand for the same patch of surface (Keller et al.)."""

from typing import Any

import numpy as np

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import dot, locate, minus, move, plus, scaled, unit
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    Chunks,
    Summaries,
    colour,
    disc_m,
    in_rows,
    normal,
    position,
    set_colour,
    tidy,
)
from elasticfusion_ros.maps.surfels.fusion import Observation

_NEAR_RADII = 0.5  # surfels born side by side stand 0.7 radii apart, and stay


@inlined
def _overlap(older: Any, i: int, newer: Any, j: int) -> bool:
    gap = minus(position(newer, j), position(older, i))
    across_m = dot(gap, normal(older, i))
    older_m = disc_m(older.radius_m[i], older.spacing[i])
    near_m = f32(_NEAR_RADII) * min(older_m, disc_m(newer.radius_m[j], newer.spacing[j]))
    return bool(dot(gap, gap) - across_m * across_m < near_m * near_m)


@inlined
def _absorb(older: Any, i: int, newer: Any, j: int) -> None:
    """The older surfel survives, so that birth order holds."""
    share = newer.weight[j] / (older.weight[i] + newer.weight[j])
    rest = f32(1) - share
    mean = plus(scaled(position(older, i), rest), scaled(position(newer, j), share))
    facing = plus(scaled(normal(older, i), rest), scaled(normal(newer, j), share))
    older.x[i], older.y[i], older.z[i] = mean
    older.nx[i], older.ny[i], older.nz[i] = unit(facing)
    set_colour(older, i, plus(scaled(colour(older, i), rest), scaled(colour(newer, j), share)))
    older.radius_m[i] = rest * older.radius_m[i] + share * newer.radius_m[j]
    # Both took in the same latest views, so their sum would count those twice.
    older.weight[i] = max(older.weight[i], newer.weight[j])
    older.confidence[i] = max(older.confidence[i], newer.confidence[j])
    newer.confidence[j] = f32(0)


@kernel
def merge_rows(
    chunks: Chunks, summaries: Summaries, slots: Ints1, at: Observation, top: int, bottom: int
) -> None:
    """Among the surfels that the view just matched, merge those that overlap in one pixel.

    Only a band of rows is searched, so that the cost is spread over several frames.
    """
    width = i32(at.camera.width)
    owners = np.full((bottom - top) * width, -1, np.int64)
    pixels = np.empty(CHUNK, np.int32)
    changed = np.zeros(len(slots), np.bool_)
    for index, slot in enumerate(slots):
        if not in_rows(summaries[slot], at.camera, at.camera_from_map, f32(top), f32(bottom)):
            continue
        chunk = chunks[slot]
        for j in range(CHUNK):
            pixel = locate(at.camera, move(at.camera_from_map, position(chunk, j)))[0]
            matched = (chunk.seen_s[j] == at.now_s) & (chunk.confidence[j] > f32(0))
            pixels[j] = pixel - top * width if matched else -1
        for j in range(CHUNK):
            if 0 <= pixels[j] < len(owners):
                owner = owners[pixels[j]]
                if owner >= 0 and _overlap(chunks[slots[owner // CHUNK]], owner % CHUNK, chunk, j):
                    _absorb(chunks[slots[owner // CHUNK]], owner % CHUNK, chunk, j)
                    changed[index] = changed[owner // CHUNK] = True
                else:
                    owners[pixels[j]] = index * CHUNK + j
    for index, slot in enumerate(slots):
        if changed[index]:
            tidy(chunks[slot], summaries[slot], at.stable_confidence)
