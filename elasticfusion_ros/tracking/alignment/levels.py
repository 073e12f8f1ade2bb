"""The two sides of an alignment: points that move, and an image that they are looked up in."""

from dataclasses import dataclass
from typing import Annotated, Any, Protocol, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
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
    """Above the coarsest level, the best pixel of each 2x2 cell says as much as all four."""
    return 1 if _is_coarsest(camera) else 2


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
    """From each cell, the pixel with a surface whose intensity changes fastest."""
    count = 0
    depth, width = vertices[2].ravel(), grey.shape[1]
    score = np.empty(grey.size, np.float32)
    along, down = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for v in range(grey.shape[0]):
        _slopes(grey, v, along, down)
        z, row = vertices[2, v], score[v * width :]
        for u in range(width):
            steepness = along[u] * along[u] + down[u] * down[u]
            row[u] = steepness if z[u] > f32(0) else f32(-1)
    places, facings = vertices.reshape(3, -1), normals.reshape(3, -1)
    greys = grey.ravel()
    for v in range(grey.shape[0] // cell):
        for u in range(width // cell):
            first = best = np.uint64(cell * (v * width + u))
            if cell == 2:
                for step in (1, width, width + 1):
                    other = first + np.uint64(step)
                    best = other if score[other] > score[best] else best
            if score[best] >= f32(0):
                block, i = blocks[count // BLOCK], count % BLOCK
                block.x[i], block.y[i], block.z[i] = places[0, best], places[1, best], depth[best]
                block.nx[i], block.ny[i] = facings[0, best], facings[1, best]
                block.nz[i], block.grey[i] = facings[2, best], greys[best]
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
