"""The database of places that were seen: keyframes, found by their ferns or by their pose."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elasticfusion_ros.compute.arrays import Bytes3
from elasticfusion_ros.exchange.loops import TimedView
from elasticfusion_ros.geometry.camera import Camera
from elasticfusion_ros.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.geometry.transforms import Transform
from elasticfusion_ros.geometry.view import View
from elasticfusion_ros.loops.features import Features, detect
from elasticfusion_ros.loops.ferns import FERNS, Code, dissimilarity, encode

_KEYFRAME_PIXELS = 40_000  # 160x120 from the usual sizes
_NEW_PLACE_M = 0.4  # a view this far from every keyframe is kept, even if it looks like one


class Query:
    """A view to recognise. Its descriptions are computed when first needed."""

    def __init__(self, view: View) -> None:
        self.view = view

    @cached_property
    def code(self) -> Code:
        return encode(self.view)

    @cached_property
    def features(self) -> Features:
        return detect(self.view)


@dataclass(eq=False)
class Keyframe:
    """A predicted view, kept small. A deformation moves its pose and its anchors."""

    clock_s: float
    map_from_camera: Transform
    anchors: TimedPoints
    camera: Camera
    depth_m: np.ndarray
    colour: Bytes3 | None
    features: Features

    def view(self) -> View:
        """The keyframe as something to align with."""
        return View.from_depth(self.camera, self.depth_m, self.colour)


class Places:
    """Keyframes, harvested when a view is unlike every one so far."""

    def __init__(self, least_dissimilarity: float) -> None:
        self.keyframes: list[Keyframe] = []
        self._codes: Code = np.zeros((0, FERNS), np.uint8)
        self._least_dissimilarity = least_dissimilarity

    def harvest(
        self, query: Query, seen: TimedView, map_from_camera: Transform, clock_s: float
    ) -> None:
        """Keep the view if it is new."""
        alike = self.dissimilarities(query) < self._least_dissimilarity
        if (alike & (self.distances_m(map_from_camera) < 2 * _NEW_PLACE_M)).any():
            return
        small = query.view.at_most(_KEYFRAME_PIXELS)
        anchors = seen.anchors(map_from_camera)
        images = small.camera, small.depth.copy(), small.colour
        self.keyframes.append(Keyframe(clock_s, map_from_camera, anchors, *images, query.features))
        self._codes = np.concatenate([self._codes, query.code[None]])

    def dissimilarities(self, query: Query) -> np.ndarray:
        """How unlike the query each keyframe looks, from 0 to 1."""
        return dissimilarity(query.code, self._codes)

    def distances_m(self, map_from_camera: Transform) -> np.ndarray:
        """How far each keyframe is from a pose; a turn counts as the shift of a point 1 m ahead."""
        poses = np.reshape([keyframe.map_from_camera for keyframe in self.keyframes], (-1, 4, 4))
        return np.asarray(np.linalg.norm((poses - map_from_camera)[:, :3, 2:], axis=1).sum(axis=1))

    def deform(self, deformation: Deformation) -> None:
        """Move the keyframes with the map."""
        if not self.keyframes:
            return
        anchors = TimedPoints(
            np.array([keyframe.anchors.positions for keyframe in self.keyframes]),
            np.array([keyframe.anchors.times_s for keyframe in self.keyframes]),
        )
        moved, new_from_old = deformation.carry(anchors)
        for index, keyframe in enumerate(self.keyframes):
            keyframe.anchors = TimedPoints(moved.positions[index], moved.times_s[index])
            keyframe.map_from_camera = new_from_old[index] @ keyframe.map_from_camera
