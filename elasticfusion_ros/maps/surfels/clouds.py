"""Surfels as a `Cloud`, a page at a time, so that nothing but the result is large."""

from typing import Any

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.maps.surfels.chunks import CHUNK, COLOUR_STEPS, disc_m
from elasticfusion_ros.maps.surfels.pages import Pages


def cloud_of(
    pages: Pages,
    counts: dict[int, int],
    min_confidence: float,
    active_from_s: float,
    max_points: int | None = None,
) -> Cloud:
    """Those of the pages in `counts`. If they are too many, fewer, grown to cover as much."""
    total = sum(counts.values())
    size = total if max_points is None else min(total, max_points)
    positions, normals = np.empty((size, 3), np.float32), np.empty((size, 3), np.float32)
    radii, confidences, born_s = (np.empty(size, np.float32) for _ in range(3))
    colours, active = np.empty((size, 3), np.uint8), np.empty(size, bool)
    before = 0
    for page, count in counts.items():
        rows = slice(before * size // total, (before + count) * size // total)
        before += count
        if not (wanted := rows.stop - rows.start):
            continue
        chunks = pages.chunks_of(page)
        chosen: Any = chunks["confidence"] >= min_confidence
        if wanted < count:
            # At random, since a fixed step would beat against the image's rows.
            edges = np.arange(wanted + 1) * count // wanted
            picks = np.random.default_rng(page).integers(edges[:-1], edges[1:])
            chosen = np.divmod(np.flatnonzero(chosen)[picks], CHUNK)
        for axis, (name, channel) in enumerate(zip("xyz", ("red", "green", "blue"), strict=True)):
            positions[rows, axis] = chunks[name][chosen]
            normals[rows, axis] = chunks[f"n{name}"][chosen]
            colours[rows, axis] = np.rint(chunks[channel][chosen] / np.float32(COLOUR_STEPS))
        radii[rows] = disc_m(chunks["radius_m"][chosen], chunks["spacing"][chosen])
        confidences[rows], born_s[rows] = chunks["confidence"][chosen], chunks["born_s"][chosen]
        active[rows] = chunks["seen_s"][chosen] >= active_from_s
    if size < total:
        radii *= np.float32((total / max(size, 1)) ** 0.5)
    return Cloud(positions, normals, colours, radii, confidences, born_s=born_s, active=active)
