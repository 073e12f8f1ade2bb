"""The two sides of an alignment: points that move, and an image that they are looked up in."""

from dataclasses import dataclass
from typing import Annotated, Any, Protocol, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.compute.lanes import CHANNELS, put
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import Pinhole
from elasticfusion_ros.core.geometry.view import View

BLOCK = 256  # points: a block and its scratch rows stay in the first-level cache
# The variance is along the normal, and 0 but for the surfels of a map that knows it.
_FIELDS = "x", "y", "z", "nx", "ny", "nz", "grey", "variance_m2"
POINTS = np.dtype([(name, "f4", BLOCK) for name in _FIELDS])
PointBlocks = Annotated[NDArray[Any], numba.from_dtype(POINTS)[::1]]

_COARSEST_PIXELS = 2400  # 40x30 from the usual sizes
_MAX_POINTS = 10_000  # of a level: the usual sizes get 4800


class Images(Protocol):
    """A `View`, or its counterpart on a GPU."""

    @property
    def camera(self) -> Camera: ...

    @property
    def colour(self) -> object | None: ...

    @property
    def halved(self) -> Self: ...


_Images = TypeVar("_Images", bound=Images)


@dataclass(frozen=True, eq=False)
class SourceLevel:
    """A view's points. The last block is padded with zeros."""

    view: View
    blocks: PointBlocks
    pixels_per_point: int

    @property
    def weight(self) -> float:
        """Of each point in the normal equations."""
        return point_weight(self.pixels_per_point)


@dataclass(frozen=True, eq=False)
class TargetLevel:
    """A view with its channels interleaved: z, nx, ny, nz, grey, its two slopes, and validity."""

    view: View
    pinhole: Pinhole
    image: Floats3


def source_pyramid(view: View) -> list[SourceLevel]:
    """The moving side of an alignment, finest level first."""
    return [source_level(level) for level in pyramid(view)]


def target_pyramid(view: View) -> list[TargetLevel]:
    """The fixed side of an alignment, finest level first."""
    return [target_level(level) for level in pyramid(view)]


def pyramid(view: _Images) -> list[_Images]:
    """The view and its halves, finest first."""
    levels = [view]
    while not _is_coarsest(camera := levels[-1].camera) and min(camera.width, camera.height) >= 16:
        levels.append(levels[-1].halved)
    return levels


def cell_px(camera: Camera) -> int:
    """The side of the cells that give one point each. More points would only share their errors."""
    cell = 1 if _is_coarsest(camera) else 2
    while camera.width * camera.height > _MAX_POINTS * cell**2:
        cell *= 2
    return cell


def point_weight(pixels_per_point: int) -> float:
    """A point counts once for each 2x2 pixels, so that the size of its cell changes no prior."""
    return max(pixels_per_point / 4, 1.0)


def _is_coarsest(camera: Camera) -> bool:
    return camera.width * camera.height <= _COARSEST_PIXELS


def source_level(view: View) -> SourceLevel:
    """One level of the moving side."""
    cell = cell_px(view.camera)
    blocks = np.zeros(view.depth.size // cell**2 // BLOCK + 1, POINTS)
    count = _choose_points(view.vertices, view.normals, view.grey, cell, blocks)
    return SourceLevel(view, blocks[: -(-count // BLOCK)], cell**2)


def target_level(view: View) -> TargetLevel:
    """One level of the fixed side."""
    image = np.empty((*view.depth.shape, CHANNELS), np.float32)
    _interleave(view.depth, view.normals, view.grey, image)
    return TargetLevel(view, view.pinhole, image)


@inlined
def _slopes(grey: Floats2, v: int, along: Floats1, down: Floats1) -> None:
    """Sobel's slopes of one row, in grey levels per pixel. The two end pixels are not written."""
    above, level, below = grey[max(v - 1, 0)], grey[v], grey[min(v + 1, len(grey) - 1)]
    for west in range(len(level) - 2):
        u, east = west + 1, west + 2
        falling, rising = below[east] - above[west], above[east] - below[west]
        along[u] = f32(0.125) * (falling + rising) + f32(0.25) * (level[east] - level[west])
        down[u] = f32(0.125) * (falling - rising) + f32(0.25) * (below[u] - above[u])


@kernel
def _choose_points(
    vertices: Floats3,
    normals: Floats3,
    grey: Floats2,
    cell: int,
    blocks: PointBlocks,
) -> int:
    """Of the 2x2 pixels amid each cell, the one with a surface whose intensity changes fastest.

    The steepest of a wider cell would be the ones that blur and a rolling shutter err most.
    """
    count, width, side = 0, grey.shape[1], min(cell, 2)
    margin = (cell - side) // 2
    along, down = np.zeros(width, np.float32), np.zeros(width, np.float32)
    # The best of each column, in a band of cells.
    scores, rows = np.empty(width, np.float32), np.empty(width, np.int32)
    for band in range(grey.shape[0] // cell):
        for u in range(width):
            scores[u] = f32(-1)
        for v in range(band * cell + margin, band * cell + margin + side):
            _slopes(grey, v, along, down)
            z = vertices[2, v]
            for u in range(width):
                steepness = along[u] * along[u] + down[u] * down[u]
                is_better = (z[u] > f32(0)) & (steepness > scores[u])
                rows[u] = i32(v) if is_better else rows[u]
                scores[u] = steepness if is_better else scores[u]
        for column in range(width // cell):
            first, last = u32(column * cell + margin), u32(column * cell + margin + side - 1)
            best = last if scores[last] > scores[first] else first
            if scores[best] >= f32(0):
                block, i, row = blocks[count // BLOCK], count % BLOCK, u32(rows[best])
                block.x[i], block.nx[i] = vertices[0, row, best], normals[0, row, best]
                block.y[i], block.ny[i] = vertices[1, row, best], normals[1, row, best]
                block.z[i], block.nz[i] = vertices[2, row, best], normals[2, row, best]
                block.grey[i] = grey[row, best]
                count += 1
    return count


@kernel
def _interleave(depth: Floats2, normals: Floats3, grey: Floats2, out: Floats3) -> None:
    along, down = np.zeros(depth.shape[1], np.float32), np.zeros(depth.shape[1], np.float32)
    for v in range(depth.shape[0]):
        _slopes(grey, v, along, down)
        z, nx, ny, nz = depth[v], normals[0, v], normals[1, v], normals[2, v]
        greys, row = grey[v], out[v]
        for u in range(len(z)):
            valid = f32(1) if z[u] > f32(0) else f32(0)
            put(row, u, (z[u], nx[u], ny[u], nz[u], greys[u], along[u], down[u], valid))
