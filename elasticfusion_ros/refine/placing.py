"""Tracks a frame against the landmarks of the adjusted views."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, inverse
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.nearness import keyframe_distances
from elasticfusion_ros.refine.equations import (
    Columns,
    Term,
    add_view,
    exposed_alike,
    joint_terms,
    robust,
    symmetric,
)
from elasticfusion_ros.refine.landmarks import sight
from elasticfusion_ros.refine.raw_view import RawView
from elasticfusion_ros.refine.survey import Survey

_HOSTS, _STEPS, _GATE_M = 4, 4, 0.03
_SETTLED = 1e-4  # metres and radians
_GUESS = information_of(spherical(0.005, np.radians(0.3)))
_NO_COUPLINGS = np.zeros((2, 0, 0))


class Placer:
    """A landmark has the mean height and intensity of all that saw it, so it is less noisy."""

    def __init__(self, survey: Survey, poses: Array, partners: list[list[int]]) -> None:
        self._survey, self._poses, self._greys = survey, poses, []
        for members in partners:
            seen = survey.sightings(members, poses, _GATE_M)
            self._greys.append(joint_terms(seen)[2][None])

    def place(self, view: RawView, guess: Transform, keyframe: int) -> Transform:
        """`map_from_camera`, in the map of this keyframe. What nothing fixes keeps the guess."""
        maps = self._survey.maps
        distances = np.where(maps == maps[keyframe], keyframe_distances(self._poses, guess), np.inf)
        hosts = [each for each in np.argsort(distances)[:_HOSTS] if distances[each] < np.inf]
        departure = np.zeros(6)
        for _ in range(_STEPS):
            camera_from_map, system = inverse(guess @ from_twist(departure)), np.zeros((7, 7))
            for host in hosts:
                self._add(system, view, host, camera_from_map @ self._poses[host])
            system = symmetric(system)
            step = -np.linalg.solve(system[1:, 1:] + _GUESS, system[0, 1:] + _GUESS @ departure)
            departure += step
            if np.abs(step).max() < _SETTLED:
                break
        return guess @ from_twist(departure)

    def _add(self, system: Array, view: RawView, host: int, camera_from_host: Transform) -> None:
        landmarks, wanted = self._survey.landmarks[host], self._greys[host]
        seen = sight(landmarks, [view], [camera_from_host], _GATE_M)
        greys, weights = exposed_alike(seen.greys, seen.grey_weights, wanted)
        distances_m, errors = seen.distances_m, greys - wanted
        terms = (
            Term(distances_m, robust(distances_m, seen.depth_weights), np.ones_like(errors)),
            Term(errors, robust(errors, weights), seen.parallaxes),
        )
        add_view(system, _NO_COUPLINGS, landmarks, view, camera_from_host, Columns(1), terms, 0)
