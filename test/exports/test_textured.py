"""Cleaning and unwrapping, on surfaces whose shape is known."""

import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.textured.cleaning import cleaned
from elasticfusion_ros.io.textured.surface import Surface
from elasticfusion_ros.io.textured.unwrapping import unwrapped


def sheet(points):
    """Two triangles for each cell of (rows, columns, 3) points."""
    at = np.arange(points[..., 0].size, dtype=np.int32).reshape(points.shape[:2])
    a, b, c, d = at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]
    triangles = np.dstack([a, b, c, a, c, d]).reshape(-1, 3)
    return Surface(points.reshape(-1, 3).astype(np.float32), triangles)


def square_metre():
    y, x = np.mgrid[0:1:101j, 0:1:101j]
    return sheet(np.dstack([x, y, np.zeros_like(x)]))


def test_crumbs_go_and_pinholes_close_but_a_window_and_the_outline_stay():
    pytest.importorskip("fast_simplification")
    whole = square_metre()
    middles = whole.vertices[whole.triangles].mean(axis=1)[:, :2]
    from_pinhole, from_window = (np.abs(middles - each).max(axis=1) for each in (0.2, 0.6))
    is_crumb = from_window < 0.02
    clean = cleaned(whole.part((from_pinhole > 0.03) & (from_window > 0.2) | is_crumb), 7000)
    assert len(clean.triangles) <= 7000 and not clean.pieces().any()
    assert clean.areas_m2.sum() == pytest.approx(1 - 0.4**2, abs=0.002)
    assert clean.area_vectors[:, 2].min() > 0


def test_the_turns_of_a_spiral_ramp_do_not_share_texels():
    angle, radius_m = np.mgrid[0 : 6 * np.pi : 200j, 0.1:0.4:8j]
    x, y = 0.5 + radius_m * np.cos(angle), 0.5 + radius_m * np.sin(angle)
    flat = unwrapped(sheet(np.dstack([x, y, 0.02 * angle])), 0.002, 512)
    assert max(flat.size_px) <= 512 and flat.texel_m > 0.002
    points = np.full((*flat.size_px[::-1], 3), np.nan)
    points.reshape(-1, 3)[flat.texels] = flat.points
    triangles = flat.surface.triangles
    columns, rows = np.rint(flat.places_px[triangles].mean(axis=1)).astype(int).T
    gaps_m = points[rows, columns] - flat.surface.vertices[triangles].mean(axis=1)
    assert np.nanmax(np.abs(gaps_m)) < flat.texel_m and np.isnan(gaps_m).mean() < 0.01


def test_more_charts_than_a_texture_holds_are_refused():
    whole = square_metre()
    apart = whole.vertices[whole.triangles].reshape(-1, 3)
    with pytest.raises(InputError, match="fewer triangles"):
        unwrapped(Surface(apart, np.arange(len(apart), dtype=np.int32).reshape(-1, 3)), 0.01, 256)
