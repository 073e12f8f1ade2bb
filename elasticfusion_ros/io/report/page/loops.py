"""The loops and the keyframes with their pictures and numbers, for `elasticfusion edit`."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.page.drawing import data_url

_MAX_LOOPS, _MAX_KEYFRAMES = 400, 600
_WIDEST_PX, _NARROWEST_PX, _PIXELS = 160, 80, 8e6  # of all pictures together: about 2.5 MB
_QUALITY = 70
_FAR_M = 6.0  # a picture of depth is black there


@dataclass(frozen=True)
class Shot:
    """A keyframe."""

    number: int
    url: str
    position_m: list[float]


@dataclass(frozen=True)
class Pair:
    """A loop. `line` is that of the report, which has none for an earlier session's."""

    id: int
    kind: str
    is_retracted: bool
    line: dict[str, Any] | None
    shots: tuple[Shot, Shot]


@dataclass(frozen=True)
class Album:
    """What the page shows of them."""

    loops: list[Pair]
    unshown: dict[int, tuple[int, int]]  # the other loops' keyframes, by id
    maps: dict[str, list[Shot]]  # by caption


def album(outcome: Outcome) -> Album:
    """Of all sessions and maps. Loops that do most harm if they are wrong come first."""
    graph, lines = outcome.whole_graph, {each["id"]: each for each in outcome.report["closures"]}
    edges = graph.edges

    def kind(edge: int) -> str:
        return str(
            lines[edge]["kind"] if edge in lines else EdgeKind(edges["kind"][edge]).name
        ).lower()

    def harmlessness(edge: int) -> tuple[bool, bool, bool, float]:
        size_m = lines[edge]["correction_m"] if edge in lines else 0.0
        return edges["retracted"][edge], kind(edge) == "local", kind(edge) == "global", -size_m

    ids = sorted(np.flatnonzero(edges["kind"] > EdgeKind.TRACKING).tolist(), key=harmlessness)
    ends = {edge: (int(edges["first"][edge]), int(edges["second"][edge])) for edge in ids}
    ids, rest = ids[:_MAX_LOOPS], sorted(ids[_MAX_LOOPS:])
    listed = np.union1d(spread(len(graph.maps), _MAX_KEYFRAMES), graph.maps).tolist()
    area_px = _PIXELS / max(2 * len(ids) + len(listed), 1)
    width_px = int(np.clip((area_px * 4 / 3) ** 0.5, _NARROWEST_PX, _WIDEST_PX))
    shots = {
        each: Shot(each, _url(outcome.keyframes[each], width_px), graph.poses[each, :3, 3].tolist())
        for each in {*listed, *(end for edge in ids for end in ends[edge])}
    }
    maps: dict[str, list[Shot]] = {}
    for each in sorted(listed, key=lambda each: graph.maps[each] != outcome.graph.chosen):
        first = graph.maps[each]
        other = f"A separate map from keyframe {first} on, in a frame of its own"
        maps.setdefault("This map" if first == outcome.graph.chosen else other, []).append(
            shots[each]
        )
    pairs = [
        Pair(
            e, kind(e), edges["retracted"][e], lines.get(e), (shots[ends[e][0]], shots[ends[e][1]])
        )
        for e in ids
    ]
    return Album(pairs, {edge: ends[edge] for edge in rest}, maps)


def _url(keyframe: Keyframe, width_px: int) -> str:
    """Its colour; with none, its depth."""
    picture: Any = keyframe.colour
    if picture is None:
        depth_m = keyframe.depth_m.astype(np.float32)
        greys = (255 * (1 - depth_m / _FAR_M).clip(0) * (depth_m > 0)).astype(np.uint8)
        picture = np.dstack([greys] * 3)
    scale = min(width_px / max(picture.shape[:2]), 1)
    width, height = (max(round(scale * side), 1) for side in picture.shape[1::-1])
    picture = cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)
    return data_url(picture, quality=_QUALITY)
