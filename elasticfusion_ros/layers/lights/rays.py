"""Reflected rays (Whelan et al., ElasticFusion, journal version, section 7.1.2).

The paper gives every surfel fields for its brightest view. Here only the surface that has shown a
highlight has them, in patches of a few surfels.
"""

from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2, Floats3, Ints2
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.projection import Rigid, as_rigid, move, rotate
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.layers.lights.cells import ANCHOR, Cells, Index, anchor, has_room, row_of
from elasticfusion_ros.layers.lights.mirroring import at_pixel, reflected

_PATCH_M = 0.04
_BRIGHTER = 1.2  # a patch must exceed its brightest view by this, which noise does not
_MAX_PIXELS = 1500  # of one frame; they bound its time

PATCH = np.dtype([*ANCHOR, ("excess", "f4")])  # equation 30, at its brightest view
Patches = Annotated[NDArray[Any], numba.from_dtype(PATCH)[::1]]


class BrightestViews:
    """A patch sends a ray whenever it looks brighter than ever before."""

    def __init__(self) -> None:
        self.cells = Cells(PATCH, _PATCH_M)

    def rays(
        self, excess: Bytes2, predicted: TimedView, map_from_camera: Transform
    ) -> tuple[TimedPoints, Array]:
        """Origins and directions. `excess` may be a whole factor smaller than the prediction."""
        view, flat = predicted.view, excess.ravel()
        lit = np.flatnonzero(flat > 0)
        lit = lit[:: len(lit) // _MAX_PIXELS + 1]
        lit = lit[np.argsort(~flat[lit], kind="stable")]  # each patch uses its brightest pixel
        step = view.camera.width // excess.shape[1]
        rows, columns = np.divmod(lit, excess.shape[1])
        pixels = np.column_stack([rows * step, columns * step, flat[lit]]).astype(np.int32)
        found = np.zeros((len(pixels), 7), np.float32)
        surface = view.vertices, view.normals, predicted.born_s, as_rigid(map_from_camera)
        self.cells.update(_renew, len(pixels), pixels, *surface, found)
        sent = found[found[:, 4:].any(axis=1)].astype(np.float64)
        return TimedPoints.from_table(sent[:, :4]), sent[:, 4:]

    def follow(self, correction: Correction) -> None:
        """Move the patches with a correction of the map."""
        self.cells.follow(correction, self.cells.used)


@kernel
def _renew(
    index: Index,
    patches: Patches,
    first: int,
    pixels: Ints2,
    vertices: Floats3,
    normals: Floats3,
    born_s: Floats2,
    map_from_camera: Rigid,
    rays: Floats2,
) -> int:
    for i in range(first, len(pixels)):
        if not has_room(index):
            return i
        v, u, excess = pixels[i, 0], pixels[i, 1], f32(pixels[i, 2])
        point = at_pixel(vertices, v, u)
        origin = move(map_from_camera, point)
        if point[2] > 0:
            patch = patches[row_of(index, origin)[0]]
            if excess > f32(_BRIGHTER) * patch.excess:
                anchor(patch, origin, born_s[v, u])
                patch.excess = excess
                ray = rotate(map_from_camera, reflected(point, at_pixel(normals, v, u)))
                rays[i, 0], rays[i, 1], rays[i, 2], rays[i, 3] = (*origin, born_s[v, u])
                rays[i, 4], rays[i, 5], rays[i, 6] = ray
    return len(pixels)
