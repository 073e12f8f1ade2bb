"""What the loop detector knows of a map. It moves with the map, and is saved with it."""

from dataclasses import astuple
from typing import Any

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.core.timed_view import ANCHORS
from elasticfusion_ros.graph.closure import Closure, Correction
from elasticfusion_ros.graph.constraints import PAIRS_PER_CLOSURE, RelativeConstraints
from elasticfusion_ros.graph.keyframe import Features, Keyframe
from elasticfusion_ros.loops.database import KeyframeDatabase
from elasticfusion_ros.loops.ferns import FERNS


class LoopMemory:
    """Keyframes and relative constraints. Two copies that are told the same stay the same."""

    def __init__(self) -> None:
        self.database = KeyframeDatabase()
        self.constraints = RelativeConstraints()
        self.corrections = 0  # how many it has followed

    def add(self, keyframe: Keyframe) -> None:
        """Remember or correct a place. Call it before `follow` for the same snapshot."""
        self.database.put(keyframe)

    def follow(self, correction: Correction) -> None:
        """Move the keyframes and the relative constraints with the map."""
        self.corrections += 1
        if isinstance(correction, Closure) and correction.constraints:
            self.constraints.add(*correction.constraints)
        if correction.deformation:
            self.database.deform(correction.deformation)
            self.constraints.deform(correction.deformation)

    def state(self) -> State:
        """A copy of everything."""
        ends = [
            self.constraints.sources.table(),
            self.constraints.destinations.table(),
        ]
        return {
            **nested(places=_places_state(self.database.keyframes)),
            "ties": np.stack(ends, axis=1),
        }

    def restore(self, state: State) -> None:
        """Take the place of everything, or raise `InputError` and change nothing."""
        keyframes = _keyframes(part(state, "places"))
        ties = checked(state, "ties", np.float64, None, 2, 4)
        require(len(ties) % PAIRS_PER_CLOSURE == 0, "ties")
        self.database, self.constraints = KeyframeDatabase(), RelativeConstraints()
        self.database.add(*keyframes)
        self.constraints.add(TimedPoints.from_table(ties[:, 0]), TimedPoints.from_table(ties[:, 1]))


def _places_state(keyframes: list[Keyframe]) -> State:
    """Keyframes may be of several cameras, so their images are laid end to end."""

    def rows(values: list[Any], dtype: type, *shape: int) -> np.ndarray:
        parts = [np.reshape(value, (-1, *shape)) for value in values if value is not None]
        return np.concatenate([np.zeros((0, *shape), dtype), *parts], dtype=dtype)

    return {
        "clocks_s": rows([k.clock_s for k in keyframes], np.float64),
        "travelled_m": rows([k.travelled_m for k in keyframes], np.float64),
        "poses": rows([k.map_from_camera for k in keyframes], np.float64, 4, 4),
        "anchors": rows([k.anchors.table() for k in keyframes], np.float64, ANCHORS, 4),
        "cameras": rows([astuple(k.camera) for k in keyframes], np.float64, 6),
        "codes": rows([k.code for k in keyframes], np.uint8, FERNS),
        "coloured": rows([k.colour is not None for k in keyframes], np.bool_),
        "feature_counts": rows([len(k.features.points) for k in keyframes], np.int64),
        "depths_m": rows([k.depth_m for k in keyframes], np.float16),
        "colours": rows([k.colour for k in keyframes], np.uint8, 3),
        "feature_points": rows([k.features.points for k in keyframes], np.float64, 3),
        "descriptors": rows([k.features.descriptors for k in keyframes], np.uint8, 32),
    }


def _keyframes(state: State) -> list[Keyframe]:
    clocks_s = checked(state, "clocks_s", np.float64, None)

    def each(name: str, dtype: type, *shape: int) -> np.ndarray:
        return checked(state, name, dtype, len(clocks_s), *shape)

    def pieces(name: str, dtype: type, lengths: np.ndarray, *shape: int) -> list[np.ndarray]:
        require((lengths >= 0).all(), name)
        return np.split(checked(state, name, dtype, lengths.sum(), *shape), np.cumsum(lengths))

    cameras = [
        Camera(width=int(width), height=int(height), fx=fx, fy=fy, cx=cx, cy=cy)
        for width, height, fx, fy, cx, cy in each("cameras", np.float64, 6).tolist()
    ]
    require(all(c.width * c.height < 2**31 for c in cameras), "cameras")
    pixels = np.array([camera.width * camera.height for camera in cameras], np.int64)
    coloured, counts = each("coloured", np.bool_), each("feature_counts", np.int64)
    depths = pieces("depths_m", np.float16, pixels)
    colours = pieces("colours", np.uint8, pixels * coloured, 3)
    points = pieces("feature_points", np.float64, counts, 3)
    descriptors = pieces("descriptors", np.uint8, counts, 32)
    travelled_m, poses = each("travelled_m", np.float64), each("poses", np.float64, 4, 4)
    anchors, codes = each("anchors", np.float64, ANCHORS, 4), each("codes", np.uint8, FERNS)
    return [
        Keyframe(
            float(clocks_s[i]),
            float(travelled_m[i]),
            poses[i],
            TimedPoints.from_table(anchors[i]),
            camera,
            depths[i].reshape(camera.height, camera.width),
            colours[i].reshape(camera.height, camera.width, 3) if coloured[i] else None,
            codes[i],
            Features(points[i], descriptors[i]),
        )
        for i, camera in enumerate(cameras)
    ]
