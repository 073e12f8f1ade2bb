"""Lights, and the reflections that the back end sends to the light estimator."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, transform_points
from elasticfusion_ros.core.state import State, checked


@dataclass(frozen=True, eq=False)
class Light:
    """A light source, in the map frame.

    Attributes:
        position: The centre of what was seen of its body, in metres.
        bounds: (2, 3), the least and the greatest corner of a box round that.
        direction: The mean of the unit directions in which it was seen to shine.
        spread: How far those stray from their mean, in radians.
        votes: How many reflected rays reached it.
        born_s: When its body was mapped, on the map's clock.
    """

    position: Array
    bounds: Array
    direction: Array
    spread: float
    votes: int
    born_s: float

    def moved(self, correction: Correction) -> "Light":
        """The light, moved with the map by a loop closure."""
        corners = np.array(list(itertools.product(*self.bounds.T)))
        new_from_old = correction.at(self.born_s)
        corners = transform_points(new_from_old, corners)
        return replace(
            self,
            position=transform_points(new_from_old, self.position),
            bounds=np.array([corners.min(0), corners.max(0)]),
            direction=new_from_old[:3, :3] @ self.direction,
        )

    def touches(self, other: "Light") -> bool:
        """Whether the two lights' bounding boxes meet."""
        return bool(
            (self.bounds[0] <= other.bounds[1]).all() and (other.bounds[0] <= self.bounds[1]).all()
        )

    def as_json(self) -> dict[str, Any]:
        """Its entry in `lights.json`."""
        measures = "position", "bounds", "direction", "spread"
        rounded = {name: np.round(getattr(self, name), 4).tolist() for name in measures}
        return {**rounded, "votes": self.votes}


@dataclass(frozen=True, eq=False)
class Lights:
    """All the lights that the estimator has found, as of one revision of the map."""

    revision: int
    lights: tuple[Light, ...]


@dataclass(frozen=True, eq=False)
class Reflections:
    """What one frame says about lights, in the map frame."""

    revision: int
    corrections: tuple[Correction, ...]  # of the map since the last reflections, in order
    camera_position: Array
    origins: TimedPoints  # of reflected rays
    directions: Array  # (n, 3), away from the surface
    surface: TimedPoints  # a grid over the predicted depth; empty in most frames
    greys: Array  # how bright the camera saw each of its points


def each_once(earlier: Sequence[Light], found: Sequence[Light]) -> list[Light]:
    """The lights without duplicates: one that is found again replaces the earlier one."""
    return [*(old for old in earlier if not any(map(old.touches, found))), *found]


_SHAPES = {"position": (3,), "bounds": (2, 3), "direction": (3,), "spread": (), "born_s": ()}


def lights_state(lights: Sequence[Light]) -> State:
    """Lights as arrays."""
    state = {
        name: np.array([getattr(light, name) for light in lights], np.float64).reshape(-1, *shape)
        for name, shape in _SHAPES.items()
    }
    return {**state, "votes": np.array([light.votes for light in lights], np.int64)}


def lights_from_state(state: State) -> tuple[Light, ...]:
    """The inverse of `lights_state`. A map without these arrays has no lights."""
    if not state:
        return ()
    votes = checked(state, "votes", np.int64, None)
    columns = {n: checked(state, n, np.float64, len(votes), *shape) for n, shape in _SHAPES.items()}
    return tuple(
        Light(votes=int(count), **{name: column[index] for name, column in columns.items()})
        for index, count in enumerate(votes)
    )
