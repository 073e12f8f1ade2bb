"""Finding a camera in a map without knowing how it got there."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform, inverse, separation
from elasticfusion_ros.graph.constraints import RefusedError
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.snapshot import Snapshot
from elasticfusion_ros.loops.database import KeyframeDatabase, Query
from elasticfusion_ros.loops.recognition import Recogniser, Recognition

_BY_FERNS, _IN_TURN = 4, 6  # candidates per view: by their ferns, and the rest in rotation
_LOOKALIKE = 0.45
_HINT_REACH_M = 2.5
_AGREE_M, _AGREE_DEG = 0.05, 3.0


class Relocaliser:
    """Believes a pose only when several views in a row, linked by odometry, agree on it."""

    def __init__(self, recogniser: Recogniser, views_to_confirm: int) -> None:
        self._recogniser = recogniser
        self._views_to_confirm = views_to_confirm
        self._turn = 0
        self._agreeing = 0
        self._held_for = (-1, -1)  # the segment and the revision
        self._belief: tuple[Keyframe, Transform] | None = None  # and its `map_from_odom`

    def search(
        self, seen: Snapshot, query: Query, database: KeyframeDatabase, among: np.ndarray
    ) -> Recognition:
        """The pose by the keyframes in a mask, once confirmed. Until then: `RefusedError`."""
        odom_from_camera, now = seen.pose.odom_from_camera, (seen.pose.segment, seen.revision)
        belief, self._belief = self._belief, None
        if belief is None or self._held_for != now:
            if seen.hint is not None:
                among = among & (database.distances_m(seen.hint) < _HINT_REACH_M)
            found, self._agreeing = self._recognise(query, database, np.flatnonzero(among)), 1
        else:
            found = self._confirm(query, belief[0], belief[1] @ odom_from_camera)
            self._agreeing += 1
        if self._agreeing < self._views_to_confirm:
            self._held_for = now
            self._belief = found.keyframe, found.map_from_camera @ inverse(odom_from_camera)
            raise RefusedError("unconfirmed")
        return found

    def _recognise(
        self, query: Query, database: KeyframeDatabase, allowed: np.ndarray
    ) -> Recognition:
        if not len(allowed):
            raise RefusedError("no_match")
        keyframes, unlike = database.keyframes, database.dissimilarities(query)
        ranked = allowed[np.argsort(unlike[allowed], kind="stable")].tolist()
        in_turn = [allowed[(self._turn + step) % len(allowed)] for step in range(_IN_TURN)]
        self._turn += _IN_TURN
        chosen = dict.fromkeys([*ranked[:_BY_FERNS], allowed[-1], *in_turn])
        lookalike = keyframes[ranked[0]] if unlike[ranked[0]] < _LOOKALIKE else None

        verified, refusal = [], RefusedError("no_match")
        for start in self._recogniser.starts(query, [keyframes[i] for i in chosen], lookalike):
            try:
                verified.append(self._recogniser.verify(query, *start))
            except RefusedError as error:
                refusal = error
        if not verified:
            raise refusal
        # Two places that both fit, such as twin rooms: wait for a view that tells them apart.
        if separation(verified[0].map_from_camera, verified[-1].map_from_camera)[0] > 1:
            raise RefusedError("ambiguous")
        return verified[0]

    def _confirm(self, query: Query, keyframe: Keyframe, expected: Transform) -> Recognition:
        found = self._recogniser.verify(
            query, keyframe, inverse(expected) @ keyframe.map_from_camera
        )
        distance_m, angle_deg = separation(expected, found.map_from_camera)
        if distance_m > _AGREE_M or angle_deg > _AGREE_DEG:
            raise RefusedError("contradicted")
        return found
