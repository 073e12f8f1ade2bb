"""The points of several volumes as one cloud."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud, joined
from elasticfusion_ros.maps.tsdf.field import on_combined_surface
from elasticfusion_ros.maps.tsdf.volume import Volume


class Surface:
    """Extracts clouds. It caches thinned points, so a display does not reread paged volumes."""

    def __init__(self) -> None:
        self._kept: dict[Volume, tuple[object, Cloud]] = {}

    @staticmethod
    def pieces(volumes: list[Volume], primary: Volume | None, min_weight: float) -> Iterator[Cloud]:
        """All points, a few blocks at a time."""
        volumes = volumes or [Volume(1.0, np.eye(4))]
        boxes = np.array([volume.box() for volume in volumes])
        for volume in volumes:
            for piece in _pieces(volume, volumes, boxes, min_weight, 1):
                yield _aged(piece, volume, primary)

    def thinned(
        self, volumes: list[Volume], primary: Volume | None, min_weight: float, max_every: int
    ) -> Cloud:
        """Every nth point. n is a power of two, so that it seldom changes as the map grows."""
        volumes = volumes or [Volume(1.0, np.eye(4))]
        self._kept = {volume: self._kept[volume] for volume in volumes if volume in self._kept}
        every = 1 << max_every.bit_length() - 1
        boxes = np.array([volume.box() for volume in volumes])
        for volume in volumes:
            version = every, min_weight, volume.changes, volume.map_from_volume.tobytes()
            if volume not in self._kept or self._kept[volume][0] != version:
                cloud = joined(_pieces(volume, volumes, boxes, min_weight, every))
                self._kept[volume] = version, cloud
        return joined(_aged(self._kept[volume][1], volume, primary) for volume in volumes)


def _pieces(
    volume: Volume, volumes: list[Volume], boxes: np.ndarray, min_weight: float, every: int
) -> Iterator[Cloud]:
    for piece in volume.pieces(min_weight, every):
        low = piece.positions.min(axis=0, initial=np.inf)
        high = piece.positions.max(axis=0, initial=-np.inf)
        touching = np.flatnonzero(((boxes[:, 0] < high) & (boxes[:, 1] > low)).all(axis=1))
        others = [volumes[other] for other in touching if volumes[other] is not volume]
        yield on_combined_surface(piece, others) if others else piece


def _aged(cloud: Cloud, volume: Volume, primary: Volume | None) -> Cloud:
    """A point has its volume's age, and is active in the primary."""
    active = np.full(len(cloud), volume is primary) if primary else None
    return replace(cloud, born_s=np.full(len(cloud), volume.born_s, np.float32), active=active)
