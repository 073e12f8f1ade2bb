"""What the reader of a format hands over. All that follows is the same for every format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.recordings.calibration import Intrinsics
from elasticfusion_ros.recordings.images import Images


@dataclass(frozen=True)
class Shot:
    """A frame that is not decoded yet. `decode` raises InputError if it cannot be."""

    stamp: float
    colour_stamp: float | None
    decode: Callable[[], Images]


@dataclass(frozen=True, kw_only=True)
class Source:
    """A recording's contents. Side files are read on demand: a bad one stops only its users."""

    layout: str
    shots: Sequence[Shot]
    depth_scale: float
    stamp_unit_s: float = 1.0
    read_intrinsics: Callable[[], Intrinsics | None]
    read_ground_truth: Callable[[], Trajectory | None]
