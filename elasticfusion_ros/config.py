"""Every setting, with its default, unit and meaning."""

import difflib
import functools
import logging
import reprlib
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from typing_extensions import Self

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.wording import Option

_warn_once = functools.cache(logging.getLogger(__name__).warning)
_MAX_NAME = 100
_brief = reprlib.Repr()  # a value in a message may be of any size
_brief.maxlevel, _brief.maxdict, _brief.maxstring = 2, 12, _MAX_NAME


def _setting(default: Any, unit: str, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, json_schema_extra={"unit": unit}, **limits)


class _Group(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class InputConfig(_Group):
    """Which readings are used, and at what resolution."""

    min_depth_m: float = _setting(0.2, "m", "Nearer readings are ignored.", gt=0)
    max_depth_m: float = _setting(6.0, "m", "Farther readings are ignored.", gt=0, le=100)
    working_width_px: int = _setting(
        320,
        "px",
        "Images shrink by the whole factor that brings them nearest to a 4:3 image of this "
        "width. 0 keeps their full size.",
        ge=0,
    )
    mask: str = _setting(
        "", "path", "An image that is white where pixels are to be ignored, and black elsewhere."
    )

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_depth_m >= self.max_depth_m:
            raise ValueError("min_depth_m must be less than max_depth_m")
        if 0 < self.working_width_px < 80:
            raise ValueError("working_width_px must be 0 or at least 80")
        return self

    def check_cameras(self, count: int) -> None:
        """Raises ConfigError if these settings cannot serve so many cameras."""
        if self.mask and count > 1:
            raise ConfigError(
                f"{Option.MASK} would hide the same pixels of all {count} cameras: leave it out, "
                "and raise input.min_depth_m until the robot's body is too near to count."
            )


class TrackingConfig(_Group):
    """How each frame is aligned to the map."""

    colour_weight: float = _setting(
        1.0, "ratio", "Trust in colour beside depth. 0 tracks by geometry alone.", ge=0, le=100
    )
    min_inlier_share: float = _setting(
        0.4,
        "share",
        "A frame is lost when less of what it shares with the map agrees with it.",
        ge=0,
        le=1,
    )
    min_overlap: float = _setting(
        0.03, "share", "A frame is lost when less of its image matches the map.", gt=0, le=1
    )
    patience_s: float = _setting(
        0.3,
        "s",
        "After this long without a pose, odometry starts afresh: in a new map, unless the wheels "
        "or a gyro bridge the gap.",
        ge=0,
    )


class MappingConfig(_Group):
    """How frames become a map."""

    model: Literal["surfels", "tsdf", "submaps", "directional"] = _setting(
        "surfels", "name", "The kind of a new map: surfels, tsdf, submaps or directional."
    )
    fuse_interval_s: float = _setting(
        0.09,
        "s",
        "Least time between fused frames, of all cameras together. 0 fuses every frame.",
        ge=0,
    )
    stable_confidence: float = _setting(
        2.0,
        "views",
        "Confidence from which a surfel is predicted and exported. A view adds 1 at the "
        "image's centre and 0.25 in a corner.",
        gt=0,
        le=50,
    )
    unstable_lifetime_s: float = _setting(
        1.0, "s", "An unstable surfel that goes unseen for this long is removed.", gt=0
    )
    active_window_s: float = _setting(
        10.0,
        "s",
        "A surfel that goes unseen for this long leaves tracking and fusion, unless its keyframe "
        "is near in the graph.",
        gt=0,
    )
    memory_mb: float = _setting(
        128.0,
        "MB",
        "How much of the map stays in memory. What has gone unused for longest is paged to disk. "
        "The result is the same for any amount.",
        gt=0,
    )
    level: bool = _setting(
        True, "switch", "Turn a new map so that z is up, and put its floor at z = 0."
    )
    up: Literal["auto", "x", "-x", "y", "-y", "z", "-z"] = _setting(
        "auto",
        "axis",
        "Roughly which axis is up, for levelling: of the first image, where x is right, y down "
        "and z ahead, or of the world of given poses.",
    )


class VolumeConfig(_Group):
    """The models `tsdf` and `submaps`, and every model's mesh."""

    voxel_m: float = _setting(
        0.01, "m", "The side of a voxel. Half of it takes four times the memory.", ge=0.001, le=0.2
    )
    max_weight: float = _setting(
        32.0,
        "views",
        "A voxel remembers this many views from 1 m, or four times as many from 2 m. With less, "
        "the map follows a change sooner and is noisier.",
        ge=1,
        le=250,
    )
    memory_mb: float = _setting(
        0.0,
        "MB",
        "The most that voxels may take: then tsdf stops growing, and submaps pages even what is in "
        "view. 0 is a quarter of the machine's memory, and lets tsdf go on growing on disk.",
        ge=0,
    )
    swap_folder: str = _setting(
        "", "path", "Where a map of any model is paged to; /var/tmp if empty."
    )
    core_share: float = _setting(
        0.6,
        "share",
        "A new submap starts when less of the view falls on the core of the current one.",
        gt=0,
        le=0.8,
    )


class DirectionalConfig(_Group):
    """The model `directional`."""

    samples_per_frame: int = _setting(
        2000, "surfels", "How many are sampled after each fused frame.", ge=10, le=1_000_000
    )
    seed: int = _setting(0, "number", "The same seed gives the same map.", ge=0)
    max_entropy_nats: float = _setting(
        -40.0,
        "nats",
        "Tracking takes more surfels until the pose's entropy is this low. Each 4.2 less halves "
        "its standard deviations, and takes at least four times as many.",
    )
    max_tracked_surfels: int = _setting(
        1000, "surfels", "Tracking takes no more than this.", ge=300, le=30_000
    )


class LoopsConfig(_Group):
    """When loops are closed, and how a lost camera is found again."""

    enabled: bool = _setting(
        True,
        "switch",
        "Close loops, and hold the map to its floor and walls. Maps merge either way.",
    )
    interval_s: float = _setting(0.3, "s", "Time between searches for a loop.", ge=0)
    min_overlap: float = _setting(
        0.15, "share", "How much of the image must match the old surface.", gt=0, le=1
    )
    min_inlier_share: float = _setting(
        0.6,
        "share",
        "How much of what both views cover must agree; without colour, at least 0.85.",
        ge=0,
        le=1,
    )
    max_residual_m: float = _setting(
        0.03, "m", "The largest root mean square gap between matched surfaces 2 m away.", gt=0
    )
    max_uncertainty_m: float = _setting(
        0.01, "m", "The largest standard deviation of the matched position.", gt=0
    )
    min_correlation: float = _setting(
        0.85,
        "ratio",
        "With less correlation between their intensities, two views must prove a match by shape.",
        ge=-1,
        le=1,
    )
    max_drift: float = _setting(
        0.08,
        "share",
        "A correction of more than 0.3 m plus this share of the shortest way between the two "
        "places in the graph is taken for a look-alike place.",
        ge=0,
    )
    max_strain: float = _setting(
        0.05,
        "share",
        "The most that closing a seam may stretch any part of the exported surface.",
        gt=0,
        le=0.2,
    )
    keyframe_dissimilarity: float = _setting(
        0.3,
        "share",
        "No longer used: a view becomes a keyframe by its distance from the others.",
        gt=0,
        le=1,
    )
    relocalisation_views: int = _setting(
        3, "views", "How many views must agree before a large correction or a merge.", ge=1
    )

    @model_validator(mode="after")
    def _warn_of_unused(self) -> Self:
        if self.keyframe_dissimilarity != type(self).model_fields["keyframe_dissimilarity"].default:
            _warn_once("loops.keyframe_dissimilarity is no longer used: leave it out.")
        return self


class GridConfig(_Group):
    """The occupancy grid."""

    resolution_m: float = _setting(0.05, "m", "The side of a cell.", ge=0.01, le=1)
    min_height_m: float = _setting(0.08, "m", "Anything lower counts as floor.", ge=0.05, le=10)
    max_height_m: float = _setting(
        1.5, "m", "Anything higher does not block: set it just above the robot.", gt=0, le=20
    )
    range_m: float = _setting(3.5, "m", "Farther readings are not drawn.", ge=0.5, le=12)

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.min_height_m >= self.max_height_m:
            raise ValueError("min_height_m must be less than max_height_m")
        return self


class DistancesConfig(_Group):
    """The 3D distance field."""

    voxel_m: float = _setting(0.05, "m", "The side of a voxel.", ge=0.02, le=0.5)
    max_m: float = _setting(2.0, "m", "A greater distance is given as this.", ge=0.5, le=5)


class LightsConfig(_Group):
    """How light sources are found and used."""

    enabled: bool = _setting(
        False, "switch", "Find light sources, and keep highlights out of the map and of tracking."
    )
    reach_m: float = _setting(
        4.0, "m", "How far a light may be from its reflection.", ge=0.5, le=20
    )
    min_votes: float = _setting(
        8.0, "rays", "How many reflected rays must meet in one voxel of a light.", gt=0
    )
    min_brightness: float = _setting(
        220.0, "grey", "How bright a light's body must look, of 255.", ge=0, le=255
    )
    mask_angle_deg: float = _setting(
        35.0,
        "deg",
        "Colour is not tracked where a mirror would show something this near to a light. "
        "0 masks nothing.",
        ge=0,
        le=90,
    )


class ComputeConfig(_Group):
    """Where the work runs."""

    backend: Literal["auto", "cpu", "opengl", "cuda"] = _setting(
        "auto",
        "name",
        "cpu; opengl, which predicts on a GPU; cuda, which also tracks there; or auto, which takes "
        "a GPU only if it passes a check and is faster.",
    )
    threads: int = _setting(
        0,
        "threads",
        "0 takes one per core, up to four. The result is the same for any number.",
        ge=0,
        le=256,
    )


class Config(_Group):
    """All settings, in groups: `Config(mapping={"active_window_s": 20})`.

    Raises:
        ConfigError: for an unknown name, or a value of the wrong type or out of range.
    """

    input: InputConfig = InputConfig()
    tracking: TrackingConfig = TrackingConfig()
    mapping: MappingConfig = MappingConfig()
    volume: VolumeConfig = VolumeConfig()
    directional: DirectionalConfig = DirectionalConfig()
    loops: LoopsConfig = LoopsConfig()
    grid: GridConfig = GridConfig()
    distances: DistancesConfig = DistancesConfig()
    lights: LightsConfig = LightsConfig()
    compute: ComputeConfig = ComputeConfig()

    def __init__(self, /, **groups: Any) -> None:
        try:
            super().__init__(**groups)
        except ValidationError as error:
            raise ConfigError(_explain(error.errors()[0])) from None


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "fine": {"input": {"working_width_px": 0}, "mapping": {"fuse_interval_s": 0.0}},
}


def _explain(problem: Any) -> str:
    name = ".".join(map(str, problem["loc"]))[:_MAX_NAME]
    if problem["type"] == "extra_forbidden":
        if isinstance(problem["input"], dict) and problem["input"]:
            name += f".{next(iter(problem['input']))}"[:_MAX_NAME]
        known = [
            f"{group}.{key}" for group, values in Config().model_dump().items() for key in values
        ]
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
        return f"There is no setting '{name}'. Did you mean '{nearest}'?"
    if problem["type"] == "model_type":
        return f"'{name}' is a group of settings: name one of them, as in '{name}.NAME'."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"The setting '{name}' cannot be {_brief.repr(problem['input'])}: {reason}."
