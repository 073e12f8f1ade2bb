"""What a saved map remembers of each mapping session, beyond its poses."""

from typing import Any

from pydantic import BaseModel, ConfigDict, NonNegativeInt, TypeAdapter, ValidationError

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.closures import Closure
from elasticfusion_ros.io.sources.recipe import Recipe


class Session(BaseModel):
    """Its frames are those of the path from `first` on, up to the next session's."""

    model_config = ConfigDict(frozen=True)

    first: NonNegativeInt
    lost: list[float] = []  # the stamps of the frames that had no pose
    degenerate: list[float] = []
    loss_cause: str | None = None
    are_poses_given: bool = False
    findings: list[Finding] = []
    closures: list[Closure] = []
    recording: Recipe | None = None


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
