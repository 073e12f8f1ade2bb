"""Makes a light surface, without crumbs or pinholes, of that of marching cubes."""

import numpy as np

from elasticfusion_ros.io.exports.extra import library
from elasticfusion_ros.io.textured.surface import Surface, linked, sums_of

_CRUMB_M2, _CRUMB_SHARE = 0.01, 0.01  # a crumb is below both; the share is of the largest piece
_PINHOLE_RIM_M = 0.4
_AGGRESSION = 5  # the library's 7 is no faster here, and strays twice as far


def cleaned(surface: Surface, limit: int) -> Surface:
    """With at most `limit` triangles, of which none is without area."""
    # Quadric errors do not see an outline shrink, so outlines are thinned a little and then held.
    surface = _plugged(_simplified(_without_crumbs(surface), 3 * limit))
    surface = _simplified(_simplified(surface, limit, holds_outlines=True), limit)
    # The library stops short where every collapse would turn a triangle over.
    kept = np.zeros(len(surface.triangles), bool)
    kept[np.argsort(-surface.areas_m2, kind="stable")[:limit]] = True
    return _without_crumbs(surface.part(kept & (surface.areas_m2 > 0)))


def _without_crumbs(surface: Surface) -> Surface:
    pieces = surface.pieces()
    areas_m2 = np.bincount(pieces, surface.areas_m2)
    least_m2 = min(_CRUMB_M2, _CRUMB_SHARE * areas_m2.max(initial=0))
    return surface.part(areas_m2[pieces] >= least_m2)


def _simplified(surface: Surface, count: int, holds_outlines: bool = False) -> Surface:
    if len(surface.triangles) <= count:
        return surface
    vertices, triangles = library("fast_simplification").simplify(
        surface.vertices,
        surface.triangles,
        None,
        count,
        _AGGRESSION,
        preserve_border=holds_outlines,
    )
    return Surface(vertices.astype(np.float32), triangles.astype(np.int32))


def _plugged(surface: Surface) -> Surface:
    """Each small hole gets a fan of triangles round its middle."""
    vertices, count = surface.vertices, len(surface.vertices)
    starts, ends = surface.triangles.ravel(), np.roll(surface.triangles, -1, axis=1).ravel()
    keys = np.minimum(starts, ends).astype(np.int64) * count + np.maximum(starts, ends)
    _, edges, uses = np.unique(keys, return_index=True, return_counts=True)
    edges = edges[uses == 1]
    starts, ends = starts[edges], ends[edges]
    rims = np.unique(linked(starts, ends, count)[starts], return_inverse=True)[1]
    sides = np.bincount(rims)
    middles = sums_of(vertices[starts], rims, len(sides)) / sides[:, None]
    lengths_m = np.bincount(rims, np.linalg.norm(vertices[starts] - vertices[ends], axis=1))
    # A fan that faces against its neighbours would be the back of a small piece.
    fans = np.cross(vertices[ends] - middles[rims], vertices[starts] - middles[rims])
    agreement = np.bincount(rims, (fans * surface.vertex_normals[starts]).sum(axis=1))
    is_plugged = ((lengths_m < _PINHOLE_RIM_M) & (agreement > 0))[rims]
    plugs = np.column_stack([ends, starts, count + rims])[is_plugged]
    whole = Surface(
        np.concatenate([vertices, middles], dtype=np.float32),
        np.concatenate([surface.triangles, plugs], dtype=np.int32),
    )
    return whole.part(np.ones(len(whole.triangles), bool))
