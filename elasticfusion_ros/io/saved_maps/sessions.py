"""What a saved map remembers of each mapping session, beyond its poses."""

from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.recipe import Recipe


class Session(BaseModel):
    """Its frames are those of the path from `first` on, up to the next session's."""

    model_config = ConfigDict(frozen=True)

    first: int
    lost: list[float] = []  # the stamps of the frames that had no pose
    degenerate: list[float] = []
    loss_cause: str | None = None
    recording: Recipe | None = None


_SESSIONS = TypeAdapter(list[Session])


def read_sessions(description: dict[str, Any]) -> list[Session]:
    """None for a map that does not list them."""
    try:
        return _SESSIONS.validate_python(description.get("sessions", []))
    except ValidationError as error:
        raise InputError("its list of sessions is malformed") from error
