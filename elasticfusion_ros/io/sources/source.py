"""The interface of a format's reader: `Choices` in, a `Source` out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.images import Images

LAYOUT_DEFAULT = "the layout's default"


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user has said about a recording."""

    intrinsics: Intrinsics | None = None
    depth_scale: float | None = None
    rgb_topic: str | None = None
    depth_topic: str | None = None


@dataclass(frozen=True, slots=True)
class Shot:
    """A frame that is not decoded yet. `decode` raises InputError if it cannot be."""

    stamp: float
    colour_stamp: float | None
    decode: Callable[[], Images]


@dataclass(frozen=True, kw_only=True)
class Source:
    """A recording's contents. Side files are read on demand: a bad one stops only its users.

    Attributes:
        depth_scale: Of integer depth, unless the calibration states another.
        applies_calibration: The reader has used the user's calibration itself, so
            `read_intrinsics` holds whatever the user gave. It is called after a frame is decoded.
        read_robot: The robot's readings at each of some stamps, where there may be any.
        details: Whatever else the reader chose, for the user to check.
        findings: What is wrong with the recording, and was worked round.
    """

    layout: str
    shots: Sequence[Shot]
    depth_scale: float
    depth_scale_origin: str = LAYOUT_DEFAULT
    stamp_unit_s: float = 1.0
    read_intrinsics: Callable[[], Intrinsics | None]
    applies_calibration: bool = False
    read_ground_truth: Callable[[], Trajectory | None]
    read_robot: Callable[[list[float]], Iterator[RobotReadings | None]] | None = None
    details: Mapping[str, str] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
