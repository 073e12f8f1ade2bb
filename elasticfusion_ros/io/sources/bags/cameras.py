"""The names of a bag's cameras, which of them are wanted, and how they sit on their body."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import frame_id
from elasticfusion_ros.io.sources.bags.bag import Bag
from elasticfusion_ros.io.sources.bags.tf import fixed_transform
from elasticfusion_ros.io.sources.bags.topics import (
    CameraTopics,
    PairTopics,
    first_message,
    list_cameras,
    topics_of,
)
from elasticfusion_ros.wording import Option

ALL = "all"
_AHEAD = math.cos(math.radians(30))


@dataclass(frozen=True, eq=False)
class Member:
    """One of the wanted cameras. `depth_scale` is the user's word on this one alone."""

    name: str
    topics: CameraTopics | PairTopics
    lead_from_camera: Transform
    depth_scale: float | None = None


def choose_cameras(bag: Bag, wanted: Sequence[str], with_colour: bool = True) -> list[Member]:
    """Those of `all`, or of each NAME or NAME:UNITS_PER_METRE; the lead comes first."""
    known = list_cameras(bag)
    if list(wanted) == [ALL]:
        scales: dict[str, float | None] = dict.fromkeys(known)
    else:
        scales = dict(_named(bag, list(known), each) for each in wanted)
        if len(scales) < len(wanted):
            raise InputError(f"{Option.CAMERAS} names a camera twice: give each once.")
    topics = {name: topics_of(bag, known, name, with_colour) for name in scales}
    frames = {name: _frame_of(bag, each) for name, each in topics.items()}
    names = list(scales)
    if list(wanted) == [ALL]:
        names.sort(key=lambda name: ("front" not in name, not _looks_ahead(bag, frames[name])))
    lead, *others = names
    mounts = {lead: np.eye(4)} | {name: _mount(bag, frames, lead, name) for name in others}
    return [Member(name, topics[name], mounts[name], scales[name]) for name in names]


def _named(bag: Bag, names: list[str], wanted: str) -> tuple[str, float | None]:
    """A name may be cut down to any part that tells it from the others."""
    part, colon, scale = wanted.partition(":")
    part = part.strip("/ ")
    found = [part] if part in names else [name for name in names if part and part in name]
    if len(found) != 1:
        raise InputError(
            f"{bag.path} has {'several cameras' if found else 'no camera'} named '{part}': give "
            f"{Option.CAMERAS} {ALL}, or some of {','.join(names)}."
        )
    try:
        if not colon or 0 < float(scale) < math.inf:
            return found[0], float(scale) if colon else None
    except ValueError:
        pass
    raise InputError(f"'{wanted}' has no depth scale: give units per metre, as in {part}:1000.")


def _frame_of(bag: Bag, topics: CameraTopics | PairTopics) -> str:
    name = topics.images[0] if isinstance(topics, PairTopics) else topics.rgb or topics.depth
    return frame_id(first_message(bag.topics[name]))


def _looks_ahead(bag: Bag, frame: str) -> bool:
    base_from_camera = fixed_transform(bag, "base_link", frame)
    return base_from_camera is not None and base_from_camera[0, 2] > _AHEAD


def _mount(bag: Bag, frames: dict[str, str], lead: str, name: str) -> Transform:
    if twin := next((each for each in frames if each != name and frames[each] == frames[name]), ""):
        raise InputError(
            f"The images of '{twin}' and '{name}' are both in the frame '{frames[name]}': have "
            f"each driver use frames of its own, or give {Option.CAMERAS} only one of them."
        )
    if (lead_from_camera := fixed_transform(bag, frames[lead], frames[name])) is None:
        raise InputError(
            f"The bag's TF does not link '{frames[name]}' to '{frames[lead]}', so the camera "
            f"'{name}' has no mount: record /tf_static with the mounts of all cameras, or give "
            f"{Option.CAMERAS} only one of them."
        )
    return lead_from_camera
