"""From the ray casts of one or more volumes to a view."""

import numpy as np

from elasticfusion_ros.core.geometry.projection import Pinhole, surface_thickness_m
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.tsdf.raycast import Hits


def _same_surface(camera: Pinhole, depth_m: np.ndarray, others_m: np.ndarray) -> np.ndarray:
    near = np.abs(others_m - depth_m) < surface_thickness_m(camera, depth_m)  # type: ignore[arg-type]
    return np.asarray(near & (others_m > 0))


def combined(casts: list[Hits], camera: Pinhole) -> Hits:
    """A cast of the combined volume (Kähler et al., equation 8) from those of its parts.

    Near a surface each distance is linear along the ray, so their weighted sum is zero at the
    weighted mean of their own zeros.
    """
    if len(casts) == 1:
        return casts[0]
    depths_m, weights, colours = map(np.stack, zip(*casts, strict=True))
    front_m = np.where(depths_m > 0, depths_m, np.float32(1e3)).min(axis=0)
    shares = weights * _same_surface(camera, front_m, depths_m)
    total = shares.sum(axis=0)
    shares /= np.maximum(total, 1e-9)
    colour = np.rint(np.einsum("nvu,nvuc->vuc", shares, colours)).astype(np.uint8)
    colour[total == 0] = colours[0][total == 0]
    return Hits((shares * depths_m).sum(axis=0), total, colour)


def filled(hits: Hits, background: View) -> View:
    """The cast as a view, with the background in its holes."""
    depth_m = np.where(hits.depth_m > 0, hits.depth_m, background.depth)
    colour = None if background.colour is None else hits.colour
    return View.from_depth(background.camera, depth_m, colour, background.noise)


def agreement(hits: Hits, measured: View) -> float:
    """The share of the image in which the cast met the measured surface."""
    return float(_same_surface(measured.pinhole, measured.depth, hits.depth_m).mean())
