"""What a saved map remembers of each mapping session, beyond its poses."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    NonNegativeInt,
    TypeAdapter,
    ValidationError,
)

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.closures import Closure
from elasticfusion_ros.io.sources.recipe import Recipe


class Erasure(BaseModel):
    """A box that was erased, and that a recording must not bring back.

    It is kept as the frames had it then, so it stays on its object however the map moves.
    """

    model_config = ConfigDict(frozen=True)

    low_m: tuple[FiniteFloat, FiniteFloat, FiniteFloat]
    high_m: tuple[FiniteFloat, FiniteFloat, FiniteFloat]
    # Of some frames in sight: the stamp, and the top three rows of the pose on the box's axes.
    anchors: list[Annotated[list[FiniteFloat], Field(min_length=13, max_length=13)]]

    @property
    def box(self) -> Box:
        """On its own axes."""
        return Box(np.array(self.low_m), np.array(self.high_m))

    def poses(self, stamps: Array, poses: Array, maps: NDArray[np.intp]) -> dict[int, Transform]:
        """On the box's axes, by row, given the session's frames now. Each follows an anchor."""
        row_of = {stamp: row for row, stamp in enumerate(stamps.tolist())}
        moves = {
            row_of[stamp]: np.reshape([*pose, 0, 0, 0, 1], (4, 4)) @ inverse(poses[row_of[stamp]])
            for stamp, *pose in self.anchors
            if stamp in row_of
        }
        anchors, found = np.array(list(moves), int), {}
        for row in range(len(stamps)):
            if len(own := anchors[maps[anchors] == maps[row]]):
                found[row] = moves[own[np.abs(own - row).argmin()]] @ poses[row]
        return found


class Session(BaseModel):
    """Its frames are those of the path from `first` on, up to the next session's."""

    model_config = ConfigDict(frozen=True)

    first: NonNegativeInt
    robot: Annotated[str, Field(pattern=r"^[A-Za-z0-9_/]*$")] = ""  # in a fleet
    lost: list[float] = []  # the stamps of the frames that had no pose
    degenerate: list[float] = []
    loss_cause: str | None = None
    are_poses_given: bool = False
    findings: list[Finding] = []
    closures: list[Closure] = []
    recording: Recipe | None = None
    erased: list[Erasure] = []

    def described(self) -> dict[str, Any]:
        """As a saved map's description lists it."""
        return self.model_dump(mode="json", exclude_defaults=True)


_SESSIONS = TypeAdapter(list[Session])


def read_sessions(description: dict[str, Any]) -> list[Session]:
    """None for a map that does not list them."""
    try:
        return _SESSIONS.validate_python(description.get("sessions", []))
    except ValidationError as error:
        raise InputError("its list of sessions is malformed") from error


def with_rows(sessions: list[Session], frames: int) -> list[tuple[Session, range]]:
    """Each with its frames in the path. Those before the first listed one count as another."""
    if not sessions or sessions[0].first:
        sessions = [Session(first=0), *sessions]
    starts = [*(min(each.first, frames) for each in sessions), frames]
    return list(zip(sessions, map(range, starts[:-1], starts[1:]), strict=True))
