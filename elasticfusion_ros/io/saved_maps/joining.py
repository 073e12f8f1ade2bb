"""Several saved maps in one file, side by side, as if each had been a later session."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.correction import Ownership
from elasticfusion_ros.core.state import State, nested, part
from elasticfusion_ros.graph.path import NO_SEGMENT
from elasticfusion_ros.io.saved_maps.saved_map import SavedMap
from elasticfusion_ros.io.saved_maps.sessions import read_sessions, with_rows

# The arrays, and the fields of records, that hold times on the map's clock or name keyframes.
_TIMES = "clock_s", "clocks_s", "start_s", "born_s", "seen_s"
_KEYFRAMES = "keyframe", "first", "second"


@dataclass(frozen=True)
class _Shift:
    """How much of each kind comes before a map in the joint file."""

    time_s: float
    keyframes: int
    segments: int
    volumes: int
    pages: int  # of surfels
    ownership: Ownership  # the map's own, on the joint clock
    old_ownership: Ownership

    def applied(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        """An array of the map with this name, as the joint file has it. Records change in place."""
        if array.dtype.names:
            for field in array.dtype.names:
                array[field] = self.applied(field, array[field])
        elif name == "born_s" and array.dtype == np.float32:
            # Rounding must not hand what was born at the start of a stretch to the one before.
            earliest_s = self.ownership.starts_s[self.old_ownership.stretch_at(array)]
            return np.asarray(np.maximum(array + np.float32(self.time_s), earliest_s))
        elif name in _TIMES:
            return np.asarray(array + array.dtype.type(self.time_s))
        elif name in _KEYFRAMES:
            return np.asarray(array + self.keyframes)
        elif name == "segment":
            return np.where(array == NO_SEGMENT, array, array + self.segments)
        elif name in ("page", "chunk_pages"):
            return np.asarray(array + self.pages)
        elif name == "pairs":
            return np.asarray(array + self.volumes)
        return array


def joined(first: SavedMap, second: SavedMap, pause_s: float) -> SavedMap:
    """Both are captures of a back end, whose arrays it takes over. The first gives the home map.

    The second's surface is left out unless it `is_alike`.
    """
    own, stretches = dict(first.arrays), second.arrays["path/stretches"]
    time_s, starts_s = math.ceil(own["clock_s"] + pause_s), stretches["start_s"]
    shift = _Shift(
        time_s,
        len(own["graph/poses"]),
        int(max(own[f"path/{n}"]["segment"].max(initial=-1) for n in ("stretches", "frames"))) + 1,
        int(own.get("model/volumes", 0)),
        len(own.get("model/pages", ())) + len(own.get("model/chunk_pages", ())),
        *(Ownership((starts_s + each).astype("f4"), stretches["keyframe"]) for each in (time_s, 0)),
    )
    sessions = _sessions(first, 0, 0)
    sessions += _sessions(second, len(own["path/frames"]), len(own["graph/edges"]))
    for name, array in _arrays(second, is_alike(first, second), shift.volumes).items():
        array = shift.applied(name.rpartition("/")[2], array)
        if name not in own or name == "clock_s":
            own[name] = array
        elif array.ndim:
            own[name] = np.concatenate([own[name], array])
        elif name in ("model/fused", "model/volumes"):
            own[name] = np.asarray(own[name] + array)
    return SavedMap({**first.description, "sessions": sessions}, own, first.origin)


def is_alike(first: SavedMap, second: SavedMap) -> bool:
    """Whether one model can hold both surfaces as they are.

    Two `directional` maps cannot share their clusters, which are of each one's own frame.
    """
    kinds = {
        (each.description["model"], float(each.arrays.get("model/voxel_m", 0)))
        for each in (first, second)
    }
    return len(kinds) == 1 and first.description["model"] != "directional"


def _arrays(saved: SavedMap, with_surface: bool, volumes: int) -> State:
    """Its volumes, if it has any, are numbered after so many."""
    arrays = {name: each for name, each in saved.arrays.items() if not name.startswith("model/")}
    if not with_surface:
        return arrays
    model = part(saved.arrays, "model")
    renamed = {
        f"volume_{volumes + index}": part(model, f"volume_{index}")
        for index in range(int(model.get("volumes", 0)))
    }
    rest = {name: each for name, each in model.items() if not name.startswith("volume_")}
    return {**arrays, **nested(model={**rest, **nested(**renamed)})}


def _sessions(saved: SavedMap, frames: int, edges: int) -> list[dict[str, Any]]:
    """As the description lists them, after so many frames and edges."""
    sessions = []
    for each, rows in with_rows(read_sessions(saved.description), len(saved.arrays["path/frames"])):
        later = {
            "first": frames + rows.start,
            "closures": [replace(c, id=c.id + edges * (c.id >= 0)) for c in each.closures],
        }
        sessions.append(each.model_copy(update=later).described())
    return sessions
