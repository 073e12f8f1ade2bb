"""The map of KinectFusion (Newcombe et al.)."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud, joined
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.maps.dense_map import DenseMap, Doomed
from elasticfusion_ros.maps.tsdf.block_store import BYTES_PER_BLOCK, Residency
from elasticfusion_ros.maps.tsdf.budget import budget_bytes
from elasticfusion_ros.maps.tsdf.combining import agreement, combined, filled
from elasticfusion_ros.maps.tsdf.erasing import erase_voxels
from elasticfusion_ros.maps.tsdf.integration import Readings
from elasticfusion_ros.maps.tsdf.surface import Surface
from elasticfusion_ros.maps.tsdf.volume import Volume

_log = logging.getLogger(__name__)
_FIRM_WEIGHT = 0.25  # views from 1 m: a surface with less is not exported
_ANY_WEIGHT = 0.003
_YOUNG_VIEWS = 10  # of the first few views all is shown
_RECALLED_VIEWS = 8  # a new block is told of the view this long ago, as if of twice as many
_SMALL_PIXELS = 5000
_SCRATCH_VIEWS = 15
_MIN_EXPLAINED, _NEARLY = 0.05, 0.5  # of the view, and of what the best volume explains


class TsdfMap(DenseMap):
    """One rigid volume, and another for each map that begins after a loss."""

    name, is_rigid, is_deformable = "tsdf", True, False

    def __init__(self, config: Config, workers: Workers, pager: Pager | None = None) -> None:
        self.volumes: list[Volume] = []
        self.primary: Volume | None = None  # the one that is fused and tracked against
        self.halt: str | None = None  # why the map has stopped growing
        self._config = config.volume
        self.voxel_m = config.volume.voxel_m
        self._far_m = 1.1 * config.input.max_depth_m
        self._budget_bytes = budget_bytes(config.volume)
        self._residency = Residency(pager, self._budget_bytes)
        self._workers = workers
        self._recent: deque[tuple[Readings, Transform]] = deque(maxlen=_RECALLED_VIEWS)
        self._surface = Surface()
        self._fused = 0
        self._scratch_until = 0  # so many views have been fused when the newest is worth keeping

    def fuse(self, view: View, map_from_camera: Transform, time_s: float) -> Transform | None:
        """Take in a measured view."""
        self.primary = self.primary or self._start_volume(map_from_camera, time_s)
        self._integrate(view, {self.primary: map_from_camera})
        return None

    def _start_volume(self, map_from_camera: Transform, time_s: float) -> Volume:
        self._scratch_until = self._fused + _SCRATCH_VIEWS if self.primary is None else 0
        self.volumes.append(Volume.around(self.voxel_m, map_from_camera, time_s, self._residency))
        return self.volumes[-1]

    def _integrate(self, view: View, poses: dict[Volume, Transform]) -> None:
        readings = Readings.of(view)
        for volume, map_from_camera in poses.items():
            first_new = volume.count
            self._grow(volume, volume.missing(view, map_from_camera))
            if len(self._recent) == _RECALLED_VIEWS and volume.count > first_new:
                volume.recall_empty(first_new, *self._recent[0], 2 * _RECALLED_VIEWS, self._workers)
            volume.integrate(readings, map_from_camera, self._config.max_weight, self._workers)
        self._recent.append((readings, map_from_camera))
        self._fused += 1
        self._residency.make_room()

    def _grow(self, volume: Volume, keys: np.ndarray) -> None:
        self._residency.make_room(len(keys) * BYTES_PER_BLOCK)
        if volume.allocate(keys, self._spare_bytes()):
            return
        if self._residency.pager.problem:
            self._stop_growing(
                f"Its memory is full, and {self._residency.pager.folder} takes no more of it: free "
                "space there, or change volume.swap_folder."
            )
        self._stop_growing(
            f"With voxels of {self.voxel_m:g} m it has filled its {self.saved_bytes() / 1e6:.0f} "
            "MB of memory: raise volume.voxel_m or volume.memory_mb."
        )

    def _spare_bytes(self) -> float:
        """A limit that the user has set is one on the whole map, with what is paged out."""
        return self._budget_bytes - (self.saved_bytes() if self._config.memory_mb else self.nbytes)

    def _stop_growing(self, reason: str) -> None:
        if self.halt is None:
            self.halt = f"The map has stopped growing; what it holds is kept. {reason}"
            _log.warning("%s", self.halt)

    @property
    def nbytes(self) -> int:
        """The memory that the volumes hold."""
        return self._residency.nbytes

    def predict(
        self, background: View, map_from_camera: Transform, whole: bool = False
    ) -> TimedView:
        """A ray cast of the primary volume, or of all that are in view, over `background`."""
        shown = (
            [self.primary]
            if self.primary and not whole
            else self._near(background, map_from_camera)
        )
        casts = [
            each.cast(background, map_from_camera, self._far_m, self._workers) for each in shown
        ]
        view = filled(combined(casts, background.pinhole), background) if casts else background
        self._residency.make_room()
        born_s = shown[0].born_s if shown else 0.0
        return TimedView(view, np.full(view.depth.shape, born_s, np.float32))

    def _near(self, view: View, map_from_camera: Transform) -> list[Volume]:
        """The volumes that may be in view, ready to be cast."""
        return self.volumes

    def sample_nodes(self) -> TimedPoints:
        """None, since a volume is rigid."""
        return TimedPoints.joined([])

    def follow(self, correction: Correction) -> None:
        """Move each volume with the keyframe at which it began."""
        for volume in self.volumes:
            volume.map_from_volume = correction.at(volume.born_s) @ volume.map_from_volume
        self._recent.clear()

    def resume(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """Go on in the oldest volume that explains the view nearly as well as any, or a new one."""
        small, near = view.at_most(_SMALL_PIXELS), self._near(view, map_from_camera)
        casts = (each.cast(small, map_from_camera, self._far_m, self._workers) for each in near)
        shares = dict(zip(near, (agreement(cast, small) for cast in casts), strict=True))
        enough = max(_MIN_EXPLAINED, *(_NEARLY * share for share in shares.values()), 0)
        before = self.primary
        self.primary = next((v for v in self.volumes if shares.get(v, 0) >= enough), None)
        # Every session begins a volume, and soon finds that an older one shows the same place.
        is_merge = not self._recent and before in shares and self.primary not in (None, before)
        if is_merge and before is self.volumes[-1] and self._fused < self._scratch_until:
            self._drop_newest()
        self._recent.clear()

    def _drop_newest(self) -> None:
        self.volumes.pop()
        self._scratch_until = 0

    def saved_bytes(self) -> int:
        """That of all blocks, paged out or not."""
        return sum(volume.nbytes for volume in self.volumes)

    def state(self) -> State:
        """A copy of all volumes."""
        return {
            **nested(**{f"volume_{i}": each.state() for i, each in enumerate(self.volumes)}),
            "volumes": np.array(len(self.volumes), np.int64),
            "voxel_m": np.array(self.voxel_m),
            "fused": np.array(self._fused, np.int64),
        }

    def state_without(self, doomed: Doomed) -> State:
        """The blocks stay, with unseen voxels."""
        erase_voxels(state := self.state(), doomed)
        return state

    def restore(self, state: State, time_s: float) -> None:
        """Take over the volumes of a state, and their voxel size."""
        self._fused = int(checked(state, "fused", np.int64))
        self.voxel_m = float(checked(state, "voxel_m", np.float64))
        require(1e-4 < self.voxel_m < 10, "voxel_m")
        count = int(checked(state, "volumes", np.int64))
        self.volumes = [
            Volume.restored(part(state, f"volume_{i}"), self.voxel_m, self._residency)
            for i in range(count)
        ]
        require((np.diff([*(each.born_s for each in self.volumes), time_s]) > 0).all(), "born_s")

    @property
    def min_weight(self) -> float:
        """What a voxel needs to be exported."""
        firm = min(_FIRM_WEIGHT, self._config.max_weight)
        return _ANY_WEIGHT if self._fused <= _YOUNG_VIEWS else firm

    def cloud(self) -> Cloud:
        """The points of each volume, on their combined surface."""
        return joined(self.pieces())

    def pieces(self) -> Iterator[Cloud]:
        """The same, with only a few pages open at a time."""
        return self._surface.pieces(self.volumes, self.primary, self.min_weight)

    def preview(self, max_points: int) -> Cloud:
        """About so many of them. Volumes that have not changed are not read again."""
        every = len(self) // max_points + 1
        return self._surface.thinned(self.volumes, self.primary, self.min_weight, every)

    def __len__(self) -> int:
        return sum(volume.point_count(self.min_weight) for volume in self.volumes)

    def mesh(self, config: Config, part: MapPart, cloud: Callable[[], Cloud]) -> Mesh:
        """The volumes' combined surface, by marching cubes."""
        from elasticfusion_ros.maps.tsdf.meshing import mesh_of_volumes

        mesh = mesh_of_volumes([v for v in self.volumes if part.holds(v.born_s)], self.min_weight)
        return replace(mesh, vertices=mesh.vertices - part.origin.astype(np.float32))

    def settings(self, config: Config) -> dict[str, Any]:
        """A loaded map keeps its voxel size."""
        settings = super().settings(config)
        settings["volume"]["voxel_m"] = self.voxel_m
        return settings

    def report(self) -> dict[str, Any]:
        """Its keys of `report.json`."""
        return {"model": self.name, "volume": self._facts()}

    def _facts(self) -> dict[str, Any]:
        return {
            "voxel_m": self.voxel_m,
            "volumes": len(self.volumes),
            "blocks": sum(len(volume.keys) for volume in self.volumes),
            "memory_mb": round(self.nbytes / 1e6, 1),
            "halt": self.halt,
        }
