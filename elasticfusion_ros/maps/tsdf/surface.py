"""The points of several volumes as one cloud."""

from dataclasses import fields, replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.maps.tsdf.field import on_combined_surface
from elasticfusion_ros.maps.tsdf.volume import Volume


class Surface:
    """Extracts clouds. It caches thinned points, so a display does not reread paged volumes."""

    def __init__(self) -> None:
        self._kept: dict[Volume, tuple[object, Cloud]] = {}

    @staticmethod
    def whole(volumes: list[Volume], primary: Volume | None, min_weight: float) -> Cloud:
        """All points."""
        boxes = np.array([volume.box() for volume in volumes])
        parts = {each: _part(volumes, boxes, i, min_weight, 1) for i, each in enumerate(volumes)}
        return _joined(parts, primary)

    def thinned(
        self, volumes: list[Volume], primary: Volume | None, min_weight: float, max_every: int
    ) -> Cloud:
        """Every nth point. n is a power of two, so that it seldom changes as the map grows."""
        self._kept = {volume: self._kept[volume] for volume in volumes if volume in self._kept}
        every = 1 << max_every.bit_length() - 1
        boxes = np.array([volume.box() for volume in volumes])
        for index, volume in enumerate(volumes):
            version = every, min_weight, volume.changes, volume.map_from_volume.tobytes()
            if volume not in self._kept or self._kept[volume][0] != version:
                self._kept[volume] = version, _part(volumes, boxes, index, min_weight, every)
        return _joined({volume: self._kept[volume][1] for volume in volumes}, primary)


def _part(
    volumes: list[Volume], boxes: np.ndarray, index: int, min_weight: float, every: int
) -> Cloud:
    low, high = boxes[index]
    touching = np.flatnonzero(((boxes[:, 0] < high) & (boxes[:, 1] > low)).all(axis=1))
    others = [volumes[other] for other in touching if other != index]
    cloud = volumes[index].cloud(min_weight, every)
    return on_combined_surface(cloud, others) if others else cloud


def _joined(parts: dict[Volume, Cloud], primary: Volume | None) -> Cloud:
    """The volumes' clouds as one. A point has its volume's age, and is active in the primary."""
    clouds = list(parts.values()) or [Volume(1.0, np.eye(4)).cloud(1.0)]
    names = [f.name for f in fields(Cloud) if f.default is not None]  # not the optional ones
    cloud = Cloud(*(np.concatenate([getattr(c, name) for c in clouds]) for name in names))
    counts = np.array([len(part) for part in parts.values()], np.intp)
    born_s = np.repeat(np.array([volume.born_s for volume in parts], np.float32), counts)
    active = np.repeat([volume is primary for volume in parts], counts) if primary else None
    return replace(cloud, born_s=born_s, active=active)
