"""One sparse volume, and its pose in the map."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import as_pinhole, as_rigid
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.state import State, checked, checked_pages, page_array, require
from elasticfusion_ros.maps.tsdf.block_store import (
    BYTES_PER_BLOCK,
    PAGE_SLOTS,
    BlockStore,
    Residency,
)
from elasticfusion_ros.maps.tsdf.blocks import (
    BLOCK,
    SIDE,
    Grid,
    Keys,
    coordinates_of,
    insert,
)
from elasticfusion_ros.maps.tsdf.integration import (
    Readings,
    Update,
    find_missing,
    integrate_blocks,
)
from elasticfusion_ros.maps.tsdf.points import count_points, list_points
from elasticfusion_ros.maps.tsdf.raycast import Hits, Rays, cast_rays
from elasticfusion_ros.maps.tsdf.visibility import TILE_PX, find_visible

_NO_KEY = -1
_UNCOUNTED = -1
_BEHIND_VOXELS = 12  # blocks that lie farther behind all readings are not looked at
_SLOTS_AT_ONCE = 8 * PAGE_SLOTS  # of what reads a whole volume
_FACES = [1, 2, 4]  # of `Grid.ahead`
_MARGIN_PX = 2 * TILE_PX


class Volume:
    """Blocks in order of allocation, after the void one. Its methods open the pages they need."""

    def __init__(
        self,
        voxel_m: float,
        map_from_volume: Transform,
        born_s: float = 0.0,
        residency: Residency | None = None,
    ) -> None:
        self.voxel_m = voxel_m
        self.map_from_volume = map_from_volume
        self.born_s = born_s
        self.count = 1  # of the slots in use
        self.changes = 0
        self._store = BlockStore(residency or Residency())
        self._store.grow(1)
        self._keys: Keys = np.full(1, _NO_KEY, np.int64)
        self._ahead = np.zeros((1, 8), np.int32)
        self._table = np.zeros(4, np.int32)
        self._points = np.zeros(1, np.int32)  # by slot, for this least weight:
        self._counted_from = 0.0

    @classmethod
    def around(
        cls,
        voxel_m: float,
        map_from_camera: Transform,
        born_s: float,
        residency: Residency | None = None,
    ) -> "Volume":
        """An empty volume whose blocks line up with the map's axes, and are numbered from here."""
        map_from_volume, block_m = np.eye(4), SIDE * voxel_m
        map_from_volume[:3, 3] = np.round(map_from_camera[:3, 3] / block_m) * block_m
        return cls(voxel_m, map_from_volume, born_s, residency)

    @property
    def grid(self) -> Grid:
        """The arrays, for a kernel. Of the blocks, only those of open pages are there."""
        return Grid(self._store.array, self._keys, self._ahead, self._table)

    @property
    def keys(self) -> Keys:
        """The keys of the allocated blocks, without the void one."""
        return self._keys[1 : self.count]

    @property
    def nbytes(self) -> int:
        """Its size with all pages open."""
        return self.count * BYTES_PER_BLOCK

    @property
    def map_from_voxels(self) -> Transform:
        """The transform from voxel coordinates to the map, including the scale."""
        return self.map_from_volume * [self.voxel_m, self.voxel_m, self.voxel_m, 1]

    @property
    def voxels_from_map(self) -> Transform:
        """The inverse of `map_from_voxels`."""
        return np.diag([*[1 / self.voxel_m] * 3, 1]) @ inverse(self.map_from_volume)

    def centres(self) -> Array:
        """The middle of each block, in the map."""
        corners = SIDE * np.column_stack(coordinates_of(self.keys))
        return transform_points(self.map_from_voxels, corners + (SIDE - 1) / 2)

    def missing(self, view: View, map_from_camera: Transform) -> Keys:
        """The blocks that a view's surface needs, and the volume lacks."""
        block_px = SIDE * self.voxel_m * view.camera.fx / max(float(view.depth.max()), 1e-3)
        stride = int(np.clip(block_px / 2, 1, 4))
        found = np.empty(3 * view.depth[::stride, ::stride].size, np.int64)
        pose = as_rigid(self.voxels_from_map @ map_from_camera)
        count = find_missing(
            self.grid, view.vertices, view.normals, view.pinhole, stride, pose, self.voxel_m, found
        )
        # In the image's order, so that if only some fit, they make a patch of the surface.
        return found[np.sort(np.unique(found[:count], return_index=True)[1])]

    def box(self) -> Array:
        """(2, 3): the least and the greatest corner of a box round its blocks, in the map."""
        centres = self.centres() if self.count > 1 else self.map_from_volume[None, :3, 3]
        return np.array(
            [centres.min(0) - SIDE * self.voxel_m, centres.max(0) + SIDE * self.voxel_m]
        )

    def allocate(self, keys: Keys, spare_bytes: float = np.inf) -> bool:
        """Add absent blocks. False if not all of them fit."""
        fitting = keys[: int(min(max(spare_bytes, 0) / BYTES_PER_BLOCK, len(keys)))]
        wanted = self.count + len(fitting)
        try:
            if wanted > len(self._keys):
                self._reserve(wanted + len(self._keys) // 16)
            self._store.grow(wanted)
        except MemoryError:
            return False
        self.count = insert(self.grid, self.count, fitting)
        return len(fitting) == len(keys)

    def _reserve(self, slots: int) -> None:
        if 2 * slots > len(self._table):
            self._index(self.keys, slots)
        else:
            self._points.resize(slots, refcheck=False)
            self._ahead.resize((slots, 8), refcheck=False)
            self._keys = np.append(self._keys, np.full(slots - len(self._keys), _NO_KEY))

    def _index(self, keys: Keys, slots: int) -> None:
        counted = self._points[: self.count]
        self._keys, self._ahead, self._table, self._points = (  # all or none, if memory runs out
            np.full(slots, _NO_KEY, np.int64),
            np.zeros((slots, 8), np.int32),
            np.zeros(1 << (3 * slots).bit_length(), np.int32),
            np.full(slots, _UNCOUNTED, np.int32),
        )
        self._points[: len(counted)] = counted
        self.count = insert(self.grid, 1, keys)

    def integrate(
        self, readings: Readings, map_from_camera: Transform, max_weight: float, workers: Workers
    ) -> None:
        """Integrate a view into the blocks that are already allocated."""
        horizon_m = readings.farthest_m + np.float32(_BEHIND_VOXELS * self.voxel_m)
        slots, _ = self._visible(readings.camera, map_from_camera, horizon_m)
        update = Update(*narrowed((self.voxel_m, 1, max_weight, readings.coloured, -1)))
        self._update(slots, readings, map_from_camera, update, workers)

    def recall_empty(
        self,
        first: int,
        readings: Readings,
        map_from_camera: Transform,
        views: float,
        workers: Workers,
    ) -> None:
        """Carve into the blocks from slot `first` on the free space that an earlier view saw.

        A dense volume remembers free space, so whatever passes through leaves no surface. Here a
        block has no past, and would believe the first thing that it saw.
        """
        slots = np.arange(first, self.count, dtype=np.int32)
        update = Update(*narrowed((self.voxel_m, views, views, 0, 3)))
        self._update(slots, readings.wary, map_from_camera, update, workers)

    def _update(
        self, slots: Ints1, readings: Readings, pose: Transform, update: Update, workers: Workers
    ) -> None:
        images = readings.depth_m.ravel(), readings.looks.ravel(), readings.pinhole
        camera_from_voxels = as_rigid(inverse(pose) @ self.map_from_voxels)
        self._store.use(slots, writing=True)
        workers.share(integrate_blocks, self.grid, slots, *images, camera_from_voxels, update)
        self._points[slots] = _UNCOUNTED
        self.changes += 1

    def cast(self, guide: View, map_from_camera: Transform, far_m: float, workers: Workers) -> Hits:
        """The surface as the camera of `guide` sees it. Holes have depth 0 and its colour."""
        camera, size = guide.camera, guide.depth.shape
        horizon_m = np.full([-(-side // TILE_PX) for side in size], far_m, np.float32)
        slots, spans_m = self._visible(camera, map_from_camera, horizon_m)
        if not self._store.is_whole:
            slots = self._near_view(camera, map_from_camera, far_m)
        self.grid_around(slots)
        colour = np.zeros((*size, 3), np.uint8) if guide.colour is None else guide.colour.copy()
        hits = Hits(np.zeros(size, np.float32), np.zeros(size, np.float32), colour)
        pose = as_rigid(self.voxels_from_map @ map_from_camera)
        surface = spans_m, guide.vertices, guide.normals
        rays = Rays(guide.pinhole, pose, narrowed(self.voxel_m)[0], *surface)
        workers.share(cast_rays, self.grid, rays, hits)
        return hits

    def _near_view(self, camera: Camera, map_from_camera: Transform, far_m: float) -> Ints1:
        """The blocks that a ray may touch, with a margin, as what is visible is only estimated."""
        width, height = camera.width + 2 * _MARGIN_PX, camera.height + 2 * _MARGIN_PX
        wider = replace(
            camera, width=width, height=height, cx=camera.cx + _MARGIN_PX, cy=camera.cy + _MARGIN_PX
        )
        tiles = -(-height // TILE_PX), -(-width // TILE_PX)
        horizon_m = np.full(tiles, far_m + SIDE * self.voxel_m, np.float32)
        return self._visible(wider, map_from_camera, horizon_m)[0]

    def grid_around(self, slots: Ints1) -> Grid:
        """With all that is needed to interpolate within these blocks, until the next use."""
        self._store.use(self._ahead[slots])
        return self.grid

    def _visible(
        self, camera: Camera, map_from_camera: Transform, horizon_m: Floats2
    ) -> tuple[Ints1, Floats3]:
        slots = np.empty(self.count, np.int32)
        spans_m = np.stack([horizon_m, np.zeros_like(horizon_m)])
        pose = as_rigid(inverse(map_from_camera) @ self.map_from_voxels)
        view = as_pinhole(camera), pose, self.voxel_m, horizon_m
        return slots[: find_visible(self._keys[: self.count], *view, slots, spans_m)], spans_m

    def point_count(self, min_weight: float) -> int:
        """How many points `cloud` gives. Only the blocks that have changed are read."""
        if min_weight != self._counted_from:
            self._points[:], self._counted_from = _UNCOUNTED, min_weight
        counts = self._points[: self.count]
        stale = np.flatnonzero(counts == _UNCOUNTED).astype(np.int32)
        for slots in _in_turns(stale):
            self._store.use(slots)
            count_points(self._store.array, slots, min_weight, counts)
        return int(counts.sum())

    def pieces(self, min_weight: float, every: int = 1) -> Iterator[Cloud]:
        """The surface in the map, about one point to a voxel's face; or every nth of those."""
        self.point_count(min_weight)
        ahead, passed = self._ahead[: self.count, _FACES], 0
        behind = np.zeros_like(ahead)
        np.put_along_axis(behind, ahead, np.arange(self.count, dtype=np.int32)[:, None], 0)
        shown = np.flatnonzero(self._points[: self.count]).astype(np.int32)
        for slots in _in_turns(shown) or [shown]:
            self._store.use(np.column_stack([slots, ahead[slots], behind[slots]]))
            yield self._cloud(slots, min_weight, every, -passed % every)
            passed += int(self._points[slots].sum())

    def _cloud(self, slots: Ints1, min_weight: float, every: int, first: int) -> Cloud:
        count = len(range(first, self._points[slots].sum(), every))
        positions, normals = np.empty((2, count, 3), np.float32)
        colours, weights = np.empty((count, 3), np.uint8), np.empty(count, np.float32)
        rows, pose = (positions, normals, colours, weights), as_rigid(self.map_from_voxels)
        list_points(self.grid, slots, min_weight, every, first, pose, *rows)
        return Cloud(positions, normals, colours, np.full(count, self.voxel_m, np.float32), weights)

    def state(self) -> State:
        """A copy of everything, which shares the pages that have not changed."""
        return {
            "pages": page_array(self._store.pages()),
            "keys": self.keys.copy(),
            "pose": self.map_from_volume.copy(),
            "born_s": np.array(self.born_s, np.float64),
        }

    @classmethod
    def restored(cls, state: State, voxel_m: float, residency: Residency) -> "Volume":
        """The inverse of `state`. Its pages stay closed until they are needed."""
        pose = checked(state, "pose", np.float64, 4, 4)
        require(np.allclose(inverse(pose) @ pose, np.eye(4), atol=1e-4), "pose")
        volume = cls(voxel_m, pose, float(checked(state, "born_s", np.float64)), residency)
        keys = checked(state, "keys", np.int64, None)
        require((keys >= 0).all(), "keys")
        count = len(keys) + 1
        if "pages" in state:
            pages = checked_pages(state, "pages")
        else:  # earlier maps have one array
            blocks = checked(state, "blocks", BLOCK, count)
            pages = [
                Page(blocks[i : i + PAGE_SLOTS].view(np.uint8)) for i in range(0, count, PAGE_SLOTS)
            ]
        sizes = np.diff(np.arange(0, count, PAGE_SLOTS), append=count) * BLOCK.itemsize
        require(sizes.tolist() == [len(page) for page in pages], "pages")
        require(not pages[0].read(once=True)[: BLOCK.itemsize].any(), "pages")
        volume._store = BlockStore(residency)
        volume._store.adopt(pages)
        volume._index(keys, count)
        require(volume.count == count, "keys")
        return volume


def _in_turns(slots: Ints1) -> list[Ints1]:
    return [slots[i : i + _SLOTS_AT_ONCE] for i in range(0, len(slots), _SLOTS_AT_ONCE)]
