"""How a recording was opened, in a form that a saved map keeps so that `refine` can do the same."""

from typing import Any

from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveFloat, PositiveInt

from elasticfusion_ros.io.decoding.stereo import WORKING_WIDTH_PX
from elasticfusion_ros.io.sources.calibration import Intrinsics


class GivenLens(BaseModel):
    """Intrinsics that the user gave. They are copied, since their file may change."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")

    values: tuple[float, float, float, float]
    size: tuple[int, int] | None = None
    distortion_model: str = ""
    distortion: tuple[float, ...] = ()
    depth_scale: float | None = None
    is_scalable: bool = False

    @classmethod
    def of(cls, intrinsics: Intrinsics) -> "GivenLens":
        """Without its origin and its rivals."""
        return cls(**{name: getattr(intrinsics, name) for name in cls.model_fields})

    def intrinsics(self, origin: str) -> Intrinsics:
        """The inverse of `of`."""
        return Intrinsics(origin=origin, **self.model_dump())

    def plain(self) -> dict[str, Any]:
        """For YAML."""
        return self.model_dump(mode="json", exclude_defaults=True)


class Recipe(BaseModel):
    """The arguments of `open_recording` that decide its images."""

    model_config = ConfigDict(frozen=True)

    path: str
    lens: GivenLens | None = None
    depth_scale: PositiveFloat | None = None
    rgb_topic: str | None = None
    depth_topic: str | None = None
    cameras: tuple[str, ...] = ()
    swap_red_blue: bool = False
    start: NonNegativeInt = 0
    max_frames: PositiveInt | None = None
    every: PositiveInt = 1
    fps: float | None = None
    working_width_px: NonNegativeInt = WORKING_WIDTH_PX
