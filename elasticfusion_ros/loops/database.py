"""The database of places that were seen: keyframes, found by their ferns or by their pose."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.graph.keyframe import Features, Keyframe
from elasticfusion_ros.graph.snapshot import MapView
from elasticfusion_ros.loops.features import detect
from elasticfusion_ros.loops.ferns import FERNS, Code, dissimilarity, encode

_KEYFRAME_PIXELS = 40_000  # 160x120 from the usual sizes
_NEW_PLACE_M = 0.8  # a view this far from every keyframe is kept, even if it looks like one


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


class KeyframeDatabase:
    """Keyframes in order of time."""

    def __init__(self) -> None:
        self.keyframes: list[Keyframe] = []
        self._codes: Code = np.zeros((0, FERNS), np.uint8)

    def add(self, *keyframes: Keyframe) -> None:
        """Remember more places."""
        self.keyframes += keyframes
        self._codes = np.vstack([self._codes, *(keyframe.code for keyframe in keyframes)])

    def put(self, keyframe: Keyframe) -> None:
        """Remember a place, or correct the keyframe of the same time."""
        if len(known := np.flatnonzero(self.clocks_s == keyframe.clock_s)):
            self.keyframes[known[0]], self._codes[known[0]] = keyframe, keyframe.code
        else:
            self.add(keyframe)

    def harvest(self, query: Query, seen: MapView, min_dissimilarity: float) -> Keyframe | None:
        """A keyframe of the active view, unless one nearby looks like it."""
        pose = seen.map_from_camera
        alike = self.dissimilarities(query) < min_dissimilarity
        if (alike & (self.distances_m(pose) < _NEW_PLACE_M)).any():
            return None
        small = query.view.at_most(_KEYFRAME_PIXELS)
        where = seen.pose.clock_s, seen.travelled_m, pose, seen.active.anchors(pose)
        images = small.camera, small.depth.astype(np.float16), small.colour
        return Keyframe(*where, *images, query.code, query.features)

    @property
    def clocks_s(self) -> Array:
        """When each keyframe was taken."""
        return np.array([keyframe.clock_s for keyframe in self.keyframes])

    def travelled_m(self, clock_s: float) -> float:
        """How far the camera had come at a time."""
        distances_m = [keyframe.travelled_m for keyframe in self.keyframes]
        return float(np.interp(clock_s, self.clocks_s, distances_m)) if distances_m else 0.0

    def dissimilarities(self, query: Query) -> Array:
        """How unlike the query each keyframe looks, from 0 to 1."""
        return dissimilarity(query.code, self._codes)

    def distances_m(self, map_from_camera: Transform) -> Array:
        """How far each keyframe is from a pose; a turn counts as the shift of a point 1 m ahead."""
        poses = np.reshape([keyframe.map_from_camera for keyframe in self.keyframes], (-1, 4, 4))
        return np.asarray(np.linalg.norm((poses - map_from_camera)[:, :3, 2:], axis=1).sum(axis=1))

    def deform(self, deformation: Deformation) -> None:
        """Move the keyframes with the map."""
        if not self.keyframes:
            return
        anchors = TimedPoints.stacked([keyframe.anchors for keyframe in self.keyframes])
        moved, new_from_old = deformation.carry(anchors)
        self.keyframes = [
            replace(old, anchors=moved[index], map_from_camera=shift @ old.map_from_camera)
            for index, (old, shift) in enumerate(zip(self.keyframes, new_from_old, strict=True))
        ]
