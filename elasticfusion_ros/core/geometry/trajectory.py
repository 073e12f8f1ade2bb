"""A camera's poses over time."""

from dataclasses import dataclass

from elasticfusion_ros.core.geometry.transforms import Array

FARTHEST_M = 3e4  # from a map's origin: float32 has steps of 2 mm here


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`stamps` is (n,), in the recording's own unit; `poses` is (n, 4, 4), camera to world."""

    stamps: Array
    poses: Array

    def __len__(self) -> int:
        return len(self.stamps)
