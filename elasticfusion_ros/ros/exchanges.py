"""What `mapping` asks of `loop_closure` and `light_estimation`, and what they answer."""

from dataclasses import dataclass, field
from typing import Any

from elasticfusion_ros.core.lights import Light, Lights, Reflections
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import Loop, Snapshot


@dataclass(frozen=True, eq=False)
class LoopRequest:
    """A snapshot, or None while the detector is too far behind to search."""

    ticket: int
    atlas: int  # a number that no other atlas has
    first: int  # the index of the first of `keyframes`
    keyframes: tuple[Keyframe, ...]
    snapshot: Snapshot | None
    closes_loops: bool  # else only merges and a localising camera are looked for


@dataclass(frozen=True, eq=False)
class LoopResponse:
    """What the detector found, and how many keyframes it holds."""

    ticket: int
    keyframes: int
    loops: tuple[Loop, ...] = ()
    counts: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Batch:
    """The reflections since the last batch."""

    ticket: int
    follows: int | None  # None starts the voting afresh
    reflections: tuple[Reflections, ...]
    known: tuple[Light, ...]  # the home map's lights, loaded ones too, as they stand after any loop


@dataclass(frozen=True, eq=False)
class Estimate:
    """The light estimator's response to a batch."""

    ticket: int
    counted: bool  # false if the estimator lacks the votes that the batch follows
    lights: Lights | None = None
