"""Finding a lost camera in the map again."""

import numpy as np

from elasticfusion_ros.exchange.loops import Closure, ClosureKind, ModelViews
from elasticfusion_ros.geometry.transforms import Transform, inverse, separation
from elasticfusion_ros.loops.places import Keyframe, Places, Query
from elasticfusion_ros.loops.recognition import Recogniser, Recognition, RefusedError

_MOST_ALIKE, _IN_TURN = 4, 6  # candidates per view: by their ferns, and the rest in rotation
_LOOKALIKE = 0.45
_AGREE_M, _AGREE_DEG = 0.05, 3.0


class Relocaliser:
    """Believes a pose only when several views in a row, linked by odometry, agree on it."""

    def __init__(self, places: Places, recogniser: Recogniser, views_to_confirm: int) -> None:
        self._places, self._recogniser = places, recogniser
        self._views_to_confirm = views_to_confirm
        self._turn = 0
        self._agreeing = 0
        self._segment = -1
        self._belief: tuple[Keyframe, Transform] | None = None  # and its `map_from_odom`

    def search(self, views: ModelViews) -> Closure:
        """The camera's pose once it is confirmed. Until then it raises `RefusedError`."""
        query, odom_from_camera = Query(views.active.view), views.pose.odom_from_camera
        belief, self._belief = self._belief, None
        if belief is None or self._segment != views.pose.segment:
            found, self._agreeing = self._recognise(query), 1
        else:
            found = self._confirm(query, belief[0], belief[1] @ odom_from_camera)
            self._agreeing += 1
        if self._agreeing < self._views_to_confirm:
            self._segment = views.pose.segment
            self._belief = found.keyframe, found.map_from_camera @ inverse(odom_from_camera)
            raise RefusedError("unconfirmed")
        kind, seen_s = ClosureKind.RELOCALISATION, found.keyframe.clock_s
        return Closure(kind, views.revision, views.pose, found.map_from_camera, seen_s)

    def _recognise(self, query: Query) -> Recognition:
        keyframes, unlike = self._places.keyframes, self._places.dissimilarities(query)
        if not keyframes:
            raise RefusedError("no_match")
        ranked = np.argsort(unlike, kind="stable").tolist()
        rest = ranked[_MOST_ALIKE:]
        in_turn = [rest[(self._turn + step) % len(rest)] for step in range(_IN_TURN) if rest]
        self._turn += _IN_TURN
        chosen = dict.fromkeys([*ranked[:_MOST_ALIKE], len(keyframes) - 1, *in_turn])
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
