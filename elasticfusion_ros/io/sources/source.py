"""The interface of a format's reader: `Choices` in, a `Source` out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.io.decoding.stereo import WORKING_WIDTH_PX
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
    cameras: tuple[str, ...] = ()
    fps: float | None = None
    frames_needed: int | None = None  # from the first on; a reader may leave out the rest
    working_width_px: int = WORKING_WIDTH_PX  # at which stereo pairs are matched
    begins_early: bool = False  # a reader may give the first shots, and the others as a `Rest`


@dataclass(frozen=True, slots=True)
class Shot:
    """A frame that is not decoded yet. `decode` raises InputError if it cannot be.

    Attributes:
        clock_shift_s: What makes the stamp a steady time, after a step of the clock.
        number: In its files' names, for pose files that go by it.
    """

    stamp: float
    colour_stamp: float | None
    decode: Callable[[], Images]
    clock_shift_s: float = 0.0
    number: float | None = None


@dataclass(frozen=True)
class Rest:
    """The part of a long recording that has not been looked at.

    Attributes:
        frames: How many the whole recording says that it has.
        read_on: Gives a source that reaches further, and begins with the same shots.
        prepare: Does a share, from 0 to 1, of that work ahead of time.
    """

    frames: int
    read_on: Callable[[], "Source"]
    prepare: Callable[[float], None]


@dataclass(frozen=True, kw_only=True)
class Source:
    """A recording's contents. Side files are read on demand: a bad one stops only its users.

    Attributes:
        depth_scale: Of integer depth, unless the calibration states another.
        states_depth_scale: It is certain, and not only what is usual.
        applies_calibration: The reader has used the user's calibration itself, so
            `read_intrinsics` holds whatever the user gave. It is called after a frame is decoded.
        read_baseline_m: Of stereo pairs, whose depth is matched. It is called likewise.
        read_robot: The robot's readings at each of some times in seconds, if there are any.
        is_sequential: Reaching a late frame takes as long as decoding all before it.
        details: Whatever else the reader chose, for the user to check.
        findings: What is wrong with the recording, and was worked round.
        rig: The cameras that were chosen by name. All else here is of the first, the lead.
        rest: What follows the shots, if they are only the first.
    """

    layout: str
    shots: Sequence[Shot]
    depth_scale: float
    depth_scale_origin: str = LAYOUT_DEFAULT
    states_depth_scale: bool = False
    stamp_unit_s: float = 1.0
    read_intrinsics: Callable[[], Intrinsics | None]
    applies_calibration: bool = False
    read_baseline_m: Callable[[], float | None] = lambda: None
    read_ground_truth: Callable[[], Trajectory | None]
    read_robot: Callable[[list[float]], Iterator[RobotReadings | None]] | None = None
    is_sequential: bool = False
    details: Mapping[str, str] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    rig: Sequence["Companion"] = ()
    rest: Rest | None = None


@dataclass(frozen=True, eq=False)
class Companion:
    """One of the cameras on a body, with those of the user's choices that are meant for it."""

    name: str
    source: Source
    choices: Choices
    lead_from_camera: Transform


def stamps_by_number(shots: Sequence[Shot]) -> dict[float, float]:
    """Each frame's stamp, in order. A frame without a number has its index."""
    return {
        index if shot.number is None else shot.number: shot.stamp
        for index, shot in enumerate(shots)
    }
