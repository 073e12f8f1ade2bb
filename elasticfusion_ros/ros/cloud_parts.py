"""The home map's points. Only the parts that have changed are read from the map again."""

import math
import time
from collections.abc import Hashable

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField
from sensor_msgs_py import point_cloud2
from std_msgs.msg import Header

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.io.exports.colouring import coloured
from elasticfusion_ros.io.exports.one_map import cloud_of
from elasticfusion_ros.io.exports.thinning import spread, thinned

_TURN_S = 0.02  # after which frames have theirs
_SHARES_PER_OCTAVE = 4  # all parts are read again when the share that is shown steps down
_FIELDS = [
    PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32, count=1)
    for index, name in enumerate(("x", "y", "z", "rgb"))
]


class CloudParts:
    """Of one back end, in one of the `COLOURINGS`."""

    def __init__(self, backend: Backend, colouring: str) -> None:
        self._backend, self._colouring = backend, colouring
        self._held: dict[int, tuple[Hashable, Floats2]] = {}
        self._waiting: set[int] = set()  # to be read before the next message
        self._sent: tuple[int, dict[int, Hashable]] | None = None
        self.is_current = False  # whether the last message shows the map as `message` last saw it

    def message(self, header: Header, limit: int) -> PointCloud2 | None:
        """None if the last one still holds, and until all parts that have changed are read."""
        backend, until_s = self._backend, time.thread_time() + _TURN_S
        parts, home = backend.model.parts(), backend.layout.part(backend.atlas.home)
        share = _share(limit, sum(count for count, _ in parts.values()))
        shown = share, backend.atlas.home, backend.atlas.regroupings, home.origin.tobytes()
        versions: dict[int, Hashable] = {key: (parts[key][1], shown) for key in parts}
        self.is_current = (limit, versions) == self._sent
        if self.is_current:
            return None
        self._held = {key: each for key, each in self._held.items() if key in parts}
        stale = {key for key in parts if self._held.get(key, (None,))[0] != versions[key]}
        # What changes meanwhile waits for the next message, or none might ever be complete.
        self._waiting = self._waiting & stale if self._waiting else stale
        while self._waiting:
            points = max(math.ceil(share * parts[key := self._waiting.pop()][0]), 1)
            cloud = thinned(cloud_of(home, backend.model.part_cloud(key, points)), points)
            self._held[key] = versions[key], _rows(cloud, self._colouring)
            if self._waiting and time.thread_time() > until_s:
                return None
        self._sent = limit, {key: version for key, (version, _) in self._held.items()}
        self.is_current = self._sent[1] == versions
        rows = np.concatenate([np.zeros((0, 4), np.float32), *(r for _, r in self._held.values())])
        return _message(header, rows[spread(len(rows), limit)] if len(rows) > limit else rows)


def _share(limit: int, points: int) -> float:
    """Of the points: a little more than fits."""
    steps = math.floor(_SHARES_PER_OCTAVE * math.log2(max(points / limit, 1)))
    return float(2 ** (-steps / _SHARES_PER_OCTAVE))


def _rows(cloud: Cloud, colouring: str) -> Floats2:
    rows = np.zeros((len(cloud), 4), np.float32)
    rows[:, :3] = cloud.positions
    rows.view(np.uint8)[:, 12:15] = coloured(cloud, colouring)[0][:, ::-1]  # 0x00RRGGBB
    return rows


def _message(header: Header, rows: Floats2) -> PointCloud2:
    points = rows.view(point_cloud2.dtype_from_fields(_FIELDS)).ravel()
    message = point_cloud2.create_cloud(header, _FIELDS, points)
    message.is_dense = True
    return message
