"""Handing surfels over to the keyframe from which they are seen best.

A surfel that was born far away takes its position from later, nearer views. If it went on following
its first keyframe, a correction between the two would tear it off its neighbours.
"""

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.projection import move, rotate
from elasticfusion_ros.maps.surfels.chunks import (
    CHUNK,
    Chunks,
    Summaries,
    copy_surfel,
    normal,
    position,
    tidy,
)
from elasticfusion_ros.maps.surfels.fusion import Observation, sample_radius_m
from elasticfusion_ros.maps.surfels.store import SurfelStore


def adopt(store: SurfelStore, slots: Ints1, at: Observation, nearer: float) -> None:
    """Those that the view has just matched from so many times nearer are born again."""
    slots = slots[np.isin(slots, store.order[:-1])]  # the newest chunk takes them in
    radii_m = np.empty((len(slots), CHUNK), np.float32)
    if count := _choose(store.chunks, slots, at, nearer, radii_m):
        fresh = store.reserve(count)
        _move_to_end(store.chunks, store.summaries, slots, radii_m, fresh, at)


@kernel
def _choose(chunks: Chunks, slots: Ints1, at: Observation, nearer: float, radii_m: Floats2) -> int:
    """Gives each chosen surfel's new radius, and 0 for the others."""
    count = 0
    for index, slot in enumerate(slots):
        chunk, radii = chunks[slot], radii_m[index]
        for i in range(CHUNK):
            z = move(at.camera_from_map, position(chunk, i))[2]
            radius_m = sample_radius_m(
                at.camera, z, rotate(at.camera_from_map, normal(chunk, i))[2]
            )
            chosen = (chunk.seen_s[i] == at.now_s) & (chunk.confidence[i] > f32(0))
            chosen &= (chunk.radius_m[i] > nearer * radius_m) & (radius_m > f32(0))
            radii[i] = min(radius_m, chunk.radius_m[i]) if chosen else f32(0)
            count += chosen
    return count


@kernel
def _move_to_end(
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    radii_m: Floats2,
    fresh: Ints1,
    at: Observation,
) -> None:
    place = int(summaries[fresh[0]].count)
    for index, slot in enumerate(slots):
        chunk, first = chunks[slot], place
        for i in range(CHUNK):
            if radii_m[index, i] > f32(0):
                target, j = chunks[fresh[place // CHUNK]], place % CHUNK
                copy_surfel(chunk, i, target, j)
                target.radius_m[j], target.born_s[j] = radii_m[index, i], at.now_s
                chunk.confidence[i] = f32(0)
                place += 1
        if place > first:
            tidy(chunk, summaries[slot], at.stable_confidence)
    for slot in fresh:
        tidy(chunks[slot], summaries[slot], at.stable_confidence)
